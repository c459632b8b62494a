"""Fits with no server and no database, for Python and the command line."""

import contextlib
import hashlib
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike, fspath
from pathlib import Path
from typing import IO, Any, get_args, get_origin

from pydantic import BaseModel
from pydantic_core import to_json

from app.kinds.kind import Context, Fit
from app.kinds.portable import import_fit
from app.kinds.registry import get_kind
from app.kinds.requests import Source
from app.kinds.validation import validated
from app.limits import MIB, Limits
from app.problems import Notice, TooLargeError
from app.tabular.notes import ColumnsInUse
from app.tabular.reading import Reading, ReadOptions, read_file, read_frame, read_inline
from app.tabular.table import Table


def fit(kind: str, data: Any = None, /, **fields: Any) -> Fit:
    """Fit a path, a data frame, a list of records or a mapping of columns. `fields` are those of the HTTP request.

    A kind with several tables takes each of them as `data` in its own field: `claims={"data": frame, ...}`.
    """
    inputs = Inputs(ReadOptions(), Limits())
    return inputs.fit(kind, fields if data is None else {**fields, "data": data}, Context())


def fit_tables(kind: str, fields: Mapping[str, Any], read: Callable[[Any], Reading], context: Context) -> Fit:
    """Fit a request in which every `data` is something that `read` turns into a table."""
    return Inputs(ReadOptions(), context.limits, read).fit(kind, fields, context)


@dataclass(frozen=True)
class LocalFit(Fit):
    """A fit that can still reach the tables that it was made from."""

    context: Context = field(default_factory=Context)


class Inputs:
    """The tables and fits that a request holds in place, under the ids that stand for them in it."""

    def __init__(self, options: ReadOptions, limits: Limits, read: Callable[[Any], Reading] | None = None) -> None:
        self.options, self.limits, self._read = options, limits, read or self._read_any
        self.hashes: dict[str, str] = {}  # of the files, by name
        self._tables: dict[str, Table] = {}
        self._fits: dict[str, Fit] = {}
        self._notices: dict[str, list[Notice]] = {}

    def fit(self, kind: str, fields: Mapping[str, Any], context: Context) -> Fit:
        chosen = get_kind(kind)
        request = validated(chosen.request, self._with_ids(fields, [chosen.request], "data"))
        context = self.context(context)
        in_use = ColumnsInUse(context.load_dataset)
        done = chosen.run(request, replace(context, load_dataset=in_use.load_table))
        return done.warned(in_use.relevant(self._notices))

    def context(self, elsewhere: Context) -> Context:
        def load_dataset(name: str) -> Table:
            if name in self._tables:
                return self._tables[name]
            holders = [each.context for each in self._fits.values() if isinstance(each, LocalFit)]
            return [*holders, elsewhere][0].load_dataset(name)

        def load_fit(name: str) -> Fit:
            if name not in self._fits and name.endswith(".json"):
                self._fits[name] = load_exported(name, self.limits)
            return self._fits[name] if name in self._fits else elsewhere.load_fit(name)

        return replace(elsewhere, load_dataset=load_dataset, load_fit=load_fit)

    def _with_ids(self, part: Any, models: Sequence[type[BaseModel]], name: str) -> Any:
        """`models` are those that this part may be. They tell a table's `data` from a column of that name."""
        if isinstance(part, Fit):
            self._fits[identifier := f"fit {len(self._fits) + 1}"] = part
            return identifier
        if isinstance(part, PathLike):
            return fspath(part)
        if isinstance(part, list | tuple):
            return [self._with_ids(item, models, f"{name} {at}") for at, item in enumerate(part, 1)]
        if not isinstance(part, Mapping):
            return part
        is_source = any(issubclass(model, Source) for model in models)
        if is_source and part.get("data") is not None and part.get("dataset") is None:
            reading = self._read(part["data"])
            name = name if name not in self._tables else f"{name} {len(self._tables) + 1}"
            self._tables[name] = Table.of(reading.table)
            self._notices[name] = reading.notices
            part = {**part, "data": None, "dataset": name}
        return {key: self._with_ids(item, _models_of(models, key), str(key)) for key, item in part.items()}

    def _read_any(self, data: Any) -> Reading:
        if isinstance(data, str | PathLike):
            with _opened(data, self.limits) as file:
                digest = hashlib.file_digest(file, "sha256")  # type: ignore[call-overload]
                self.hashes[Path(data).name] = digest.hexdigest()
                file.seek(0)
                return read_file(file, self.options, self.limits)
        if isinstance(data, list) or (isinstance(data, dict) and all(isinstance(v, list) for v in data.values())):
            reading = read_inline(data, self.limits)
            self.hashes[f"inline table {len(self.hashes) + 1}"] = hashlib.sha256(
                to_json(data, serialize_unknown=True)
            ).hexdigest()
            return reading
        return read_frame(data, self.limits)


def _models_of(models: Sequence[type[BaseModel]], key: Any) -> list[type[BaseModel]]:
    def within(annotation: Any) -> Iterator[type[BaseModel]]:
        if isinstance(annotation, type) and issubclass(annotation, BaseModel):
            yield annotation
        elif get_origin(annotation) is not dict:
            for part in get_args(annotation):
                yield from within(part)

    fields = [model.model_fields[key] for model in models if key in model.model_fields]
    return [model for each in fields for model in within(each.annotation)]


def read_bytes(path: str | PathLike[str], limits: Limits) -> bytes:
    with _opened(path, limits) as file:
        return file.read()


@contextlib.contextmanager
def _opened(path: str | PathLike[str], limits: Limits) -> Iterator[IO[bytes]]:
    """Open a file, or for `-` the standard input. A pipe is copied, since the reader goes through a file again."""

    def check(size: int) -> None:
        if size > limits.max_body_bytes:
            raise TooLargeError("The file's size in bytes", limits.max_body_bytes, "max_body_bytes")

    with contextlib.ExitStack() as files:
        file: IO[bytes] = sys.stdin.buffer if path == "-" else files.enter_context(open(path, "rb"))
        if path != "-" and Path(path).is_file():
            check(Path(path).stat().st_size)
        else:
            pipe, file = file, files.enter_context(tempfile.SpooledTemporaryFile(16 * MIB))
            while block := pipe.read(MIB):
                check(file.tell() + len(block))
                file.write(block)
            file.seek(0)
        yield file


def load_exported(path: str | PathLike[str], limits: Limits) -> Fit:
    return import_fit(read_bytes(path, limits), limits)
