"""What remains to be paid on one accident, by the scale of its lag and by its age: the integrands of (5.11), (5.12)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.reserving.lag_curves import LagCurve

NUDGE = 1e-5
_FLOOR = 1e-150  # keeps a ratio finite for a claim that is open at an age that the curve thinks impossible


@dataclass(frozen=True)
class Runoff:
    """Each table is (M, length). Column a is for an accident whose step ended a steps ago."""

    curve: LagCurve
    log_scales: Vector
    step: float  # in years
    length: int

    @cached_property
    def unsettled(self) -> Matrix:
        """The probability that the claim is not yet settled."""
        survival = self.curve.mean_survival(self.step * np.exp(-self.log_scales), self.length)
        return np.maximum(survival, _FLOOR / np.arange(1, self.length + 1))

    @cached_property
    def _settling(self) -> Matrix:
        """The probability that it is settled in the next step, and in the last column at any later time."""
        return -np.diff(self.unsettled, append=0.0)

    def nudged(self, length: int) -> list["Runoff"]:
        """Return the run-off with the scale moved a little, and with the bend, if the curve has one."""
        moved = [replace(self, log_scales=self.log_scales + NUDGE, length=length)]
        if self.curve.bounds:
            moved.append(replace(self, curve=replace(self.curve, bend=self.curve.bend + NUDGE), length=length))
        return moved

    def reaching(self, lags: Codes) -> Matrix:
        """Return the probability that the lag is at least each of `lags`."""
        return np.where(lags > 0, self.unsettled[:, np.maximum(lags - 1, 0)], 1.0)

    def seen(self, window: int, ages: int) -> Matrix:
        """Return the probability of a settlement in the `window` steps that end at the valuation."""
        return np.asarray(self.reaching(np.arange(ages) - window + 1) - self.unsettled[:, :ages])

    def outstanding(self, amounts: Vector) -> Matrix:
        """Return the expected payment to come. `amounts[d]` is paid at the lag d, and the last of them after that."""
        if len(amounts) == 1:
            return np.asarray(self.unsettled * amounts[0])
        return _sums_from(self._settling * self._next(amounts))

    def discounted(self, amounts: Vector, force: float) -> Matrix:
        """Return the present value of the same, with each step's payments at its middle."""
        times = (np.arange(self.length) + 0.5) * self.step
        values = self._settling * (self._next(amounts) * np.exp(-force * times))
        values[:, -1] *= self._residual_discount(times[-1], force) * np.exp(force * self.step / 2)
        return np.asarray(_sums_from(values) * np.exp(force * (times - self.step / 2)))

    def _next(self, amounts: Vector) -> Vector:
        return amounts.take(np.arange(1, self.length + 1), mode="clip")

    def _residual_discount(self, age: float, force: float) -> Vector:
        """Return E[exp(−δ(lag − age)) | lag > age], by the trapezoid rule in the logarithm of the wait."""
        spacing = 0.1
        waits = np.exp(np.arange(-20, 20, spacing))
        hazards = self.curve.hazard(np.log(age + np.append(0, waits)) - self.log_scales[:, None])[0]
        return np.asarray(1 - force * spacing * (np.exp(hazards[:, :1] - hazards[:, 1:] - force * waits) @ waits))


def _sums_from(values: Matrix) -> Matrix:
    return values[:, ::-1].cumsum(axis=1)[:, ::-1]
