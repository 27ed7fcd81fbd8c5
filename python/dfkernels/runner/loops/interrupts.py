"""Holds back Ctrl-C, and a scheduler's SIGTERM, until a run is between two steps."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def deferred(enabled: bool) -> Iterator[threading.Event]:
    """Yields an event that the first signal sets. A second Ctrl-C interrupts at once."""
    caught = threading.Event()
    pressed: list[float] = []

    def handle(number: int, _: object) -> None:
        caught.set()
        if number == signal.SIGINT:
            pressed.append(time.monotonic())
            if pressed[-1] - pressed[0] > 0.5:  # a launcher may pass the same key press on
                raise KeyboardInterrupt

    defaults: dict[int, Any]
    defaults = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    can = enabled and threading.current_thread() is threading.main_thread()
    ours = [each for each, usual in defaults.items() if can and signal.getsignal(each) == usual]
    for number in ours:
        signal.signal(number, handle)
    try:
        yield caught
    finally:
        for number in ours:
            signal.signal(number, defaults[number])
