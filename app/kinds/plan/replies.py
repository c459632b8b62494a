"""The result of a rating plan, and its quotes."""

from typing import Literal

from pydantic import Field

from app.kinds.results import Diagnostics, Reply


class PlanParameters(Reply):
    balance_factor: float | None = Field(None, description="The factor that was solved for. Null without `balance`.")
    total: float | None = Field(None, description="The book's premiums times its weights. Null without a book.")
    current_total: float | None = Field(None, description="The same at current premiums, over the rows that have one.")
    renewal_total: float | None = Field(None, description="The part of `total` that comes from those rows.")
    change: float | None = Field(None, description="From `current_total` to `renewal_total`: 0.03 is a rise of 3%.")
    average_premium: float | None = Field(None, description="For each unit of weight.")
    held_share: float | None = Field(
        None, description="The share of the weight that a limit, minimum or maximum holds."
    )


class PlanDiagnostics(Diagnostics):
    columns: list[str] = Field(description="Those that every quote needs.")
    optional_columns: list[str] = Field(description="Those that change a quote where a row has them.")
    nesting: int = Field(description="The most sums and plans that a step stands in.")


class QuotedStep(Reply):
    name: str
    premium: float = Field(description="After this step.")
    sum: list[list["QuotedStep"]] | None = Field(None, description="For a sum: the steps of each cover.")


class PlanQuote(Reply):
    premium: float = Field(description="The price.")
    steps: list[QuotedStep]
    outside_data: list[str] = Field(description="The columns whose value lies outside the data of any of the fits.")
    known_entity: bool | None = Field(description="Whether every fit knows the risk. Null if none of them says.")


class StepTotal(Reply):
    step: str
    action: str = Field(description="What it does, in words.")
    within: str | None = Field(description="The sum that it stands in.")
    cover: int | None = Field(description="Its list within that sum, from 1.")
    average_premium: float | None = Field(description="After this step. Null without a book.")
    total: float | None
    change: float | None = Field(description="Of the total, from before this step.")


class RatingFactor(Reply):
    step: str
    factor: str
    level: str | None
    relativity: float


class ChangeBand(Reply):
    lower: float | None = Field(description="Null for no bound. A change on a bound is in the band nearer to 0.")
    upper: float | None
    rows: int
    weight_share: float = Field(description="Of the weight that has a current premium.")
    held_share: float = Field(description="The part of `weight_share` that a limit, minimum or maximum holds.")
    current_total: float
    total: float


class LevelChange(Reply):
    column: str
    level: str
    rows: int
    weight: float
    average_premium: float | None
    average_current: float | None = Field(description="Over the level's rows that have a current premium.")
    change: float | None = Field(description="Over those rows.")
    held_share: float | None = Field(description="Of the level's weight.")


class LimitEffect(Reply):
    step: str
    direction: Literal["raised", "lowered"]
    rows: int
    weight_share: float
    amount: float = Field(description="What it adds to the total at that step.")


class PricedRow(Reply):
    row: int = Field(description="In the book, from 1.")
    values: dict[str, str | None] | None = Field(None, description="Its columns.")
    weight: float
    current: float | None
    unlimited: float | None = Field(description="Its price if no limit, minimum or maximum applied.")
    premium: float
    change: float | None
    held_by: str | None = Field(description="The last limit, minimum or maximum that moved its premium.")
