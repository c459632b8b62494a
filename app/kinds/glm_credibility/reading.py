"""A request's rows and given parameters as arrays."""

from dataclasses import replace

import numpy as np

from app.estimators.arrays import Matrix, Vector
from app.estimators.glm.families import named_family
from app.estimators.glm.links import LINKS, Link
from app.estimators.glm.partial.structure import Known
from app.kinds.experience import Experience, ExperienceRequest, read_experience
from app.kinds.glm_credibility.schema import GlmCredibilityKnown, GlmCredibilityRequest
from app.kinds.kind import Context
from app.kinds.shared.families import require_range
from app.kinds.shared.given import checked_coefficients, checked_covariance
from app.problems import InputError, figure, quoted


def read_rows(request: GlmCredibilityRequest, context: Context) -> Experience:
    source = {"data": request.data, "dataset": request.dataset, "where": request.where}
    columns = {"total" if request.exposure else "value": request.response, "weight": request.exposure or request.weight}
    try:
        experience = read_experience(ExperienceRequest.model_construct(**source, **columns), context)  # type: ignore[arg-type]
    except InputError as error:
        renamed = {"value": "response", "total": "response", "weight": "exposure" if request.exposure else "weight"}
        error.faults = [replace(fault, field=renamed.get(str(fault.field), fault.field)) for fault in error.faults]
        raise
    if request.family != "normal":
        totals = experience.values * experience.weights if request.exposure else experience.values
        require_range(request, experience.table, named_family(request.family, request.power), totals, experience.values)
    _require_link_range(LINKS[request.link], experience, request.response)
    return experience


def _require_link_range(link: Link, experience: Experience, column: str) -> None:
    """Least squares allows single responses below 0, as normal errors need, but not their mean."""
    values = experience.values
    if link.for_probabilities and (outside := (values < 0) | (values > 1)).any():
        index, cure = np.argmax(outside), f"The {link.name} link is for shares between 0 and 1."
        raise experience.table.error(index, column, "response", f"a share of {figure(values[index])}", cure)
    mean = float(np.average(values, weights=experience.weights))
    if link.name != "identity" and (mean <= 0 or (link.for_probabilities and mean >= 1)):
        detail = f"The mean of {quoted(column)} is {figure(mean)}, which the {link.name} link cannot give."
        raise InputError(f"{detail} Use the identity link.", field="link", column=column)


def read_known(given: GlmCredibilityKnown, from_user: Matrix) -> Known:
    collective: Vector | None = None
    between: Matrix | None = None
    if given.collective_coefficients is not None:
        field = "known.collective_coefficients"
        collective = from_user @ checked_coefficients(given.collective_coefficients, len(from_user), field)
    if given.between_covariance is not None:
        matrix = checked_covariance(given.between_covariance, len(from_user), "known.between_covariance")
        between = from_user @ matrix @ from_user.T
    return Known(collective, between, given.within_variance)
