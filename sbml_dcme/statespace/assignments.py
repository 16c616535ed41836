"""An event's assignments, made on many rows of counts at once.

The rows are kept as named *columns*, which are never overwritten: an assignment adds one, and so
does each draw. A discrete draw is NaN where its parameters are not valid, which is an error only if
an assignment comes to read it there. Of a continuous draw, two columns hold the range in which its
standard form is known to lie.
"""

import math
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError
from sbml_dcme.network.algebra import simplify
from sbml_dcme.network.draws import LAWS, demands_of, draws_in, line_of, parameters_of, steps_in
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import ZERO, Expr, apply, fold, symbol, symbols, walk
from sbml_dcme.network.operators import COMPARISONS, DRAWS

_ROUNDING = 1e-9
"""An assigned value within this share of a whole number counts as that number."""

Columns = dict[str, NDArray[Any]]


class Rows(NamedTuple):
    """Columns of one length, and each row's probability."""

    columns: Columns
    weights: Floats

    def select(self, chosen: Any) -> "Rows":
        """The chosen rows."""
        return Rows({name: one[chosen] for name, one in self.columns.items()}, self.weights[chosen])

    def values(self, formula: Expr) -> Floats:
        """A formula's value at each row."""
        return np.broadcast_to(evaluate(formula, self.columns), self.weights.shape)


class Draw(NamedTuple):
    """A draw to be made into its `columns`.

    The `formulas` of a discrete one give its parameters. Those of a continuous one give the shift
    and slope of a line, which is either compared with 0 or, with `is_rounded`, rounded.
    """

    law: str
    columns: tuple[str, ...]
    formulas: tuple[Expr, ...]
    is_rounded: bool = False


class Drawing:
    """Makes each draw once per row, at random. Without a generator it refuses to draw."""

    def __init__(self, random: np.random.Generator | None = None) -> None:
        self._random = random

    def drawn(self, event: str, draw: Draw, rows: Rows, finish: Callable[[Rows], Rows]) -> Rows:
        """The rows with the draw's columns, after `finish` has used and dropped what it can."""
        if (random := self._random) is None:
            raise ModelError(
                f"Event {event} draws at random when a condition on the counts turns true, which "
                "this analysis cannot follow. Use `simulate`, or `sweep` for sensitivities."
            )
        count = len(rows.weights)
        if draw.law in LAWS:
            law, parameters = LAWS[draw.law], [rows.values(one) for one in draw.formulas]
            values, valid = np.full(count, np.nan), law.is_valid(*parameters)
            values[valid] = law.sample(random, *(column[valid] for column in parameters))
        else:
            values = random.random(count) if draw.law == "uniform" else random.exponential(1, count)
        return finish(Rows(dict.fromkeys(draw.columns, values) | rows.columns, rows.weights))


class _Value(NamedTuple):
    """A formula in the columns. `fault` is 0, or numbers a draw that it reads where not valid."""

    formula: Expr
    fault: Expr

    @property
    def checked(self) -> Expr:
        return simplify(apply("if", self.fault, math.nan, self.formula))


class _Stage(NamedTuple):
    """A draw, if any, and the species whose values are known after it."""

    draw: Draw | None
    values: dict[str, _Value]


class Assigner:
    """Applies the events of one moment. Draws with a `shared` chance keep their values in it."""

    def __init__(self, drawing: Drawing, shared: Collection[Expr]) -> None:
        self._drawing, self._shared = drawing, shared
        self._draws: list[Expr] = []
        self._lasting: set[str] = set()
        self._written: dict[Expr, _Value] = {}

    def assigned(
        self,
        event: str,
        rows: Rows,
        formulas: Mapping[str, Expr],
        columns: Mapping[str, str],
        kept: set[str],
        describe: Callable[[Rows], str],
    ) -> Rows:
        """The rows with each species' formula worked out into its column, and those `kept`.

        `describe` words the state of one row for a message.
        """
        stages = self._stages(formulas)
        for place, (draw, values) in enumerate(stages):
            needed = kept | self._lasting | _read_by(stages[place + 1 :])

            def finish(rows: Rows, values: Any = values, needed: set[str] = needed) -> Rows:
                found = {
                    columns[name]: self._counts(event, name, value, rows, describe)
                    for name, value in values.items()
                }
                both = rows.columns | found
                return Rows({name: both[name] for name in both if name in needed}, rows.weights)

            if draw is None or (draw.law in LAWS and draw.columns[0] in rows.columns):
                rows = finish(rows)
            else:
                rows = self._drawing.drawn(event, draw, rows, finish)
        return rows

    def _stages(self, formulas: Mapping[str, Expr]) -> list[_Stage]:
        """The draws in order, with each assignment as early as possible."""
        random = {name: formula for name, formula in formulas.items() if draws_in(formula)}
        plain = {name: _Value(one, ZERO) for name, one in formulas.items() if name not in random}
        stages, steps, seen = [_Stage(None, plain)], steps_in(*random.values()), set()
        for name, formula in random.items():
            for node in walk(formula):
                if node not in seen and node.op in LAWS:
                    stages.append(self._stage(node, parameters_of(node)))
                for line in () if node in seen else steps.get(node, ()):
                    assert line.draw is not None
                    stages.append(self._stage(line.draw, line[1:], node.op not in COMPARISONS))
                seen.add(node)
            stages[-1].values[name] = self._value(formula)
        return stages

    def _stage(self, node: Expr, parts: tuple[Expr, ...], is_rounded: bool = False) -> _Stage:
        formulas = tuple(self._value(part).checked for part in parts)
        return _Stage(Draw(node.op, self._columns(node), formulas, is_rounded), {})

    def _columns(self, node: Expr) -> tuple[str, ...]:
        if node not in self._draws:
            self._draws.append(node)
        name = f"draw {self._draws.index(node)}"
        columns = (name,) if node.op in LAWS else (f"{name} from", f"{name} to")
        self._lasting.update(columns if node.args[-1] in self._shared else ())
        return columns

    def _value(self, formula: Expr) -> _Value:
        return _Value(*map(simplify, fold(formula, self._write, self._written)))

    def _write(self, node: Expr, args: list[_Value]) -> _Value:
        if not args:
            return _Value(node, ZERO)
        formula, faults = apply(node.op, *(a.formula for a in args)), [a.fault for a in args]
        if node.op in DRAWS:
            drawn = [symbol(name) for name in self._columns(node)]
            if node.op in LAWS:
                formula, is_valid, faults = drawn[0], apply("eq", drawn[0], drawn[0]), []
            else:
                _, shift, slope = line_of(formula)
                formula = shift + slope * ((drawn[0] + drawn[1]) / 2)
                is_valid = apply("ge", slope, 0) * apply("lt", slope, math.inf)
            faults.append(apply("if", is_valid, ZERO, self._draws.index(node) + 1))
        elif node.op == "if":
            faults[1:] = [apply("if", args[0].formula, *faults[1:])]
        elif node.op in ("and", "or"):
            branches = (faults[1], ZERO) if node.op == "and" else (ZERO, faults[1])
            faults[1] = apply("if", args[0].formula, *branches)
        faults = [fault for fault in faults if fault is not ZERO] or [ZERO]
        return _Value(formula, reduce(lambda left, right: apply("max", left, right), faults))

    def _counts(
        self, event: str, name: str, value: _Value, rows: Rows, describe: Callable[[Rows], str]
    ) -> Integers:
        """The counts that an event gives a species. Raises `ModelError` where there is none."""
        if value.fault is not ZERO and (faults := rows.values(value.fault)).any():
            law = self._draws[int(faults.max()) - 1].op
            raise ModelError(
                f"Event {event} cannot draw from {law} at "
                f"{describe(rows.select(faults.argmax()))}. Give it {demands_of(law)}."
            )
        values = rows.values(value.formula)
        whole = np.rint(np.nan_to_num(values, nan=-1, posinf=-1, neginf=-1))
        wrong = (whole < 0) | (whole > 2**53) | (np.abs(values - whole) > _ROUNDING * (1 + whole))
        if wrong.any():
            row = wrong.argmax()
            raise ModelError(
                f"Event {event} sets {name} to {values[row]:g} at {describe(rows.select(row))}. A "
                "count must be a whole number and not negative: use floor() or max() in the "
                "assignment."
            )
        return np.asarray(whole, np.int64)


def _read_by(stages: list[_Stage]) -> set[str]:
    """The columns that these stages need."""
    draws = [stage.draw for stage in stages if stage.draw]
    values = [part for stage in stages for value in stage.values.values() for part in value]
    read = symbols(*values, *(formula for draw in draws for formula in draw.formulas))
    return read.union(*(draw.columns for draw in draws))
