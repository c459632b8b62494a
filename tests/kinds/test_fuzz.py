"""Mutated examples get a valid reply or a problem, from the fit to its report. FUZZ_FITS and FUZZ_SEED try more."""

import math
import os
import re
from contextlib import suppress
from random import Random

import pytest

from app.kinds.local import fit
from app.kinds.quoting import LARGE_BATCH, quote_json
from app.kinds.registry import KIND_NAMES, get_kind
from app.problems import ProblemError
from tests.kinds.fuzzing.journey import Journey
from tests.kinds.fuzzing.mutations import mutated

FITS, SEED = int(os.environ.get("FUZZ_FITS", "2")), os.environ.get("FUZZ_SEED", "1")
COUNTS = {"risk": [1, 1, 2, 2, 3, 3], "claims": [1, 2, 9, 8, 4, 5]}


def follow(journey, done, request, quote_rows):
    journey.quote(done, request, quote_rows)
    journey.download(done)
    journey.report(done)
    for sentence in (done.kind.finding(done.request, done.result), *(each.message for each in done.result.warnings)):
        assert not re.search(r"\b(nan|inf)\b", re.sub('"[^"]*"', "", sentence))


@pytest.mark.parametrize("name", KIND_NAMES)
def test_a_mutated_example_is_answered_or_refused(name, caplog):
    kind = get_kind(name)
    schema, examples, answered = kind.request.model_json_schema(), kind.examples(), 0
    few = {"replicates": 2} if name == "simulation" else {}
    for case in range(50 * FITS):
        if answered == FITS:
            break
        random = Random(f"{name} {SEED} {case}")
        example, journey = random.choice(examples), Journey(random)
        request = few | mutated({**example.request, **few}, schema, random)
        try:
            done = journey.fits["f"] = journey.fit(name, request)
        except ProblemError:
            continue
        answered += 1
        follow(journey, done, request, example.quote_rows)
        with suppress(ProblemError):
            journey.fit("simulation", {"fit": "f", "replicates": 2})
    assert answered == FITS
    assert not caplog.records  # A plot that fails is only logged.


@pytest.mark.parametrize(
    ("errors", "field", "message"),
    [
        ({"correlation": 2}, "errors.correlation", "Input should be less than 1."),
        ({"correlation": [-2]}, "errors.correlation.0", "Input should be greater than -1."),
        ({"int": 1}, "errors.int", "There is no such field."),
    ],
)
def test_a_fault_in_a_union_names_the_field_and_not_the_branches(errors, field, message):
    with pytest.raises(ProblemError) as caught:
        fit("simulation", study="trend", errors={"structure": "ar", **errors})
    assert [(fault.field, fault.message) for fault in caught.value.faults] == [(field, message)]


def test_a_huge_bound_is_written_with_an_exponent():
    with pytest.raises(ProblemError, match=r"less than or equal to 1e\+100\.$"):
        fit("buhlmann-straub", COUNTS, entity="risk", value="claims", known={"collective_mean": 1e300})


def test_counts_too_large_to_draw_are_refused():
    journey = Journey(Random(1))
    request = {"entity": "risk", "value": "claims", "weight": "years", "method": "poisson"}
    journey.fits["f"] = journey.fit("buhlmann-straub", {**request, "data": {**COUNTS, "years": [1e30] * 6}})
    with pytest.raises(ProblemError, match="too large to simulate"):
        journey.fit("simulation", {"fit": "f", "replicates": 2})


def test_overdispersion_past_floating_point_is_put_in_words():
    data = {"claims": [1e5, 1, 9e5, 8, 4e5, 5], "years": [1e-300, 1, 1, 1, 1, 1]}
    done = fit("glm", data, response="claims", exposure="years", terms=[], family="poisson", dispersion="fixed")
    assert any("vary far more than" in notice.message for notice in done.result.warnings)


@pytest.mark.parametrize("intercept", [-1500, 1e30])
def test_given_coefficients_with_no_mean_are_named_as_the_cause(intercept):
    known = {"collective_coefficients": [intercept]}
    with pytest.raises(ProblemError, match=r"known\.collective_coefficients"):
        fit("glm-credibility", COUNTS, entity="risk", response="claims", terms=[], link="log", known=known)


@pytest.mark.parametrize("count", [1, LARGE_BATCH])
def test_a_quote_with_no_finite_collective_is_refused(count):
    with pytest.raises(ProblemError, match="Row 1 has no finite collective"):
        quote_json(lambda rows: {"premium": [1.0] * count, "collective": [math.inf] * count}, [{}] * count)
