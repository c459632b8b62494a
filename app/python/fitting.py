"""Making a fit from data, or loading one from its exported file."""

from os import PathLike
from typing import Any

from app.kinds.kind import Context
from app.kinds.local import Inputs, load_exported
from app.kinds.validation import validated
from app.limits import Limits
from app.python.fits import Fit, without_data
from app.settings import read_settings
from app.tabular.reading import ReadOptions


def fit(kind: str, data: Any = None, /, **fields: Any) -> Fit:
    """Fit one of `KIND_NAMES` to a path, a data frame, a list of records or a mapping of columns.

    `fields` are those of the HTTP request, the options for reading a file (such as `sheet` or `decimal`), and limits
    (such as `max_columns`), which otherwise come from the `CREDENCE_*` variables. Wherever a request takes `data`, give
    any of the above, and wherever it takes a fit's id, a `Fit` or the path of an exported one.
    """
    settings = read_settings()
    options = validated(ReadOptions, _taken(fields, ReadOptions))
    limits = validated(Limits, settings.limits.model_dump() | _taken(fields, Limits))
    inputs = Inputs(options, limits)
    context = Context(limits=limits, processes=settings.fit_processes)
    done = inputs.fit(kind, fields if data is None else {**fields, "data": data}, context)
    return Fit(done.kind, done.request, done.result, inputs.context(context), inputs.hashes)


def load(path: str | PathLike[str]) -> Fit:
    """Read a fit that a server or `Fit.export` wrote. The file is plain data, which is checked and never run."""
    done = load_exported(path, read_settings().limits)
    return Fit(done.kind, done.request, done.result, Context(without_data))


def _taken(fields: dict[str, Any], model: type[ReadOptions | Limits]) -> dict[str, Any]:
    return {name: fields.pop(name) for name in model.model_fields if name in fields}
