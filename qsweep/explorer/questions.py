"""What the page asks."""

import math
from typing import Self

from pydantic import BaseModel, Field, FiniteFloat, model_validator

MOST_POINTS = 40_000
Value = int | FiniteFloat | str


class Wishes(BaseModel):
    """As the same keys of `optimize`."""

    minimize: list[str] = []
    maximize: list[str] = []
    subject_to: list[str] = []

    @property
    def has_objective(self) -> bool:
        return bool(self.minimize or self.maximize)

    @property
    def wanted(self) -> dict[str, list[str]]:
        """Limits may be asked about without a goal, so a constant stands in for that."""
        return self.model_dump() | ({} if self.has_objective else {"minimize": ["0"]})


class Question(BaseModel):
    """The metrics at every combination of the values of `axes`. The others are as in `values`."""

    study: str = ""
    approximate: bool = False
    values: dict[str, Value] = {}
    axes: dict[str, list[Value]] = Field({}, max_length=2)
    metrics: list[str] = []
    goals: Wishes | None = None
    # To compare dispatchers: one of them, and the policy that it is to have.
    dispatcher: str | None = None
    policy: str | None = None
    # What is foreseen to take longer is not solved, so that the page can ask for it in pieces.
    seconds: FiniteFloat = 45
    # A later question of the same asker replaces this one.
    asker: str = Field("", max_length=100)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 0 < math.prod(map(len, self.axes.values())) <= MOST_POINTS:
            raise ValueError(f"the axes have to span from 1 to {MOST_POINTS:,} points")
        return self
