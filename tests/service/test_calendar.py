"""Which version prices which date. Histories are written out here, so that they can span years."""

import random
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from app.problems import ProblemError
from app.store import calendar
from app.store.calendar import History

RETIRED = "retired"


def history(*changes, zone=UTC):
    """Each change is when it was made, and then an effective date, None, a version to restore, or RETIRED."""
    entries = [
        {
            "version": version,
            "published_at": datetime.fromisoformat(published).replace(tzinfo=UTC),
            "effective_from": date.fromisoformat(what) if isinstance(what, str) and what != RETIRED else None,
            "restores": what if isinstance(what, int) else None,
            "retired": what == RETIRED,
        }
        for version, (published, what) in enumerate(changes, 1)
    ]
    return History(entries, zone)


def version_on(model, day, as_of=None):
    moment = as_of and datetime.fromisoformat(as_of).replace(tzinfo=UTC)
    try:
        return model.in_force(moment, day and date.fromisoformat(day))["version"]
    except ProblemError as problem:
        return problem.code


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        pytest.param(
            [("2020-01-10", None), ("2020-06-10", None)],
            {"2019-01-01": 1, "2020-06-09": 1, "2020-06-10": 2},
            id="undated versions price their own days",
        ),
        pytest.param(
            [("2020-01-10", "2020-02-01")],
            {"2020-01-31": "not_in_force", "2020-02-01": 1},
            id="nothing before the first",
        ),
        pytest.param(
            [("2020-01-10", None), ("2020-10-01", "2021-01-01"), ("2020-11-05", None)],
            {"2020-11-04": 1, "2020-12-31": 3, "2021-01-01": 2},
            id="a correction leaves a filing in place",
        ),
        pytest.param(
            [("2020-01-10", "2021-01-01"), ("2020-01-11", "2020-01-01"), ("2020-01-12", "2021-01-01")],
            {"2020-12-31": 2, "2021-01-01": 3},
            id="dates in any order, and the later of two for one date",
        ),
        pytest.param(
            [("2020-01-10", None), ("2021-01-02", None), ("2021-01-03", "2021-01-01")],
            {"2020-12-31": 1, "2021-01-01": 3, "2021-01-02": 3},
            id="a backdated version replaces undated ones",
        ),
        pytest.param(
            [("2020-01-10", None), ("2020-10-01", "2021-01-01"), ("2020-11-05", None), ("2020-11-09", 2)],
            {"2020-11-06": 1, "2020-12-31": 1, "2021-01-01": 4},
            id="rolling a correction back keeps the filing",
        ),
        pytest.param(
            [("2020-01-10", None), ("2020-10-01", "2021-01-01"), ("2020-10-02", 1)],
            {"2020-01-01": 3, "2021-01-01": 3},
            id="rolling a filing back withdraws it",
        ),
        pytest.param(
            [("2020-01-10", "2030-01-01"), ("2020-02-01", RETIRED), ("2020-03-01", None)],
            {"2019-01-01": 3, "2030-01-01": 3},
            id="a retired name starts afresh",
        ),
    ],
)
def test_a_date_gets_the_version_that_is_its_own(changes, expected):
    assert {day: version_on(history(*changes), day) for day in expected} == expected


def test_a_past_time_gets_what_was_quoted_then():
    model = history(("2020-01-10", None), ("2020-10-01", "2021-01-01"), ("2021-02-01", 1), ("2021-03-01", RETIRED))
    times = ["2020-01-09", "2020-12-31T23:59:59", "2021-01-01", "2021-02-01", "2021-03-01", None]
    assert [version_on(model, None, at) for at in times] == ["not_found", 1, 2, 3, "model_retired", "model_retired"]
    assert [version_on(model, "2021-06-01", at) for at in ("2020-09-30", "2020-10-01")] == [1, 2]


def test_rates_change_at_midnight_in_the_zone_with_no_new_reading(monkeypatch):
    def at(moment, model):
        class Clock(datetime):
            @classmethod
            def now(cls, zone):
                return datetime.fromisoformat(moment).astimezone(zone)

        monkeypatch.setattr(calendar, "datetime", Clock)
        return version_on(model, None), version_on(model, None, "2099-01-01")

    filed = history(("2020-01-10", None), ("2020-10-01", "2021-01-01"), zone=ZoneInfo("Europe/Brussels"))
    assert [at("2020-12-31T22:59:59.999Z", filed), at("2020-12-31T23:00:00Z", filed)] == [(1, 1), (2, 2)]
    just_published = history(("2020-01-10", None), ("2021-01-01T00:00:01", None))
    assert at("2020-12-31T23:59:58Z", just_published) == (2, 2)  # This machine's clock lags the database's.


def test_random_histories_agree_with_a_calendar_painted_day_by_day():
    first, draw = date(2020, 1, 1), random.Random(1)
    for _ in range(200):
        changes, painted = [], []  # after each change: for each day, its version; and the days that filings begin on
        for version, today in enumerate(sorted(draw.choices(range(5, 35), k=8)), 1):
            days, filings = (list(part) for part in painted[-1]) if painted else ([None] * 40, [])
            earlier = [n for n, (_, what) in enumerate(changes, 1) if not isinstance(what, int) and what != RETIRED]
            what = draw.choice([None, "dated", "dated", *(["back", RETIRED] if earlier else [])])
            if what == RETIRED:
                days, filings = [None] * 40, []
            elif what == "back":
                days, filings = painted[(what := draw.choice(earlier)) - 1]
                days = [version if each == what else each for each in days]
            else:
                start = draw.randrange(40) if what else today * any(days)
                end = min((day for day in filings if day > start), default=40)
                days[start:end] = [version] * (end - start)
                filings = [day for day in filings if day != start] + [start] * bool(what)
                what = what and str(first + timedelta(start))
            changes.append((str(first + timedelta(today)), what))
            painted.append((days, filings))
        model = history(*changes)
        for entry in model.entries:  # As in the table, a rollback repeats the date of what it restores.
            if entry["restores"]:
                entry["effective_from"] = model.entries[entry["restores"] - 1]["effective_from"]
        model = History(model.entries, UTC)
        for version, (days, _) in enumerate(painted, 1):
            found = [model.covering(first + timedelta(day), version) for day in range(40)]
            assert [entry and entry["version"] for entry in found] == days, changes[:version]
