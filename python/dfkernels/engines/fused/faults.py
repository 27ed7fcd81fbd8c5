"""Turns a fault that a kernel found, such as a loss that is not finite, into an exception.

A kernel that finds a fault sets a flag that turns all later updates off, so the host may learn of
it late, and a step need not wait for the device.
"""

from collections import deque
from typing import Final

from ...backends.operands import BAD_LABEL, BAD_PIXEL, NO_FAULT
from ...device_copy import AsyncCopy
from ..protocol import non_finite_loss
from .binding import read_fault_code
from .state import TrainingState

# Ranks share the flag within a step. Each must also look at it after the same number of steps, or
# one would raise while the others wait for it in the next sum.
LAG: Final = 8

_OF_THE_DATA: Final = {
    BAD_LABEL: "a label was out of range, or a wrong label was the true one",
    BAD_PIXEL: "a pixel was NaN, infinite or too large for float32 statistics",
}


class FaultMonitor:
    def __init__(self, state: TrainingState, window: int, in_step: bool) -> None:
        """Watches the flag of ``state``. With ``in_step``, all ranks raise at the same step."""
        self.state, self.window, self.in_step = state, window, in_step
        self.flags: deque[AsyncCopy] = deque()

    def after_step(self) -> None:
        if self.state.device.type == "cpu":
            return self.check_now(stepped=True)
        if self.in_step or not self.flags:
            self.flags.append(AsyncCopy(self.state.step_state.fault))
        while self.flags and (len(self.flags) > LAG if self.in_step else self.flags[0].ready()):
            self._raise(int(self.flags.popleft().get()), stepped=True)

    def check_now(self, stepped: bool) -> None:
        self.flags.clear()
        self._raise(int(self.state.step_state.fault), stepped)

    def _raise(self, code: int, stepped: bool) -> None:
        """Raises the exception for a fault, after it has undone the step and cleared the flag."""
        if code == NO_FAULT:
            return
        self.flags.clear()
        self.state.step_state.fault.zero_()
        self.state.step_state.step.sub_(int(stepped))
        index, applying = read_fault_code(code)
        if code > 0 and applying:
            self.state.undo(index - self.window + 1)
        raise error_of(code)


def error_of(code: int) -> Exception:
    if code in _OF_THE_DATA:
        return ValueError(f"{_OF_THE_DATA[code]}; no step was applied from that batch on")
    return non_finite_loss(read_fault_code(code)[0])
