"""The type through which the engine reads its tables, and the decorator of its functions.

`Sim` is one pointer, to the addresses of the tables. `sim.queues[q].jobs` reads a field as C would:
without a bounds check or a count of references, and at no cost to pass from function to function.
"""

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numba
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    overload,
    register_model,
)

from qsweep.solvers.simulation.layout import TABLES, TOTALS

_ALL = TABLES | TOTALS
_WORD = ir.IntType(64)
Function = TypeVar("Function", bound=Callable[..., Any])


class _Address(types.Type):
    def __init__(self, name: str, row: Any = None) -> None:
        super().__init__(name)
        self.row = row


class _Tables(_Address):
    pass


if TYPE_CHECKING:
    Sim = Any
else:
    Sim = _Tables("Sim")


def compiled(function: Function) -> Function:
    """`build` compiles it, for the types in its annotations."""
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", **options)(function)  # type: ignore[call-overload]


@register_model(_Address)
@register_model(_Tables)
class _AddressModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


def _type_of(name: str) -> Any:
    row = numba.from_dtype(_ALL[name])
    if name == "state":
        return row
    return _Address(f"rows of {name}", row) if _ALL[name].names else types.CPointer(row)


@infer_getattr
class _TableNames(AttributeTemplate):
    key = _Tables

    def generic_resolve(self, _: Any, name: str) -> Any:
        return _type_of(name) if name in _ALL else None


@lower_getattr_generic(_Tables)
def _table(context: Any, builder: Any, _: Any, sim: Any, name: str) -> Any:
    address = builder.load(builder.gep(sim, [_WORD(list(_ALL).index(name))]))
    # The host moves a table only between two calls.
    address.set_metadata("invariant.load", builder.module.add_metadata([]))
    return builder.inttoptr(address, context.get_value_type(_type_of(name)))


@intrinsic
def _row(_: Any, rows: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = builder.mul(arguments[1], _WORD(rows.row.size // 8))
        return builder.bitcast(builder.gep(arguments[0], [words]), context.get_value_type(rows.row))

    return rows.row(rows, types.int64), generate


@overload(operator.getitem, jit_options={"_nrt": False})
def _get_row(rows: Any, index: Any) -> Any:
    def get(rows: Any, index: Any) -> Any:
        return _row(rows, index)

    return get if isinstance(rows, _Address) else None


@intrinsic
def bits_of(_: Any, number: Any) -> Any:
    """The bits of a float."""
    return types.int64(types.float64), lambda _, builder, __, given: builder.bitcast(
        given[0], _WORD
    )


@intrinsic
def call_host(_: Any, address: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function = ir.FunctionType(_WORD, [_WORD, _WORD]).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], function), arguments[1:])

    return types.int64(types.int64, types.int64, types.int64), generate
