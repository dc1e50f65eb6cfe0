"""The type through which the engine reads its tables, and the decorator of its functions.

`Sim` is one pointer, to the addresses of the tables. `sim.queues[q].jobs` reads a field as C would:
without a bounds check or a count of references, and at no cost to pass from function to function.
"""

import dis
import operator
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numba
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)

from qsweep.solvers.simulation.layout import BASIC, FULL_VARIABLE, PLAIN, TABLES, TOTALS

_ALL = TABLES | TOTALS
# Whether this is the engine with waiting, pools, batches and clients. Numba drops the branches that
# a constant rules out, so other models pay for those neither in compiling nor in running.
FULL = bool(os.environ.get(FULL_VARIABLE))
APART: list[Any] = []
FULL_ONLY: list[Any] = []
# The fields that some function sets. The others stay as they are for a whole call.
_WRITTEN = set[str]()
_BIT, _WORD = ir.IntType(1), ir.IntType(64)
# The constant that `build` defines for each form of the engine.
IS_PLAIN = "is_plain"
Function = TypeVar("Function", bound=Callable[..., Any])


class _Address(types.Type):
    def __init__(self, table: str = "") -> None:
        super().__init__(f"{type(self).__name__}({table})")
        self.table = table


class _Tables(_Address):
    pass


class _Table(_Address):
    pass


class _Row(_Address):
    pass


if TYPE_CHECKING:
    Sim = Any
else:
    Sim = _Tables()


def compiled(function: Function) -> Function:
    """`build` compiles it, for the types in its annotations."""
    _WRITTEN.update(
        each.argval for each in dis.get_instructions(function) if each.opname == "STORE_ATTR"
    )
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", **options)(function)


def apart(function: Function) -> Function:
    """As `compiled`, for what is long or seldom needed. All else is inlined into the loop."""
    APART.append(found := compiled(function))
    return found


def full_only(function: Function) -> Function:
    """As `compiled`, for what is called only under `if FULL`."""
    FULL_ONLY.append(found := compiled(function))
    return found


@register_model(_Row)
@register_model(_Table)
@register_model(_Tables)
class _AddressModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@infer_getattr
class _TableNames(AttributeTemplate):
    key = _Tables

    def generic_resolve(self, _: Any, name: str) -> Any:
        return (_Row if name == "state" else _Table)(name) if name in _ALL else None


@infer_getattr
class _FieldNames(AttributeTemplate):
    key = _Row

    def generic_resolve(self, row: _Row, name: str) -> Any:
        return types.int64 if _ALL[row.table][name].kind == "i" else types.float64


def _entry(rows: _Table) -> Any:
    return _Row(rows.table) if _ALL[rows.table].names else numba.from_dtype(_ALL[rows.table])


@type_callable(operator.getitem)
def _type_getting(_: Any) -> Any:
    return lambda rows, index: _entry(rows) if isinstance(rows, _Table) else None


@type_callable(operator.setitem)
def _type_setting(_: Any) -> Any:
    def typer(rows: Any, index: Any, value: Any) -> Any:
        return types.void(rows, index, _entry(rows)) if isinstance(rows, _Table) else None

    return typer


def _access(
    context: Any, builder: Any, address: Any, table: str, field: str, value: Any = None
) -> Any:
    """A load, or with a `value` a store. The optimiser is told that no two fields overlap."""
    kind, offset = fields[field][:2] if (fields := _ALL[table].fields) else (_ALL[table], 0)
    scalar, note = context.get_value_type(numba.from_dtype(kind)), builder.module.add_metadata
    start = builder.bitcast(address, ir.IntType(8).as_pointer())
    address = builder.bitcast(builder.gep(start, [_WORD(offset)]), scalar.as_pointer())
    is_narrow = kind.itemsize < 8
    if value is None:
        access = builder.load(address)
    else:
        access = builder.store(builder.trunc(value, scalar) if is_narrow else value, address)
    name = note([f"{table}.{field}", note(["tables"]), _WORD(0)])
    access.set_metadata("tbaa", note([name, name, _WORD(0)]))
    if field and field not in _WRITTEN:
        access.set_metadata("invariant.load", note([]))
    return builder.sext(access, _WORD) if is_narrow and value is None else access


@lower_getattr_generic(_Tables)
def _get_table(_: Any, builder: Any, __: Any, sim: Any, name: str) -> Any:
    address = builder.load(builder.gep(sim, [_WORD(list(_ALL).index(name))]))
    # The host moves a table only between two calls.
    address.set_metadata("invariant.load", builder.module.add_metadata([]))
    return builder.inttoptr(address, _WORD.as_pointer())


@lower_getattr_generic(_Row)
def _get_field(context: Any, builder: Any, row: _Row, address: Any, name: str) -> Any:
    if not FULL and name in BASIC.get(row.table, ()):
        return _WORD(BASIC[row.table][name])
    found = _access(context, builder, address, row.table, name)
    if FULL or name not in PLAIN.get(row.table, ()):
        return found
    flag = builder.module.globals.get(IS_PLAIN) or ir.GlobalVariable(builder.module, _BIT, IS_PLAIN)
    return builder.select(builder.load(flag), _WORD(PLAIN[row.table][name]), found)


@lower_setattr_generic(_Row)
def _set_field(context: Any, builder: Any, signature: Any, given: Any, name: str) -> None:
    _access(context, builder, given[0], signature.args[0].table, name, given[1])


@lower_builtin(operator.getitem, _Table, types.Integer)
@lower_builtin(operator.setitem, _Table, types.Integer, types.Any)
def _item(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    table, (rows, index, *value) = signature.args[0].table, given
    address = builder.gep(rows, [builder.mul(index, _WORD(_ALL[table].itemsize // 8))])
    if _ALL[table].names:
        return address
    access = _access(context, builder, address, table, "", *value)
    return context.get_dummy_value() if value else access


@intrinsic
def bits_of(_: Any, number: Any) -> Any:
    """The bits of a float."""
    return types.int64(types.float64), lambda _, builder, __, given: builder.bitcast(
        given[0], _WORD
    )


@intrinsic
def float_of(_: Any, bits: Any) -> Any:
    double = ir.DoubleType()
    return types.float64(types.int64), lambda _, builder, __, given: builder.bitcast(
        given[0], double
    )


@intrinsic
def call_host(_: Any, address: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function = ir.FunctionType(_WORD, [_WORD, _WORD]).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], function), arguments[1:])

    return types.int64(types.int64, types.int64, types.int64), generate
