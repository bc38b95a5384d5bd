"""A Pyomo model, expanded into a matrix by NumPy.

Pyomo normally calls each rule once for each index, which takes longer than solving. Here it calls each
rule once, with a symbolic index, and the expression that results is evaluated over whole arrays of
indices. So a rule may not branch on its index or its data: sets say where it applies.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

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
from controller.planning.milp.matrix import Matrix


@dataclass(frozen=True, slots=True)
class Groups:
    """The data of an indexed set: group `n` is the `counts[n]` members from `starts[n]` on."""

    starts: Ints
    counts: Ints
    members: Ints

    @classmethod
    def of(cls, owner: Ints, size: int, members: Ints | None = None) -> Self:
        """Each member goes to its owner's group. By default the members are 0, 1, 2 and so on."""
        counts = np.bincount(owner, minlength=size)
        order = np.argsort(owner, kind="stable")
        return cls(np.cumsum(counts) - counts, counts, order if members is None else members[order])


Rule = Callable[[Any], Any]
Data = Mapping[str, Any]
"""By component name: a set's members in rising order, an indexed set's Groups, a parameter's values."""


class Template:
    """A model's rules as expressions. It holds no data, so one serves every problem.

    The objective is `terms` plus `priorities`, whose weights are so large that they come first.
    Constraints in the model's `lazy` suffix seldom bind, and go to the solver only once they are broken.
    """

    def __init__(self, model: pyo.AbstractModel, terms: Rule, priorities: Rule) -> None:
        self._specimen = specimen = _specimen(model)
        lazy = {each.name for each in model.lazy}
        self.variables = list(specimen.component_objects(pyo.Var))
        self.constraints = [
            (each.index_set().name, *templatize_constraint(each), each.name in lazy)
            for each in specimen.component_objects(pyo.Constraint)
        ]
        self.terms = templatize_rule(specimen, lambda m, _: terms(m), None)[0]
        self.priorities = templatize_rule(specimen, lambda m, _: priorities(m), None)[0]

    def expand(self, data: Data) -> Matrix:
        families, size = {}, 0
        for variable in self.variables:
            count = len(data[variable.index_set().name]) if variable.is_indexed() else 1
            families[variable.name] = slice(size, size + count)
            size += count
        lower, upper, integer = np.empty(size), np.empty(size), np.empty(size, dtype=bool)
        for variable in self.variables:
            low, high, step = next(iter(variable.values())).domain.get_interval()
            columns = families[variable.name]
            lower[columns], upper[columns] = -np.inf if low is None else low, np.inf if high is None else high
            integer[columns] = step == 1

        entries, sides, rows = [], [], 0
        for set_name, relation, indices, lazy in self.constraints:
            members = data[set_name]
            if not len(members):
                continue
            body, low, high = _Scope(data, families, {id(indices[0]): members}, len(members)).relation(
                relation
            )
            if len(body.entries) == 1 and body.entries[0].one_per_row:
                _, columns, factors, _ = body.entries[0]
                if np.isscalar(factors) and abs(factors) == 1:
                    low, high = (low, high) if factors == 1 else (-high, -low)
                    np.maximum.at(lower, columns, low)
                    np.minimum.at(upper, columns, high)
                    continue
            entries += [
                (at + rows, columns, np.broadcast_to(by, at.shape)) for at, columns, by, _ in body.entries
            ]
            sides.append([np.broadcast_to(each, len(members)) for each in (low, high, lazy)])
            rows += len(members)

        whole = _Scope(data, families, {}, 1)
        row_lower, row_upper, lazy = map(np.concatenate, zip(*sides, strict=True))
        row, column, value = map(np.concatenate, zip(*entries, strict=True))
        return Matrix.of(
            families,
            (whole.costs(self.terms, size), whole.costs(self.priorities, size)),
            (lower, upper, integer),
            (row_lower, row_upper, lazy),
            (row, column, value),
        )


def _specimen(model: pyo.AbstractModel) -> pyo.ConcreteModel:
    """An instance in which everything is 1, since Pyomo looks at a set's member to learn its shape."""
    values = {
        each.name: {1 if each.is_indexed() else None: [1] if each.ctype is pyo.Set else 1}
        for each in model.component_objects((pyo.Set, pyo.Param))
    }
    return model.create_instance({None: values})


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
    families: Mapping[str, slice]
    indices: Mapping[int, Ints]
    size: int

    def costs(self, node: Any, columns: int) -> Floats:
        costs = np.zeros(columns)
        for _, column, by, _ in self.linear(node).entries:
            costs += sums(column, np.broadcast_to(by, column.shape), columns)
        return costs

    def relation(self, node: Any) -> tuple[_Linear, Any, Any]:
        """A body, and the bounds on its variable part."""
        sides = [self.linear(each) for each in node.args]
        if isinstance(node, nodes.RangedExpression):
            low, body, high = sides
            return body, low.constant - body.constant, high.constant - body.constant
        body = sides[0].plus(sides[1].times(-1))
        return body, -body.constant if isinstance(node, nodes.EqualityExpression) else -np.inf, -body.constant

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
