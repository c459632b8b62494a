"""The report of a fit: one page with no scripts and no links to anything outside it."""

import json
import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from importlib.resources import files
from itertools import groupby
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined, Template
from markupsafe import Markup, escape
from pydantic import BaseModel

from app.kinds.kind import Fit
from app.reports import sections
from app.reports.advice import advice
from app.reports.chart import Figure
from app.reports.formatting import shortened, text
from app.reports.plots import find_plot

_log = logging.getLogger(__name__)
_MOST_MESSAGES, _LONGEST_REQUEST = 20, 100_000


@dataclass(frozen=True)
class Provenance:
    """What identifies a fit and its data, beside the request."""

    fit_id: str | None
    name: str | None
    created_at: datetime
    version: str
    data_hashes: Mapping[str, str]  # by the table's name or id


def render_report(fit: Fit, provenance: Provenance) -> str:
    figures, is_complete = _figures(fit)
    return _template().render(
        kind=fit.kind,
        provenance=provenance,
        title=text(provenance.name or fit.request.name or fit.kind.report.title or fit.kind.summary),
        finding=shortened(fit.kind.finding(fit.request, fit.result), 3000),
        converged=fit.result.diagnostics.converged,
        warnings=_warnings(fit),
        figures=figures,
        is_complete=is_complete,
        parameters=sections.parameters(fit),
        remark=fit.kind.report.remark(fit.request, fit.result),
        diagnostics=sections.diagnostics(fit),
        listings=sections.listings(fit),
        reference=fit.kind.reference(fit.request),
        request=_request(fit),
    )


@cache
def _template() -> Template:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters["prose"] = _prose
    folder = files("app.reports")
    style = Markup((folder / "style.css").read_text("utf-8"))
    return environment.from_string((folder / "page.html").read_text("utf-8"), {"style": style})


def _prose(sentence: str) -> Markup:
    """Set `field` names as code, except within quotation marks, where users' labels stand."""
    parts = re.split(r'("[^"]*")|`([a-z_.]+(?:[=:] ?[\w.-]+)?)`', text(sentence))
    return Markup("").join(
        Markup("<code>{}</code>").format(part) if at % 3 == 2 else escape(part) for at, part in enumerate(parts) if part
    )


def _figures(fit: Fit) -> tuple[list[Figure], bool]:
    """Return the kind's plots, and whether all could be drawn. The numbers are worth showing without one."""
    figures: list[Figure] = []
    is_complete = True
    for plot in fit.kind.report.plots:
        try:
            with np.errstate(all="ignore"):
                figures += find_plot(plot)(fit)
        except Exception as error:
            # The error's own message may quote the portfolio, which must not reach the log.
            _log.error("The plot %s of a %s fit failed with %s", plot, fit.kind.name, type(error).__name__)
            is_complete = False
    return figures, is_complete


def _warnings(fit: Fit) -> list[dict[str, Any]]:
    grouped = []
    for code, found in groupby(fit.result.warnings, key=lambda notice: notice.code):
        notices = list(found)
        messages = [shortened(notice.message, 2000) for notice in notices[:_MOST_MESSAGES]]
        messages += [f"And {len(notices) - _MOST_MESSAGES:,} more."] * (len(notices) > _MOST_MESSAGES)
        grouped.append({"code": code, "messages": messages, "advice": advice(notices[0])})
    return grouped


def _request(fit: Fit) -> str:
    """Return the request as JSON with a line for each field, without those that are null by default."""
    fields = _without_unset(fit.request.settings(), fit.request)
    lines = ",\n".join(f'  "{name}": {json.dumps(value, ensure_ascii=False)}' for name, value in fields.items())
    if len(lines) > _LONGEST_REQUEST:
        return f"{{\n{lines[:_LONGEST_REQUEST]}\n… The stored fit has the whole request."
    return f"{{\n{lines}\n}}"


def _without_unset(given: Any, model: Any) -> Any:
    if not isinstance(model, BaseModel):
        return given
    unset = {name for name, field in type(model).model_fields.items() if field.default is None}
    kept = {name: value for name, value in given.items() if value is not None or name not in unset}
    return {name: _without_unset(value, getattr(model, name, None)) for name, value in kept.items()}
