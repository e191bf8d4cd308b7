//! Chips.
