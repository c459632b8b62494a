"""Rating plans: fits and decisions, turned into the price that is charged."""

from app.kinds.declarations import Listing, Report
from app.kinds.kind import Kind
from app.kinds.plan import replies
from app.kinds.plan.examples import examples
from app.kinds.plan.fitting import estimate, plan_diagnostics
from app.kinds.plan.quotes import quoter
from app.kinds.plan.replies import PlanParameters
from app.kinds.plan.request import PlanRequest
from app.kinds.plan.tables import premiums
from app.kinds.results import Result
from app.problems import figure, quoted


def finding(request: PlanRequest, result: Result[PlanParameters]) -> str:
    parameters, count = result.parameters, len(request.all_steps())
    if parameters.total is None:
        return f"The plan has {count} step{'s' * (count > 1)}. With a book, it would show totals and changes."
    sentences = [f"The book comes to {figure(parameters.total)}, or {figure(parameters.average_premium or 0)} a unit."]
    if (change := parameters.change) is not None:
        moves = f"{'fall' if change < 0 else 'rise'} by {abs(change):.2%}" if round(change, 4) else "stay the same"
        sentences.append(f"Current premiums {moves} in all.")
    if request.balance:
        sentences.append(f"That takes a factor of {figure(parameters.balance_factor or 0)}")
        sentences.append(f"in {quoted(request.balance.step)}.")
    if parameters.held_share is not None:
        sentences.append(f"Limits hold {parameters.held_share:.1%} of the book.")
    return " ".join(sentences)


def reference(request: PlanRequest) -> str:
    solved = " The balancing factor is found by Brent's method, with all later steps applied." * bool(request.balance)
    return "Rounding is that of decimals, with halves up." + solved


KIND = Kind(
    name="plan",
    summary="A rating plan: from fits and decisions to a price",
    description="Applies steps in order to a premium that starts at 1: stored fits, tables of factors, trend, "
    "loadings, limits on change, minimums and rounding. With a book it shows who pays more and who is held by a "
    "limit, and `balance` reaches a target after all limits. Each quote holds its breakdown.",
    task="Tariffs",
    request=PlanRequest,
    parameters=PlanParameters,
    diagnostics=replies.PlanDiagnostics,
    tables={
        "steps": replies.StepTotal,
        "rating_table": replies.RatingFactor,
        "changes": replies.ChangeBand,
        "levels": replies.LevelChange,
        "limits": replies.LimitEffect,
        "held": replies.PricedRow,
        "premiums": replies.PricedRow,
    },
    estimate=estimate,
    examples=examples,
    reference=reference,
    finding=finding,
    quote=replies.PlanQuote,
    quoter=quoter,
    quote_columns=lambda request, result: plan_diagnostics(result).columns,
    optional_columns=lambda request, result: plan_diagnostics(result).optional_columns,
    weight=lambda request: request.weight,
    instead="Use one of the fits in its steps.",
    derived_tables={"premiums": premiums},
    report=Report(
        title="A rating plan",
        plots=["plan.waterfall", "plan.spread", "plan.levels", "plan.held", "plan.factors"],
        headlines=["total", "change"],
        listings={
            "steps": Listing(largest=(), most_rows=200),
            "rating_table": Listing(largest=(), most_rows=135, mixed_units=True),
            "levels": Listing(largest=(), most_rows=135),
            "held": Listing(largest=(), most_rows=20),
        },
    ),
)
