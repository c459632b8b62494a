"""What the results of all kinds share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import pyarrow as pa
from pydantic import BaseModel, ConfigDict, Field

from app.kinds.requests import FitRequest
from app.problems import Notice

NO_ERRORS_OF_VARIANCES = (
    "This method gives no standard errors for the variances. To get them, fit with `method: reml`, or run a "
    "`simulation` from this fit."
)


class Reply(BaseModel):
    """A typed part of a result. A number that can be undefined is `float | None`, and NaN is stored as null."""

    # Later versions may add fields, so the schema must not tell clients to refuse them.
    model_config = ConfigDict(extra="forbid", json_schema_extra=lambda schema: schema.pop("additionalProperties", None))


class Diagnostics(Reply):
    converged: bool = True
    iterations: int = 0
    rows_used: int
    seconds: float = Field(default=0.0, description="The time that the fit took, without queueing and storage.")


class LikelihoodDiagnostics(Diagnostics):
    log_likelihood: float | None = Field(default=None, description="With all constants. Null for moment estimators.")
    aic: float | None = None
    bic: float | None = None


ParametersT = TypeVar("ParametersT", bound=Reply, covariant=True)


@dataclass(frozen=True)
class Result(Generic[ParametersT]):
    """A finished fit, as plain data. With its request, it is all that quotes and reports can use."""

    parameters: ParametersT
    diagnostics: Diagnostics
    warnings: Sequence[Notice]
    tables: Mapping[str, pa.Table]  # a name that starts with "_" is stored but not shown
    state: Mapping[str, Any] = field(default_factory=dict)  # small JSON values, stored but not shown
    companions: Sequence["Companion"] = ()


@dataclass(frozen=True)
class Companion:
    """Another fit made on the way, stored under its own id in the same transaction."""

    id: str
    kind: str
    request: FitRequest
    result: Result[Reply]
