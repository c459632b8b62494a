"""The rating table, its summary by factor, and what quotes need beside it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Vector
from app.estimators.groups import Groups
from app.estimators.tariff.entities import Modifiers, interval
from app.estimators.tariff.pricing import Book, Tariff
from app.estimators.tariff.uncertainty import Errors, tariff_errors
from app.kinds.experience import INTERVAL_QUANTILE
from app.kinds.tariff.factors import Factor
from app.kinds.tariff.notices import EMPTY
from app.kinds.tariff.replies import TariffRate
from app.tabular.building import build_table
from app.tabular.labels import Labels


@dataclass(frozen=True)
class Rated:
    """A factor's effects, measured from its base."""

    factor: Factor
    index: int  # among the tariff's terms
    effects: Vector
    shift: float  # what that took from them, and gave to the base rate
    sizes: Vector  # the effects on severity, likewise
    size_shift: float
    errors: Errors

    @property
    def rows(self) -> int:
        """In the rating table. An interaction's last level, for rows outside its bins, is the default."""
        return len(self.factor.keys.get("level", ()))


def rate_factors(tariff: Tariff, factors: Sequence[Factor]) -> tuple[list[Rated], Vector]:
    """Also return the loadings of the error that all quotes share: that of the level in the latest period."""
    shared, errors = tariff_errors(tariff, [factor.term for factor in factors])
    rated = []
    for index, factor in enumerate(factors):
        effects, base = (
            tariff.premium.effects[index],
            np.zeros(factor.term.levels) if factor.base is None else factor.base,
        )
        sizes = tariff.severity.effects[index] if tariff.severity else np.zeros(len(effects))
        shift, size_shift = (
            float(base @ (effects - (0 if factor.term.given is None else factor.term.given))),
            float(base @ sizes),
        )
        rated.append(Rated(factor, index, effects - shift, shift, sizes - size_shift, size_shift, errors[index]))
        if factor.type == "period":
            shared = shared + base @ errors[index].loadings
    return rated, shared


def factor_rates(rated: Rated, tariff: Tariff, book: Book, premiums: Vector) -> pa.Table:
    """`premiums` are the fitted rows' totals."""
    factor, effects = rated.factor, rated.effects
    base = np.zeros(len(effects)) if factor.base is None else factor.base
    margins = INTERVAL_QUANTILE * np.sqrt(np.maximum(rated.errors.against(base), 0))
    exposures, given = factor.totals(book.exposures), factor.term.given
    columns = {
        "exposure": exposures,
        "observed": factor.totals(book.losses) / exposures,
        "fitted": factor.totals(premiums) / exposures,
        "relativity": np.exp(effects),
        "lower": np.exp(effects - margins),
        "upper": np.exp(effects + margins),
        "credibility": rated.errors.credibility,
        "default": np.full(len(effects), np.exp(_collective(given, exposures) - rated.shift)),
    }
    if tariff.severity:
        columns |= {"frequency": np.exp(effects - rated.sizes), "severity": np.exp(rated.sizes)}
    if factor.type == "area":
        columns["neighbourhood"] = np.exp(
            sum(part.solution.smooth_effects(rated.index) for part in tariff.premium_parts)
        )
    columns = {name: values[: rated.rows] for name, values in columns.items()}
    return _rows(rated.rows, {"factor": factor.name, "type": factor.type, **factor.keys, **columns})


def entity_rates(
    name: str, entities: Labels, modifiers: Modifiers, book: Book, premiums: Vector, *, has_severity: bool
) -> pa.Table:
    groups, following = (
        Groups(entities.codes, entities.count),
        0 if book.periods is None else int(book.periods.max()) + 1,
    )
    (means, credibility), exposures = modifiers.forecast(slice(None), following), groups.sum(book.exposures)
    lower, upper = interval(modifiers.variance * (1 - credibility) / means, INTERVAL_QUANTILE)
    columns = {
        "factor": name,
        "type": "entity",
        "column": name,
        "level": entities.names,
        "exposure": exposures,
        "observed": groups.sum(book.losses) / exposures,
        "fitted": groups.sum(premiums) / exposures,
        "relativity": means,
        "lower": means * lower,
        "upper": means * upper,
        "credibility": credibility,
        "default": np.ones(entities.count),
    }
    return _rows(
        entities.count, columns | ({"frequency": means, "severity": np.ones(len(means))} if has_severity else {})
    )


def rating_table(parts: Sequence[pa.Table]) -> pa.Table:
    """Join the factors' rows. A column that none of them has is left out, unless every rating table has it."""
    fields = TariffRate.model_fields
    names = [name for name in fields if fields[name].is_required() or any(name in part.column_names for part in parts)]
    table = pa.concat_tables([pa.schema(map(_field, names)).empty_table(), *parts], promote_options="default")
    return table.combine_chunks()


def summary(rates: pa.Table, variance: float, freedom: float, severity_freedom: float | None = None) -> dict[str, Any]:
    """Return a factor's row in the table `factors`, from its rows in the rating table."""
    exposures, effects = rates["exposure"].to_numpy(), np.log(rates["relativity"].to_numpy())
    shares, row = exposures / exposures.sum(), {"factor": rates["factor"][0].as_py(), "type": rates["type"][0].as_py()}
    row["spread"] = float(np.sqrt(shares @ (effects - shares @ effects) ** 2)) * bool(np.ptp(effects))
    for name, sign in (("lowest", -1), ("highest", 1)):
        extreme = rates.slice(np.argmax(np.where(exposures > 0, sign * effects, -np.inf)), 1).to_pylist()[0]
        levels = [extreme[key] or EMPTY for key in ("level", "level_2") if key in extreme]
        row |= {name: extreme["relativity"], f"{name}_at": ", ".join(levels)}
    return (
        row
        | {"variance": variance, "degrees_of_freedom": freedom}
        | ({} if severity_freedom is None else {"severity_degrees_of_freedom": severity_freedom})
    )


def quoting_table(rated: Sequence[Rated], tariff: Tariff, shared: Vector) -> pa.Table:
    """Return a row for each of the rating table's that a quote looks up, with one for the default after each factor's.

    The last row is what all quotes share. Single precision is ample for the loadings, and halves what is stored.
    """
    loadings, own, sizes, near = [], [], [], []
    for each in rated:
        if each.rows and each.factor.type != "period":
            loadings += [each.errors.loadings[: each.rows], np.zeros((1, len(shared)))]
            own += [each.errors.own[: each.rows], [each.errors.unseen]]
            sizes += [each.sizes[: each.rows], [-each.size_shift]]
            is_map = each.factor.type == "area" and tariff.severity
            near += [tariff.parts[1].solution.smooth_effects(each.index) if is_map else np.zeros(each.rows), [0.0]]
    return build_table(
        loadings=np.vstack([*loadings, shared], dtype=np.float32),
        variance=np.concatenate([*own, [tariff.load_error]]),
        severity=np.concatenate([*sizes, [0.0]]),
        severity_nearby=np.concatenate([*near, [0.0]]),
    )


def _collective(given: Vector | None, exposures: Vector) -> float:
    """Return the effect of a new level, which beside fixed ones lies at their average."""
    return 0.0 if given is None else float(given @ exposures / exposures.sum())


def _field(name: str) -> pa.Field:
    return pa.field(name, pa.float64() if "float" in str(TariffRate.model_fields[name].annotation) else pa.string())


def _rows(count: int, columns: Mapping[str, Any]) -> pa.Table:
    table = build_table(
        **{name: pa.repeat(item, count) if isinstance(item, str) else item for name, item in columns.items()}
    )
    return table.cast(pa.schema(map(_field, table.column_names)))
