"""What a Bühlmann–Straub fit says of its cap on large losses."""

from collections.abc import Iterator

from app.estimators.classical.large_losses import Capping, shift_between_sizes
from app.estimators.groups import Groups
from app.kinds.buhlmann_straub.schema import BuhlmannStraubRequest
from app.kinds.shared.rating import Portfolio
from app.problems import Notice, figure


def capping_notices(
    request: BuhlmannStraubRequest, portfolio: Portfolio, entities: Groups, capping: Capping
) -> Iterator[Notice]:
    if request.large_losses is None:
        return
    if capping.cap is None:
        yield Notice("nothing_capped", "The data show no gain from any cap, so none is applied.")
        return
    cap, load = figure(capping.cap), figure(capping.load)
    rows = "1 row was" if capping.rows == 1 else f"{capping.rows:,} rows were"
    if capping.rows == 0:
        yield Notice(
            "nothing_capped", f"No ratio exceeds the cap of {cap}. It applies per unit of weight, not to amounts."
        )
    elif capping.by_entity is not None:
        yield Notice(
            "losses_capped",
            f"{rows} capped, at {cap} for a row of average weight and higher for a lighter one. The excess is spread "
            f"among entities of like size, and adds {load} on average.",
        )
    else:
        yield Notice("losses_capped", f"{rows} capped at {cap}. The excess adds {load} to every entity.")
        if shift := shift_between_sizes(entities, portfolio.values, portfolio.weights, portfolio.volumes, capping.cap):
            yield Notice(
                "cap_shifts_premium",
                f"The cap cuts light rows most. It takes {shift.share:.0%} of the losses of the {shift.entities:,} "
                f"entities whose rows weigh up to {figure(shift.size)} on average, and charges that to the "
                'heavier ones. Use `"large_losses": "estimate"`, or cap single claims before adding them up.',
            )
