"""Dannenburg's error in the interaction variance, by how the heavy cells of the crossed study are laid out."""

import numpy as np

from app.estimators.studies.crossed import CrossedDesign, CrossedStudy
from app.estimators.studies.noise import ErrorLaw
from app.estimators.studies.runner import Job

LAYOUTS = 5


def interaction_errors(columns: int, replicates: int, seed: int) -> list[float]:
    """Return the mean squared error for several layouts that confine the heavy cells to this many columns."""
    design, errors = CrossedDesign(), []
    for layout in range(LAYOUTS):
        random = np.random.default_rng([seed, columns, layout])
        study = CrossedStudy(design, ErrorLaw(), ["dannenburg"], random)
        weights = np.sort(study.weights[:: design.periods])[::-1]
        heavy = int((weights == weights[0]).sum())
        allowed = np.flatnonzero(np.arange(len(weights)) % design.levels[1] < columns)
        chosen = random.choice(allowed, heavy, replace=False)
        others = random.permutation(np.setdiff1d(np.arange(len(weights)), chosen))
        study.weights = np.repeat(weights[np.argsort(np.r_[chosen, others])], design.periods)
        squares = Job(study, ["dannenburg"], seed + layout)(range(replicates)).squares
        errors.append(float(squares[:, 0, list(study.truth).index("interaction_variance")].mean()))
    return errors
