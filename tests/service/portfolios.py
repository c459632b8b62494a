"""Requests that the service's tests share."""

import pytest
from prometheus_client.parser import text_string_to_metric_families

from app.examples import example_columns
from tests.deployment import eventually

FIELDS = {"entity": "state", "period": "quarter", "value": "severity", "weight": "claims"}
HACHEMEISTER = {**FIELDS, "data": example_columns("hachemeister")}
# From actuar: predict(cm(~state, hachemeister, ratios = ratio.1:ratio.12, weights = weight.1:weight.12))
PREMIUMS = [2055.165, 1523.706, 1793.444, 1442.967, 1603.285]
STATES = {"rows": [{"state": state} for state in range(1, 6)]}
FITS = "/v1/fits/buhlmann-straub"
MODEL = "/v1/models/motor"
BRIEF, ENDLESS = 1500, 100_000  # replicates of a study

on_sqlite = pytest.mark.parametrize("backend", ["sqlite"])
on_postgresql = pytest.mark.parametrize("backend", ["postgresql"])


def study(replicates):
    """Return a request that takes time in proportion to `replicates`."""
    return {"study": "two-covariates", "methods": ["ml"], "replicates": replicates, "seed": 1}


def ok(reply, status=200):
    assert reply.status_code == status, reply.text
    return reply.json() if reply.content else None


def problem(reply, status, code=None):
    body = ok(reply, status)
    assert reply.headers["content-type"] == "application/problem+json"
    assert body["status"] == status
    assert code in (None, body["code"]), body
    return body


def fitted(api, **changes):
    return ok(api.post(FITS, json=HACHEMEISTER | changes), 201)["id"]


def flat_fit(api, premium):
    """Return a fit that charges every state `premium`."""
    return fitted(api, known={"collective_mean": premium, "between_variance": 0})


def published(api, premium, **fields):
    """Publish a flat fit as `MODEL`."""
    return ok(api.put(MODEL, json={"fit": flat_fit(api, premium), **fields}))


def begin(api, replicates):
    """Start a study, and return its URL once it is computing."""
    url = api.post("/v1/fits/simulation?wait=0", json=study(replicates)).headers["location"]
    eventually(lambda: ok(api.get(url))["status"] == "running", "the fit runs")
    return url


def total(api, name, **labels):
    """Return the sum of a metric's series that have these labels."""
    families = text_string_to_metric_families(api.get("/metrics").text)
    samples = [sample for family in families for sample in family.samples if sample.name == name]
    return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


def premiums(api, owner, **options):
    return [quote["premium"] for quote in ok(api.post(f"{owner}/quotes", json=STATES, **options))["quotes"]]


def upload(api, content, **options):
    return ok(api.post("/v1/datasets", content=content, **options), 201)["id"]
