"""Lets a training run finish and save its current step when it gets SIGTERM or Ctrl-C."""

import signal
import threading
from types import FrameType, TracebackType
from typing import Any, NoReturn, Self

from airfusion_perception.common.errors import Terminated

_SIGNALS = signal.SIGINT, signal.SIGTERM


class DeferredStop:
    """Within this context a signal is only recorded. A second Ctrl-C interrupts at once."""

    def __init__(self) -> None:
        self._received: int | None = None
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._handlers[number] = signal.signal(number, self._record)
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())

    @property
    def requested(self) -> bool:
        return self._received is not None

    def stop(self) -> NoReturn:
        """Act on the signal now, as the program would have. Another rank may have received it."""
        self.__exit__(None, None, None)
        if self._received is not None:
            signal.raise_signal(self._received)
        raise Terminated

    def _record(self, number: int, frame: FrameType | None) -> None:
        if number == self._received == signal.SIGINT:
            raise KeyboardInterrupt
        self._received = number


def leave_signals_to_parent(*_: object) -> None:
    """For a worker process. Signals reach the whole job, and the trainer needs it to finish."""
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)
