"""One route for each kind of fit, made from the kind's declaration."""

import json
from typing import Annotated, Any

from fastapi import Body, Response

from app.api.replies import json_reply, problem_reply
from app.api.routes.fits import with_links
from app.api.routing import Admitted, IdempotencyKey, Wait, guarded_router
from app.api.schemas import fit_model
from app.jobs.submission import Submission
from app.kinds.kind import Kind
from app.kinds.registry import KIND_NAMES, all_kinds
from app.problems import ProblemError, listed, quoted
from app.store.fits import UNFINISHED
from app.store.rows import LATEST

router = guarded_router("analyst", prefix="/v1/fits")


def _for_an_upload(kind: Kind[Any, Any]) -> str:
    """The examples carry hundreds of lines of data, so the description shows one without."""
    fields = dict(next(iter(kind.named_examples.values())).request)
    if fields.pop("data", None) is None:
        return ""
    request = json.dumps({"dataset": LATEST, **fields})
    return f"\n\nFor a table that you have uploaded, replace the example by this, with your columns:\n\n`{request}`"


def _add_route(kind: Kind[Any, Any]) -> None:
    examples: Any = {
        name: {"summary": each.summary, "value": each.request} for name, each in kind.named_examples.items()
    }

    async def fit(caller: Admitted, request: Any, wait: Wait = 30, key: IdempotencyKey = None) -> Response:
        submission = Submission(caller.workspace, caller.name, kind.name, request, key, caller.confirm)
        record = await caller.wait_for(await caller.service.submit(submission), wait)
        headers = {"Location": f"/v1/fits/{record['id']}"}
        if record["status"] == "failed":
            return problem_reply({**record["error"], "fit": record["id"]}, headers)
        linked = with_links(record, caller.service.settings.path_prefix)
        return json_reply(linked, 202 if record["status"] in UNFINISHED else 201, headers)

    fit.__annotations__["request"] = Annotated[kind.request, Body(openapi_examples=examples)]
    router.post(
        f"/{kind.name}",
        name=f"fit_{kind.name.replace('-', '_')}",
        tags=[kind.task],
        summary=kind.summary,
        description=kind.description + _for_an_upload(kind),
        status_code=201,
        response_model=fit_model(kind.name),
        response_description="The finished fit.",
        responses={202: {"model": fit_model(kind.name), "description": "Still pending when `wait` was over."}},
    )(fit)


for _kind in all_kinds():
    _add_route(_kind)


@router.post("/{kind}", include_in_schema=False)
async def fit_unknown_kind(kind: str, wait: Wait = 0) -> None:
    raise ProblemError(404, "not_found", f"There is no kind {quoted(kind)}. The kinds are {listed(KIND_NAMES)}.")
