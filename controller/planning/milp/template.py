"""The fast route from a Pyomo model to matrix rows. This is the only module that uses Pyomo's internals.

Pyomo normally calls each rule once for each index, which takes longer than solving. Here it calls each
rule once, with a symbolic index, and NumPy evaluates the resulting expression over whole arrays of
indices. So a rule may not branch on its index or its data: sets say where it applies.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.core import expr as nodes
from pyomo.core.expr.template_expr import (
    GetItemExpression,
    IndexTemplate,
    TemplateSumExpression,
    templatize_constraint,
    templatize_rule,
)

from controller.planning.arrays import Floats, Ints, ranges, sums
from controller.planning.milp.compiler import Columns, Data, Expansion, RowBlock, Rule


class TemplateRoute:
    """A model's rules as symbolic expressions. It holds no data, so one serves every problem."""

    def __init__(self, sample: pyo.ConcreteModel, objective: Sequence[Rule]) -> None:
        """`sample` is any instance with no empty set. Pyomo learns the shapes of sets from it."""
        self._sample = sample  # The expressions refer to it only weakly.
        self._constraints = [
            (each.name, each.index_set().name, *templatize_constraint(each))
            for each in sample.component_objects(pyo.Constraint)
        ]
        self._objective = [
            templatize_rule(sample, lambda m, _, part=part: part(m), None)[0] for part in objective
        ]

    def expand(self, data: Data, columns: Columns, width: int) -> Expansion:
        blocks = {
            name: _Scope(data, columns, {id(indices[0]): data[over]}, len(data[over])).block(relation)
            for name, over, relation, indices in self._constraints
            if len(data[over])
        }
        return blocks, [_Scope(data, columns, {}, 1).costs(each, width) for each in self._objective]


class _Entries(NamedTuple):
    rows: Ints
    columns: Ints
    factors: Any
    one_per_row: bool


@dataclass(frozen=True, slots=True)
class _Linear:
    """One linear expression for each row of a scope."""

    constant: Any
    entries: tuple[_Entries, ...] = ()

    def is_bare_variable(self) -> bool:
        """Whether it is one variable times 1 or -1, so that a limit on it is a bound."""
        if len(self.entries) != 1 or not self.entries[0].one_per_row:
            return False
        return isinstance(factor := self.entries[0].factors, float) and abs(factor) == 1

    def plus(self, other: "_Linear") -> "_Linear":
        return _Linear(self.constant + other.constant, self.entries + other.entries)

    def times(self, factor: Any) -> "_Linear":
        scaled = (
            _Entries(rows, columns, by * (factor if plain or np.isscalar(factor) else factor[rows]), plain)
            for rows, columns, by, plain in self.entries
        )
        return _Linear(self.constant * factor, tuple(scaled))


@dataclass(frozen=True, slots=True)
class _Scope:
    """The values of every symbolic index, for `size` rows at once."""

    data: Data
    families: Columns
    indices: Mapping[int, Ints]
    size: int

    def costs(self, node: Any, columns: int) -> Floats:
        costs = np.zeros(columns)
        for _, column, by, _ in self.linear(node).entries:
            costs += sums(column, np.full(column.shape, by), columns)
        return costs

    def block(self, node: Any) -> RowBlock:
        """The rows of an equation or an inequality."""
        sides = [self.linear(each) for each in node.args]
        if isinstance(node, nodes.RangedExpression):
            body = sides[1]
            low, high = sides[0].constant - body.constant, sides[2].constant - body.constant
        else:
            body = sides[0].plus(sides[1].times(-1))
            low, high = (
                -body.constant if isinstance(node, nodes.EqualityExpression) else -np.inf,
                -body.constant,
            )
        none = np.empty(0, dtype=np.intp)
        entries = [(at, columns, np.full(at.shape, by)) for at, columns, by, _ in body.entries]
        row, column, value = map(np.concatenate, zip((none, none, np.empty(0)), *entries, strict=True))
        lower, upper = np.full(self.size, low), np.full(self.size, high)
        return RowBlock(row, column, value, lower, upper, body.is_bare_variable())

    def linear(self, node: Any) -> _Linear:
        if isinstance(node, int | float):
            return _Linear(node)
        if isinstance(node, IndexTemplate):
            return _Linear(self.indices[id(node)])
        if isinstance(node, GetItemExpression):
            return self._component(node.arg(0), self.linear(node.arg(1)).constant)
        if isinstance(node, TemplateSumExpression):
            return self._sum(node)
        if not node.is_expression_type():
            return self._component(node, None)
        first, *others = map(self.linear, node.args)
        if isinstance(node, nodes.SumExpression | nodes.NPV_SumExpression):
            for other in others:
                first = first.plus(other)
            return first
        if isinstance(node, nodes.NegationExpression):
            return first.times(-1)
        if isinstance(node, nodes.DivisionExpression) and not others[0].entries:
            return first.times(1 / others[0].constant)
        if isinstance(node, nodes.ProductExpression) and not (first.entries and others[0].entries):
            return first.times(others[0].constant) if first.entries else others[0].times(first.constant)
        raise TypeError(f"not linear: {node}")

    def _component(self, component: Any, index: Ints | None) -> _Linear:
        if component.ctype is pyo.Param:
            values = self.data[component.local_name]
            return _Linear(values if index is None else values[index])
        if index is None:
            position = np.zeros(self.size, dtype=np.intp)
        else:
            members = self.data[component.index_set().local_name]
            is_range = not len(members) or members[-1] == len(members) - 1
            position = index if is_range else np.searchsorted(members, index)
        columns = self.families[component.local_name].start + position
        return _Linear(0.0, (_Entries(np.arange(self.size), columns, 1.0, True),))

    def _sum(self, node: Any) -> _Linear:
        summand, over = node.template_args()
        if isinstance(over, GetItemExpression):
            groups, group = self.data[over.arg(0).local_name], self.linear(over.arg(1)).constant
            row, position = ranges(groups.starts[group], groups.counts[group])
            members = groups.members[position]
        else:
            members = self.data[over.local_name]
            row, members = np.repeat(np.arange(self.size), len(members)), np.tile(members, self.size)
        if not len(row):
            return _Linear(0.0)
        indices = {key: values[row] for key, values in self.indices.items()}
        indices[id(node.template_iters()[0][0])] = members
        inner = _Scope(self.data, self.families, indices, len(row)).linear(summand)
        return _Linear(
            sums(row, np.broadcast_to(inner.constant, row.shape), self.size)
            if np.any(inner.constant)
            else 0.0,
            tuple(_Entries(row[at], columns, by, False) for at, columns, by, _ in inner.entries),
        )
