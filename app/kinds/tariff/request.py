"""The request for a tariff."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.kinds.glm.request import FullCredibility
from app.kinds.requests import Column, Scalar, Strict, TableRequest
from app.kinds.shared.design import Categorical
from app.problems import quoted
from app.tabular.names import fold

MOST_FOLDS = 20
MOST_ORDERED = 200  # bands, ordered levels or periods


class TariffFactor(Strict):
    column: Column
    breaks: Annotated[list[float], Field(min_length=1, max_length=MOST_ORDERED)] | None = Field(
        None, description="Rate a number in bands, each from its break on, in place of a curve."
    )
    order: Annotated[list[Scalar], Field(min_length=2, max_length=MOST_ORDERED)] | None = Field(
        None, description="All the levels, in order. Each then borrows from its neighbours."
    )
    monotone: Literal["increasing", "decreasing"] | None = Field(
        None, description="The premium may not fall, or may not rise, along a curve, bands or ordered levels."
    )
    within: Column | None = Field(None, description="A parent column, towards whose level each of these is drawn.")
    base: Scalar | None = Field(
        None, description="The value whose relativity is 1. By default the largest level, or a curve's middle knot."
    )
    fixed: dict[str, Annotated[float, Field(ge=1e-6, le=1e6)]] | None = Field(
        None,
        description="Relativities to use as given, by level, or for bands by any number in the band. Other levels and "
        "factors adapt to them.",
    )

    @model_validator(mode="after")
    def _options_agree(self) -> Self:
        name = f"Factor {quoted(self.column)}"
        if self.breaks and any(later <= earlier for earlier, later in pairwise(self.breaks)):
            raise ValueError(f"{name} needs `breaks` that increase.")
        if self.breaks and self.order:
            raise ValueError(f"{name} has `breaks`, for a number, and `order`, for levels. Leave out one of the two.")
        if self.fixed and self.monotone:
            raise ValueError(f"{name} has both `fixed` and `monotone`. Leave out one of the two.")
        if self.within and (self.breaks or self.order or self.monotone or self.fixed or self.base is not None):
            raise ValueError(f"{name} is rated against its parent, so `within` takes no other option beside it.")
        return self


class TariffLocation(Strict):
    area: Column = Field(description="The column of areas, such as postcodes.")
    latitude: Column = Field(description="In degrees, or the northing of a flat grid.")
    longitude: Column = Field(description="In degrees, or the easting of that grid.")


class TariffValidation(Strict):
    folds: Annotated[int, Field(ge=2, le=MOST_FOLDS)] | None = Field(
        None, description="Predict each of this many random parts from the others."
    )
    share: Annotated[float, Field(gt=0, lt=1)] | None = Field(None, description="Hold out this share, at random.")
    column: Column | None = Field(
        None,
        description="A column of two values, where true, 1, yes, test, holdout or validation marks the rows to hold "
        "out. With other values, each is a fold.",
    )
    seed: int = Field(0, ge=0, lt=2**63)

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if [self.folds, self.share, self.column].count(None) != 2:
            raise ValueError("Give exactly one of `folds`, `share` and `column`.")
        return self


class TariffComplement(Strict):
    fit: str = Field(max_length=500, description="The id of a fit or plan whose premiums are the current rates.")


class TariffRequest(TableRequest):
    claims: Column | None = Field(None, description="The column of claim counts. Alone, it gives a frequency.")
    amount: Column | None = Field(
        None, description="The column of each row's total amount. With `claims`: frequency × severity. Alone: Tweedie."
    )
    exposure: Column | None = Field(None, description="The column of exposures. Without it, all are 1.")
    factors: list[Column | TariffFactor] = Field(
        [], max_length=100, description="Text is levels and a number is a curve. An object adds options."
    )
    categorical: Categorical = []  # noqa: RUF012
    location: TariffLocation | None = Field(None, description="Areas on a map. A thin one borrows from those near it.")
    interactions: (
        Literal["auto", "none"]
        | Annotated[list[Annotated[list[Column], Field(min_length=2, max_length=2)]], Field(max_length=30)]
    ) = Field("auto", description="Search the pairs of factors, fit none, or fit these pairs.")
    expected: Column | TariffComplement | None = Field(
        None, description="Current rates per unit of exposure, as a column or a fit: the complement of credibility."
    )
    entity: Column | None = Field(None, description="The column of policyholders, whose own claims modify the tariff.")
    period: Column | None = Field(
        None, description="The column of periods. Each gets a level, and an entity's old periods count for less."
    )
    large_claims: Annotated[float, Field(gt=0)] | None = Field(
        None, description="A cap on each row's average claim. The excess comes back as an even load."
    )
    power: Annotated[float, Field(ge=1.01, le=1.99)] | None = Field(
        None, description="The Tweedie power of a pure premium. Without it, the power is estimated."
    )
    validation: TariffValidation | None = Field(None, description="Also score the method on rows that it did not see.")
    full_credibility: FullCredibility = Field(
        FullCredibility(), description="The standard: within ±`tolerance` of the truth with this `probability`."
    )

    @property
    def all_factors(self) -> list[TariffFactor]:
        """The factors as objects, and then any parent that is not among them."""
        factors = [TariffFactor(column=each) if isinstance(each, str) else each for each in self.factors]
        named = {fold(factor.column) for factor in factors}
        parents = {fold(each.within): each.within for each in factors if each.within and fold(each.within) not in named}
        return [*factors, *(TariffFactor(column=parent) for parent in parents.values())]

    @property
    def expected_column(self) -> str | None:
        return self.expected if isinstance(self.expected, str) else None

    def fits_used(self) -> list[str]:
        return [self.expected.fit] if isinstance(self.expected, TariffComplement) else []

    @model_validator(mode="after")
    def _options_agree(self) -> Self:
        if not (self.claims or self.amount):
            raise ValueError("Give `claims` (a column of counts), `amount` (a column of amounts) or both.")
        if self.large_claims and not self.amount:
            raise ValueError("`large_claims` caps amounts. Give `amount`, or leave it out.")
        if self.power and not (self.amount and (self.expected or not self.claims)):
            raise ValueError("`power` is for a pure premium: `amount` without `claims`, or with `expected`.")
        return self
