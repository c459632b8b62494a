"""`credence fit`: one fit from files, with no server."""

import contextlib
import inspect
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic_core import from_json, to_json
from typer import Argument, Option

from app import __version__
from app.kinds.registry import KIND_NAMES, get_kind
from app.kinds.validation import validated
from app.limits import Limits
from app.problems import InputError, quoted
from app.settings import read_settings
from app.tabular.reading import ReadOptions

command = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def fit(
    kind: Annotated[str, Argument(help=f"One of {', '.join(KIND_NAMES)}.")],
    file: Annotated[
        Path | None, Argument(help="The table, in any form that an upload takes; - for standard input.")
    ] = None,
    *,
    spec: Annotated[
        str, Option(help="A JSON file, or JSON itself, with the fields of the HTTP request. A `data` may be a path.")
    ],
    as_json: Annotated[bool, Option("--json", help="Print the result as JSON, with whole tables.")] = False,
    report: Annotated[Path | None, Option(help="Write the HTML report here.")] = None,
    workbook: Annotated[Path | None, Option(help="Write the fit here as an xlsx workbook.")] = None,
    export: Annotated[Path | None, Option(help="Write the fit here as a file that a server can import.")] = None,
    rows: Annotated[int, Option(min=0, help="Rows of each table to print.")] = 20,
    **reading: Any,
) -> None:
    """Make one fit with no server and no database, and print the result."""
    from app.cli.printing import print_fit
    from app.kinds.kind import Context
    from app.kinds.local import Inputs
    from app.python.fits import Fit

    settings = read_settings()
    options = validated(ReadOptions, {name: value for name, value in reading.items() if value is not None})
    inputs = Inputs(options, settings)
    with _naming_the_file("read", "invalid_data"), _progress_bar() as progress:
        context = Context(progress=progress, limits=settings, processes=settings.fit_processes)
        made = inputs.fit(kind, _with_file(kind, _read_spec(spec), file), context)
    done = Fit(made.kind, made.request, made.result, data_hashes=inputs.hashes)
    with _naming_the_file("write", "cannot_write"):
        for path, write in ((report, done.report), (workbook, done.workbook), (export, done.export)):
            if path:
                write(path)
    if as_json:
        reply = {"kind": kind, "status": "succeeded", "version": __version__, "request": done.request.settings()}
        sys.stdout.buffer.write(to_json({**reply, "result": done.summary(None)}, inf_nan_mode="null") + b"\n")
    else:
        print_fit(done, rows)


def _read_spec(spec: str) -> dict[str, Any]:
    from app.kinds.local import read_bytes

    content = spec.encode() if spec.lstrip().startswith("{") else read_bytes(spec, Limits())
    try:
        fields = from_json(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except ValueError as error:
        raise InputError(f"The spec is not JSON: {error}.") from error
    if not isinstance(fields, dict):
        raise InputError("The spec must be a JSON object with the fields of the request.")
    return fields


def _with_file(kind: str, fields: dict[str, Any], file: Path | None) -> dict[str, Any]:
    """Put the file where the kind takes its main table, in place of any that the spec names."""
    table, known = {"data": str(file), "dataset": None}, get_kind(kind).request.model_fields
    field = get_kind(kind).file_field
    if file is None:
        if "data" in known and "data" not in fields:
            raise InputError(f"Name the file to fit: credence fit {kind} FILE --spec SPEC.")
        return fields
    if "data" in known:
        return fields | table
    if field and isinstance(fields.get(field, {}), dict):
        return fields | {field: fields.get(field, {}) | table}
    raise InputError(f"A {kind} fit with this spec reads no file. Leave FILE out.")


@contextlib.contextmanager
def _naming_the_file(action: str, code: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot {action} {quoted(error.filename, 300)}: {error.strerror}.", code=code) from error


@contextlib.contextmanager
def _progress_bar() -> Iterator[Callable[[float], None]]:
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns()[:3], TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task("Fitting", total=None)
        yield lambda share: bar.update(task, total=1, completed=share)


def _register() -> None:
    """Give the command one option for each thing that can be said about a file."""
    own = [p for p in inspect.signature(fit).parameters.values() if p.kind is not p.VAR_KEYWORD]
    added = {
        name: Annotated[field.annotation | None, Option(help=field.description)]  # type: ignore[operator]
        for name, field in ReadOptions.model_fields.items()
    }
    options = [
        inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=a) for n, a in added.items()
    ]
    fit.__signature__ = inspect.Signature([*own, *options])  # type: ignore[attr-defined]
    fit.__annotations__ |= added
    command.command()(fit)


_register()
