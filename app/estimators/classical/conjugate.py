"""Exact Bayesian premiums of the conjugate pairs, each of which is a credibility formula (Jewell 1974).

Every pair sees the data through two sums: `volume`, the number of observations or their total exposure, and `total`.
"""

from dataclasses import dataclass

from app.problems import InputError


@dataclass(frozen=True)
class Update:
    collective: float  # the prior mean of an observation
    constant: float  # K in Z = volume / (volume + K)
    posterior: tuple[float, float]  # the prior's two parameters, updated


def poisson(shape: float, rate: float, volume: float, total: float) -> Update:
    """Counts whose mean has a gamma prior."""
    return Update(shape / rate, rate, (shape + total, rate + volume))


def binomial(alpha: float, beta: float, size: float, volume: float, total: float) -> Update:
    """Successes in `size` trials, whose probability has a beta prior."""
    return Update(size * alpha / (alpha + beta), (alpha + beta) / size, (alpha + total, beta + (size * volume - total)))


def negative_binomial(alpha: float, beta: float, size: float, volume: float, total: float) -> Update:
    """Failures before `size` successes, whose probability has a beta prior."""
    _require_finite_mean("alpha", alpha)
    return Update(size * beta / (alpha - 1), (alpha - 1) / size, (alpha + size * volume, beta + total))


def gamma(shape: float, rate: float, likelihood_shape: float, volume: float, total: float) -> Update:
    """Gamma amounts of a known shape, whose rate has a gamma prior."""
    _require_finite_mean("shape", shape)
    posterior = (shape + likelihood_shape * volume, rate + total)
    return Update(likelihood_shape * rate / (shape - 1), (shape - 1) / likelihood_shape, posterior)


def normal(mean: float, sd: float, likelihood_sd: float, volume: float, total: float) -> Update:
    """Normal amounts of a known standard deviation, whose mean has a normal prior."""
    constant = (likelihood_sd / sd) ** 2
    posterior = ((constant * mean + total) / (constant + volume), likelihood_sd / (constant + volume) ** 0.5)
    return Update(mean, constant, posterior)


def _require_finite_mean(name: str, value: float) -> None:
    if value <= 1:
        detail = f"With a prior `{name}` of {value:g} the collective mean is infinite. Give one above 1."
        raise InputError(detail, code="invalid_request", field=f"prior.{name}")
