"""Matrices of lanes.

A table is a pointer and a shape, with no reference count and no bounds check. `table[i, j]` is an entry, and
`table[i]` is `table[i, 0]`.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global, signature
from numba.extending import lower_builtin, lower_getattr_generic, models, register_model

from unfolded_isac.compiled.lanes import WIDTH, Complex, Lane, LaneType, Real, call_llvm, intrinsic, join, parts, where
from unfolded_isac.compiled.linking import kernel

Table = Any  # how kernels annotate one

ALIGN = 4 * WIDTH  # bytes in the smallest entry, of which every table's address is a multiple
WORD = ir.IntType(64)
DATA, ROWS, COLUMNS, STRIDE = range(4)  # the members of a table, as LLVM has it


class TableType(types.Type):
    def __init__(self, entry: LaneType) -> None:
        self.entry, self.bits = entry, entry.bits
        self.parts = 2 if isinstance(entry, Complex) else 1
        self.entry_bytes = self.parts * WIDTH * entry.bits // 8
        super().__init__(f"Table[{entry}]")


@register_model(TableType)
class _TableModel(models.StructModel):
    def __init__(self, manager: Any, kind: TableType) -> None:
        sizes = [(name, types.int64) for name in ("rows", "columns", "stride")]
        super().__init__(manager, kind, [("data", types.voidptr), *sizes])


@infer_getattr
class _Shape(AttributeTemplate):
    key = TableType

    def generic_resolve(self, _: TableType, name: str) -> Any:  # type: ignore[override]
        return types.int64 if name in ("rows", "columns") else None


@lower_getattr_generic(TableType)
def _shape(_: Any, builder: Any, __: TableType, table: Any, name: str) -> Any:
    return builder.extract_value(table, ROWS if name == "rows" else COLUMNS)


def with_members(builder: Any, table: Any, members: dict[int, Any]) -> Any:
    """A table with some members replaced. Numba's struct proxies go through memory, which is much more to compile."""
    for index, value in members.items():
        table = builder.insert_value(table, value, index)
    return table


def new_table(context: Any, builder: Any, kind: TableType, address: Any, rows: Any, columns: Any) -> Any:
    members = {DATA: builder.inttoptr(address, cgutils.voidptr_t), ROWS: rows, COLUMNS: columns, STRIDE: columns}
    return with_members(builder, context.get_value_type(kind)(None), members)


def _vectors(builder: Any, kind: TableType, table: Any, index: list[Any]) -> list[Any]:
    """Pointers to the one or two vectors of an entry."""
    place = builder.mul(index[0], builder.extract_value(table, STRIDE))
    place = builder.add(place, index[1]) if len(index) > 1 else place
    data = builder.bitcast(builder.extract_value(table, DATA), kind.entry.vector.as_pointer())
    if kind.parts == 1:
        return [builder.gep(data, [place])]
    first = builder.gep(data, [builder.mul(place, WORD(2))])
    return [first, builder.gep(first, [WORD(1)])]


def _indexed(builder: Any, call: Any, values: Any) -> list[Any]:
    builder.function.attributes.add("optsize")  # loops over tables are short, and LLVM's unrolling only slows them
    index = cgutils.unpack_tuple(builder, values[1]) if isinstance(call.args[1], types.BaseTuple) else [values[1]]
    return _vectors(builder, call.args[0], values[0], index)


@infer_global(operator.getitem)
class _Get(AbstractTemplate):
    def generic(self, kinds: Any, _: Any) -> Any:
        return signature(kinds[0].entry, *kinds) if isinstance(kinds[0], TableType) else None


@infer_global(operator.setitem)
class _Set(AbstractTemplate):
    def generic(self, kinds: Any, _: Any) -> Any:
        table, _, value = kinds
        fits = isinstance(table, TableType) and (
            isinstance(value, types.Number) or value in (table.entry, Real(table.bits))
        )
        return signature(types.none, *kinds) if fits else None


@lower_builtin(operator.getitem, TableType, types.Any)
def _get(context: Any, builder: Any, call: Any, values: Any) -> Any:
    return join(builder, [builder.load(pointer, align=ALIGN) for pointer in _indexed(builder, call, values)])


@lower_builtin(operator.setitem, TableType, types.Any, types.Any)
def _set(context: Any, builder: Any, call: Any, values: Any) -> Any:
    entry = call.args[0].entry
    vectors = [*parts(context, builder, values[2], call.args[2], entry), entry.vector(None)]
    for vector, pointer in zip(vectors, _indexed(builder, call, values), strict=False):
        # The fence keeps LLVM from making a masked store of `x[i] = where(…, x[i])`, which AMD's cores are slow at.
        builder.store(call_llvm(builder, "arithmetic.fence", vector), pointer, align=ALIGN)
    return context.get_dummy_value()


def _scalar(table: TableType) -> Any:
    names = {(1, 32): "float32", (1, 64): "float64", (2, 32): "complex64", (2, 64): "complex128"}
    return getattr(types, names[table.parts, table.bits])


def _one_lane(builder: Any, table: TableType, values: Any) -> list[Any]:
    scalar = table.entry.vector.element.as_pointer()
    vectors = _vectors(builder, table, values[0], values[1:3])
    return [builder.gep(builder.bitcast(vector, scalar), [values[3]]) for vector in vectors]


@intrinsic
def get_lane(_: Any, table: TableType, row: Any, column: Any, lane: Any) -> Any:
    """One instance's scalar in an entry."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        loaded = [builder.load(pointer) for pointer in _one_lane(builder, table, values)]
        return loaded[0] if table.parts == 1 else cgutils.pack_struct(builder, loaded)

    return _scalar(table)(table, types.int64, types.int64, types.int64), lower


@intrinsic
def set_lane(_: Any, table: TableType, row: Any, column: Any, lane: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> None:
        scalars = [values[4]] if table.parts == 1 else cgutils.unpack_tuple(builder, values[4], 2)
        for scalar, pointer in zip(scalars, _one_lane(builder, table, values), strict=True):
            builder.store(scalar, pointer)

    return types.void(table, types.int64, types.int64, types.int64, _scalar(table)), lower


def _view(builder: Any, table: TableType, value: Any, corner: list[Any], rows: Any, columns: Any) -> Any:
    """None for `rows` or `columns` keeps the table's."""
    data = builder.bitcast(_vectors(builder, table, value, corner)[0], cgutils.voidptr_t)
    members = {DATA: data, ROWS: rows, COLUMNS: columns}
    return with_members(builder, value, {index: new for index, new in members.items() if new is not None})


@intrinsic
def block(_: Any, table: TableType, row: Any, rows: Any, column: Any, columns: Any) -> Any:
    """A view of `rows` × `columns` entries, from [row, column] on."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _view(builder, table, values[0], [values[1], values[3]], values[2], values[4])

    return table(table, *[types.int64] * 4), lower


@intrinsic
def part(_: Any, table: TableType, first: Any, stop: Any) -> Any:
    """A view of the rows from `first` to `stop`."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _view(builder, table, values[0], [values[1]], builder.sub(values[2], values[1]), None)

    return table(table, types.int64, types.int64), lower


@intrinsic
def columns(_: Any, table: TableType, first: Any, stop: Any) -> Any:
    """A view of the columns from `first` to `stop`."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _view(builder, table, values[0], [WORD(0), values[1]], None, builder.sub(values[2], values[1]))

    return table(table, types.int64, types.int64), lower


@intrinsic
def column(_: Any, table: TableType, index: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _view(builder, table, values[0], [WORD(0), values[1]], None, WORD(1))

    return table(table, types.int64), lower


@intrinsic
def reshaped(_: Any, table: TableType, rows: Any) -> Any:
    """The same entries in that many rows, of a table that has no gaps between its rows. `rows` must not be 0."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        entries = builder.mul(builder.extract_value(values[0], ROWS), builder.extract_value(values[0], COLUMNS))
        width = builder.udiv(entries, values[1])
        return with_members(builder, values[0], {ROWS: values[1], COLUMNS: width, STRIDE: width})

    return table(table, types.int64), lower


@intrinsic
def zero(_: Any, table: TableType) -> Any:
    """The 0 of a table's entries."""
    return table.entry(table), lambda _, builder, *__: join(builder, [table.entry.vector(None)] * table.parts)


@intrinsic
def epsilon(_: Any, like: Any) -> Any:
    """The machine epsilon of a lane, a table or an arena."""
    return types.float64(like), lambda *_: ir.DoubleType()(2.0 ** (-23 if like.bits == 32 else -52))


@intrinsic
def tiny(_: Any, like: Any) -> Any:
    """The least number whose square is a normal one, in the precision of a lane, a table or an arena."""
    return types.float64(like), lambda *_: ir.DoubleType()(2.0 ** (-63 if like.bits == 32 else -511))


@kernel
def fill(table: Table, value: Any) -> Table:
    for i in range(table.rows):
        for j in range(table.columns):
            table[i, j] = value
    return table


@kernel
def duplicate(source: Table, target: Table) -> Table:
    """Copy `source` into the corner of `target`, and return that."""
    for i in range(source.rows):
        for j in range(source.columns):
            target[i, j] = source[i, j]
    return target


@kernel
def copy(source: Table, target: Table, chosen: Lane) -> None:
    """In the `chosen` lanes."""
    for i in range(source.rows):
        for j in range(source.columns):
            target[i, j] = where(chosen, source[i, j], target[i, j])


@kernel
def row_sum(table: Table, row: int, stop: int) -> Lane:
    """Of the entries before column `stop`."""
    total = zero(table)
    for j in range(stop):
        total += table[row, j]
    return total


@kernel
def column_sum(table: Table) -> Lane:
    """Of the first column."""
    total = zero(table)
    for i in range(table.rows):
        total += table[i]
    return total
