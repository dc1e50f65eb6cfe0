"""The kinds of value that a study holds, and the base class that words their errors."""

import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from qsweep.model.errors import StudyError, unknown


def number(value: Any) -> int | float | str:
    """A number or the text of an expression. NumPy scalars become plain ones."""
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise StudyError(f"give a number or an expression in quotes, not {_shown(value)}")
    if isinstance(value, int | np.integer) and abs(int(value)) < 2**63:
        return int(value)
    if (isinstance(value, int) and value.bit_length() > 1000) or not np.isfinite(float(value)):
        raise StudyError(f"give a finite number, not {_shown(value)}")
    return float(value)


def within(key: object, check: Callable[[Any], Any], value: Any) -> Any:
    try:
        return check(value)
    except StudyError as error:
        raise StudyError(error.problem, str(key)) from None


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or np.ndim(value) == 1


def number_list(values: Any) -> list[int | float | str]:
    if len(values) == 0:
        raise StudyError("the list is empty; give at least one value")
    if isinstance(values, np.ndarray) and values.dtype == float and np.isfinite(values).all():
        return values.tolist()
    return [within(index, number, value) for index, value in enumerate(values)]


def _by_class(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(name): within(name, number, entry) for name, entry in value.items()}
    return number(value)


Number = Annotated[int | float | str, BeforeValidator(number)]
NumberByClass = Annotated[Number | dict[str, Number], BeforeValidator(_by_class)]
NumberOrList = Annotated[
    Number | list[Number],
    BeforeValidator(lambda value: number_list(value) if is_list(value) else number(value)),
]


class Table(BaseModel):
    """A table of a study. It cannot be changed, and bad input raises `StudyError`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    def __init__(self, /, **fields: Any) -> None:
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise _reworded(error) from None

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, fields: Any) -> Any:
        if not isinstance(fields, Mapping):
            return fields
        for key in fields:
            if key not in cls.model_fields:
                raise unknown("key", key, cls.model_fields, str(key))
        # None means "not given", so that a dumped study reads back.
        return {key: value for key, value in fields.items() if value is not None}

    def _one_of(self, *keys: str, required: bool = True) -> None:
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) > 1:
            raise StudyError(f"{' and '.join(given)} exclude each other; keep one")
        if required and not given:
            raise StudyError(f"give one of {', '.join(keys)}")


def _reworded(error: ValidationError) -> StudyError:
    first = error.errors()[0]
    path = [str(part) for part in first["loc"]]
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, StudyError):
        return StudyError(cause.problem, ".".join(filter(None, [*path, cause.key])))
    if first["type"] == "missing":
        problem = "this key is missing; add it"
    elif first["type"] in ("dict_type", "model_type"):
        problem = f"give a table of keys and values, not {_shown(first['input'])}"
    else:
        problem = f"{first['msg'][0].lower()}{first['msg'][1:]}, not {_shown(first['input'])}"
    return StudyError(problem, ".".join(path))


def _shown(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 40 else text[:37] + "..."
