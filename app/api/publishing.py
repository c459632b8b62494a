"""What a publisher should know about a change to a model."""

from datetime import date

from app.kinds.kind import Fit
from app.problems import Fault, Notice, ProblemError, listed
from app.store.calendar import History
from app.store.rows import Record
from app.tabular.names import fold


def review(proposed: Fit, live: Fit | None) -> list[Notice]:
    """Return the reasons not to put a fit in the place of the live one."""
    notices = []
    codes = {notice.code for notice in proposed.result.warnings}
    if "not_converged" in codes or not proposed.result.diagnostics.converged:
        message = "The fit has not converged, so do not price from it. Its own warnings say what to try."
        notices.append(Notice("not_converged", message))
    sent = {fold(column) for column in (live or proposed).quote_columns}
    if added := [column for column in proposed.quote_columns if fold(column) not in sent]:
        message = (
            f"The fit needs {listed(added)}, which the live one does not. "
            "Quotes without them are refused, so first have the rating engine send them."
        )
        notices.append(Notice("new_columns", message))
    return notices


def refusal(notices: list[Notice]) -> ProblemError:
    reasons = " ".join(notice.message for notice in notices)
    detail = f"Nothing was published. {reasons} To publish all the same, leave out `check`."
    return ProblemError(422, "check_failed", detail, [Fault(notice.message, "fit") for notice in notices])


def dates_to_note(model: History, entry: Record) -> list[Notice]:
    """Return what the model's latest change does that its maker may not expect, given the other versions' dates."""
    if entry is not model.latest or len(model.entries) == 1:
        return []
    today, periods, before = model.today(), model.periods(), model.periods(entry["version"] - 1)
    notices = []
    position = next(at for at, period in enumerate(periods) if period.entry is entry)
    if position:
        following = periods[position - 1]
        message = f"Version {following.entry['version']} takes its place from {following.start}"
        notices.append(
            Notice("superseded", message + (", so it does not price today." if following.start <= today else "."))
        )
    kept = {(period.start, period.entry["fit"]) for period in periods}
    for period in reversed(before):
        if period.start > today and (period.start, period.entry["fit"]) not in kept:
            message = f"Version {period.entry['version']}, which was to take effect on {period.start}, is withdrawn."
            notices.append(Notice("filing_withdrawn", message))
    if entry["restores"] and _fit_on(model, today, entry["version"]) == _fit_on(model, today, entry["version"] - 1):
        message = "Today's rates have not changed. To undo an earlier change too, roll back again."
        notices.append(Notice("today_unchanged", message))
    return notices


def _fit_on(model: History, day: date, version: int) -> str | None:
    entry = model.covering(day, version)
    return entry["fit"] if entry else None
