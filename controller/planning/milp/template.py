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
from scipy.sparse import csr_array

from controller.planning.arrays import Floats, Ints, Mask, ranges, sums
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

    Constraints in the model's `lazy` suffix seldom bind, and go to the solver only once they are broken.
    Its `chain` suffix ties the constraint that carries a state through time to that state's variable.
    Its `rising` suffix marks binaries that go from 0 to 1 once along each store's cells.
    """

    def __init__(self, model: pyo.AbstractModel, priorities: Rule, terms: Rule, ties: Rule) -> None:
        self._specimen = specimen = _specimen(model)
        self._lazy = {each.name for each in model.lazy}
        self._rising = {each.name for each in model.rising}
        self._chain = next((rows.name, states.name) for rows, states in model.chain.items())
        self._variables = list(specimen.component_objects(pyo.Var))
        self._constraints = [
            (each.name, each.index_set().name, *templatize_constraint(each))
            for each in specimen.component_objects(pyo.Constraint)
        ]
        self._objective = [
            templatize_rule(specimen, lambda m, _, part=part: part(m), None)[0]
            for part in (priorities, terms, ties)
        ]

    def expand(self, data: Data, unit: float = 1) -> Matrix:
        """The matrix for this data, with its objective in multiples of `unit`."""
        families, lower, upper, integer = self._columns(data)
        entries, sides, row_families, height = [], [], {}, 0
        for name, set_name, relation, indices in self._constraints:
            if not (count := len(data[set_name])):
                continue
            body, low, high = _Scope(data, families, {id(indices[0]): data[set_name]}, count).relation(
                relation
            )
            if sign := body.bare_sign():
                np.maximum.at(lower, body.entries[0].columns, low if sign > 0 else -high)
                np.minimum.at(upper, body.entries[0].columns, high if sign > 0 else -low)
                continue
            entries += [(at + height, columns, np.full(at.shape, by)) for at, columns, by, _ in body.entries]
            sides.append([np.full(count, each) for each in (low, high, name in self._lazy)])
            row_families[name] = slice(height, height + count)
            height += count

        row, column, value = map(np.concatenate, zip(*entries, strict=True))
        chain_rows, chain_states = row_families.get(self._chain[0], slice(0, 0)), families[self._chain[1]]
        counts = (lower != 0) | (upper != 0)
        counts[chain_states] = True
        kept = (np.abs(value) > 1e-9) & counts[column]
        place = row[kept].astype(np.int32), column[kept].astype(np.int32)
        rows = csr_array((value[kept], place), shape=(height, len(lower)))
        priorities, terms, ties = (
            _Scope(data, families, {}, 1).costs(each, len(lower)) / unit for each in self._objective
        )
        row_lower, row_upper, lazy = map(np.concatenate, zip(*sides, strict=True))
        return Matrix(
            families,
            *(priorities, terms, ties),
            *(lower, upper, integer),
            *(rows, row_lower, row_upper, lazy),
            *(chain_rows, chain_states),
            rising=tuple(families[name] for name in sorted(self._rising)),
        )

    def _columns(self, data: Data) -> tuple[dict[str, slice], Floats, Floats, Mask]:
        families, counts, domains, width = {}, [], [], 0
        for variable in self._variables:
            counts.append(len(data[variable.index_set().name]) if variable.is_indexed() else 1)
            families[variable.name] = slice(width, width + counts[-1])
            width += counts[-1]
            low, high, step = next(iter(variable.values())).domain.get_interval()
            domains.append((-np.inf if low is None else low, np.inf if high is None else high, step))
        lower, upper, step = (np.repeat(each, counts) for each in np.array(domains, dtype=float).T)
        return families, lower, upper, step == 1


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

    def bare_sign(self) -> int:
        """1 or -1 if it is one variable with that factor, so that a limit on it is a bound; otherwise 0."""
        if len(self.entries) != 1 or not self.entries[0].one_per_row:
            return 0
        factor = self.entries[0].factors
        return int(factor) if isinstance(factor, float) and abs(factor) == 1 else 0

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
            costs += sums(column, np.full(column.shape, by), columns)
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
