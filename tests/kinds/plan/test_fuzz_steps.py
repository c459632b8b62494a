"""Odd values deep within a plan's steps and its book get a valid reply or a problem. FUZZ_FITS tries more."""

import copy
import json
import os
import re
from random import Random

import pytest

from app.kinds.registry import get_kind
from app.problems import ProblemError
from tests.kinds.fuzzing.journey import Journey
from tests.kinds.fuzzing.mutations import DATES, EXTREMES, LABELS
from tests.kinds.plan.test_prices import random_rows, random_steps

NUMBERS = [*EXTREMES, 1e15, 1e-9, 0.999999999999, -0.999999, 1000, 5e-324]


def with_an_odd_value(request, random):
    holder, key = request, random.choice([name for name in ("steps", "steps", "data", "balance") if name in request])
    while isinstance(holder[key], dict | list) and holder[key]:
        holder = holder[key]
        key = random.choice([*holder] if isinstance(holder, dict) else range(len(holder)))
    is_text = isinstance(holder[key], str)
    holder[key] = random.choice([None, *(LABELS + DATES if is_text else NUMBERS)])


@pytest.mark.slow
def test_a_plan_with_odd_values_is_answered_or_refused(caplog):
    answered, examples, cases = 0, get_kind("plan").examples(), 40 * int(os.environ.get("FUZZ_FITS", "2"))
    for case in range(cases):
        random = Random(case)
        example = random.choice(examples)
        request, rows = copy.deepcopy(example.request), example.quote_rows
        if random.random() < 0.5:
            rows = random_rows(random, 6)
            steps = [*random_steps(random, "a"), {"name": "solved", "factor": 1}, *random_steps(random, "b")]
            request = {"steps": steps, "data": {name: [row[name] for row in rows] for name in rows[0]}}
            request |= random.choice([{}, {"weight": "units"}, {"balance": {"step": "solved", "current": "current"}}])
        for _ in range(random.choice([1, 2, 3])):
            with_an_odd_value(request, random)
        journey = Journey(random)
        try:
            done = journey.fit("plan", json.loads(json.dumps(request)))
        except ProblemError as problem:
            sentences = [problem.detail]
        else:
            answered += 1
            journey.quote(done, request, rows)
            journey.download(done)
            journey.report(done)
            sentences = [done.kind.finding(done.request, done.result), *(n.message for n in done.result.warnings)]
        assert not re.search(r"\b(nan|inf)\b", re.sub('"[^"]*"', "", " ".join(sentences))), case
    assert answered > cases / 10
    assert not caplog.records  # A plot that fails is only logged.
