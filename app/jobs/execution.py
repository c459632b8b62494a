"""What happens inside a fit's process: load, estimate, and store the outcome once."""

import time
from collections.abc import Callable
from datetime import timedelta

import sqlalchemy as sa

from app.jobs.packing import pack_result, stored_context, unpack_request
from app.jobs.submission import new_fit
from app.kinds.kind import Fit
from app.kinds.registry import get_kind
from app.logs import describe, log
from app.problems import Notice, ProblemError, internal_error
from app.settings import Settings
from app.store import claims, datasets, fits
from app.store.claims import Claim
from app.store.database import Database, StorageFullError, UnavailableError
from app.store.rows import Record

_PATIENCE_SECONDS = 120


def execute(database: Database, settings: Settings, claim: Claim, progress: Callable[[float], None]) -> None:
    """Run a fit to `succeeded` or `failed`. If the database stays away, raise `UnavailableError` and store nothing."""
    try:
        fit, record = _estimate(database, settings, claim, progress)
        packed = pack_result(fit)  # before the transaction, which holds SQLite's one lock
        _persist(database, lambda connection: _store(connection, claim, fit, record, packed))
    except Exception as error:
        # A result that has no room fails, since fitting it again and again would not make any.
        if isinstance(error, UnavailableError) and not isinstance(error, StorageFullError):
            raise
        problem = _as_problem(error, settings, claim).as_dict()
        log("info", "fit_failed", fit=claim.fit_id, code=problem["code"])
        _persist(database, lambda connection: claims.fail(connection, claim, problem), is_small=True)


def out_of_memory(settings: Settings) -> ProblemError:
    detail = (
        f"The fit needed more memory than its cap of {settings.fit_memory_bytes / 2**20:,.0f} MiB. "
        "Fit a smaller model or fewer rows, or raise CREDENCE_FIT_MEMORY_BYTES."
    )
    return ProblemError(422, "memory_limit", detail)


def _estimate(
    database: Database, settings: Settings, claim: Claim, progress: Callable[[float], None]
) -> tuple[Fit, Record]:
    with database.read() as connection:
        record = fits.get(connection, claim.workspace, claim.fit_id)
        request = unpack_request(record)
        tables = [datasets.get(connection, claim.workspace, str(s.dataset)) for s in request.sources().values()]
    context = stored_context(
        database, claim.workspace, progress=progress, limits=settings.limits, processes=settings.fit_processes
    )
    fit = get_kind(record["kind"]).run(request, context)
    # What was inferred about a file belongs with every number that comes from it.
    inferred = [Notice(**notice) for table in tables for notice in table["warnings"]]
    return fit.warned(inferred), record


def _store(
    connection: sa.Connection, claim: Claim, fit: Fit, record: Record, packed: tuple[Record, dict[str, bytes]]
) -> None:
    if not claims.succeed(connection, claim, *packed):
        return
    for companion in fit.result.companions:
        added = new_fit(companion.id, companion.kind, companion.request, record["created_by"])
        # Dated just before its parent, so that `latest` is the fit that was asked for.
        fits.add(connection, claim.workspace, added, record["created_at"] - timedelta(microseconds=1))
        if taken := claims.take(connection, companion.id, claim.token):
            other = Fit(get_kind(companion.kind), companion.request, companion.result)
            _store(connection, taken, other, record, pack_result(other))


def _persist(database: Database, write: Callable[[sa.Connection], object], *, is_small: bool = False) -> None:
    """Outwait a short loss of the database, which is cheaper than fitting again."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            with database.write() as connection:
                write(connection)
            return
        except UnavailableError as error:
            if time.monotonic() > deadline or (isinstance(error, StorageFullError) and not is_small):
                raise
            time.sleep(1)


def _as_problem(error: Exception, settings: Settings, claim: Claim) -> ProblemError:
    if isinstance(error, ProblemError):
        return error
    if isinstance(error, MemoryError):
        return out_of_memory(settings)
    log("error", "fit_error", fit=claim.fit_id, **describe(error))
    return internal_error(claim.fit_id)
