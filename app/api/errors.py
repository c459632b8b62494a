"""FastAPI's own complaints as problems."""

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.routing import Match

from app.api.replies import problem_reply
from app.kinds.validation import invalid_request
from app.problems import ProblemError, quoted


def handle_errors(app: FastAPI) -> None:
    """A `ProblemError` needs no handler: it travels up to the gate."""

    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> Response:
        body = request.scope["route"].body_field
        model = body.field_info.annotation if body else None
        known = isinstance(model, type) and issubclass(model, BaseModel)
        errors = [{**each, "loc": each["loc"][1:]} for each in error.errors()]  # without "body" or "query"
        return problem_reply(invalid_request(errors, model if known else None).as_dict())

    @app.exception_handler(HTTPException)
    async def unroutable(request: Request, error: HTTPException) -> Response:
        if error.status_code == 404:
            detail = f"There is no route {quoted(request.scope['path'])}. `/docs` lists them."
            return problem_reply(ProblemError(404, "not_found", detail).as_dict())
        if error.status_code == 405:
            routes = [route for route in app.routes if route.matches(request.scope)[0] != Match.NONE]
            allowed = ", ".join(sorted({method for route in routes for method in getattr(route, "methods", ["GET"])}))
            problem = ProblemError(405, "method_not_allowed", f"This route takes {allowed}.")
            return problem_reply(problem.as_dict(), {"Allow": allowed})
        return problem_reply(ProblemError(error.status_code, "invalid_request", error.detail).as_dict())
