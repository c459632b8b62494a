"""What every layer says when something is wrong: errors that stop the work, and notices that do not."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from decimal import Decimal
from itertools import islice
from typing import Any


@dataclass(frozen=True)
class Notice:
    """A warning that travels with a result. Clients test the code; people read the message."""

    code: str
    message: str


@dataclass(frozen=True)
class Fault:
    """One place where the input is wrong. Rows count from 1, the header excluded."""

    message: str
    field: str | None = None
    row: int | None = None
    column: str | None = None


class ProblemError(Exception):
    """An error whose `detail` names the cause and the cure. The API sends it as an RFC 9457 problem."""

    def __init__(
        self, status: int, code: str, detail: str, faults: Sequence[Fault] = (), retry_after: int | None = None
    ) -> None:
        super().__init__(detail)
        self.status, self.code, self.detail = status, code, detail
        self.faults, self.retry_after = list(faults), retry_after

    def as_dict(self) -> dict[str, Any]:
        return {
            "type": f"urn:credence:problem:{self.code}",
            "title": self.code.replace("_", " ").capitalize(),
            "status": self.status,
            "code": self.code,
            "detail": self.detail,
            "errors": [asdict(fault) for fault in self.faults],
        }

    def __reduce__(self) -> tuple[Any, ...]:
        # The default would call the constructor with `detail` alone when an error crosses a process boundary.
        return type(self).__new__, (type(self), self.detail), self.__dict__


class InputError(ProblemError, ValueError):
    """A request that is wrong, or data that cannot be fitted."""

    def __init__(
        self,
        detail: str,
        *,
        code: str = "invalid_data",
        field: str | None = None,
        row: int | None = None,
        column: str | None = None,
    ) -> None:
        located = field is not None or row is not None or column is not None
        super().__init__(422, code, detail, [Fault(detail, field, row, column)] if located else [])


class TooLargeError(ProblemError):
    """Input past a size limit. `setting` is the field of `Limits` that raises it."""

    def __init__(self, what: str, limit: int, setting: str) -> None:
        cure = f"Send less, or raise CREDENCE_{setting.upper()}."
        super().__init__(413, "too_large", f"{what} is over the limit of {limit:,}. {cure}")


def require_memory(needed: int, what: str, limit: int) -> None:
    """Refuse work that is expected to need more bytes than a fit may have."""
    if needed > limit:
        raise TooLargeError(f"The memory for {what}, {needed:,} bytes,", limit, "fit_memory_bytes")


def internal_error(reference: str) -> ProblemError:
    detail = f"Credence failed through a fault of its own. Its log has the place, under {reference}."
    return ProblemError(500, "internal_error", detail)


def quoted(text: object, longest: int = 80) -> str:
    """Return a user's text in quotes, cut short enough for a message."""
    shown = str(text)
    return f'"{shown[:longest]}…"' if len(shown) > longest else f'"{shown}"'


def listed(names: Iterable[object], most: int = 30) -> str:
    """Return a user's names as a quoted list for a message, ending in a count when there are many."""
    remaining = iter(names)
    shown = ", ".join(quoted(name) for name in islice(remaining, most))
    more = sum(1 for _ in remaining)
    return f"{shown} and {more:,} more" if more else shown


def figure(value: float, digits: int = 6) -> str:
    """Return a number for a sentence: about `digits` significant digits, and all those before the point."""
    if 1e-6 <= abs(value) < 1e-4:
        return f"{Decimal(f'{value:.{digits}g}'):f}"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:,.{digits}g}"
