"""An event's assignments, made on many rows of counts at once.

The rows are kept as named *columns*, which are never overwritten: an assignment adds one, and so
does each draw. A discrete draw is NaN where its parameters are not valid, which is an error only if
an assignment comes to read it there. Of a continuous draw, two columns hold the range in which its
standard form is known to lie.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from itertools import pairwise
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
        values: Floats = evaluate(formula, self.columns)
        return values if values.ndim else np.full(self.weights.shape, values)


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
                f"Event {event} draws at random, at the start or when a condition on the counts "
                "turns true, which this analysis cannot follow. Use `simulate`, or `sweep` for "
                "sensitivities."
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
    """A draw, if any, the species whose values are known after it, and the columns needed later."""

    draw: Draw | None
    values: dict[str, _Value]
    needed: set[str]


class Assignments:
    """The steps by which an event works out each species' formula into a new column.

    `formulas` and `columns` are by species. `draws` has the draw behind each column that it fills.
    """

    def __init__(
        self, event: str, formulas: Mapping[str, Expr], columns: Mapping[str, str]
    ) -> None:
        self._event, self._columns = event, columns
        self._nodes = draws_in(*formulas.values())
        self._written: dict[Expr, _Value] = {}
        self.draws = {column: node for node in self._nodes for column in _columns_of(node)}
        self._stages = self._planned(formulas)

    def applied(
        self, rows: Rows, drawing: Drawing, kept: set[str], describe: Callable[[Rows], str]
    ) -> Rows:
        """The rows with the new columns, less all that are not `kept`.

        A discrete draw whose column is there already is not made again. `describe` words the state
        of one row for a message.
        """
        for stage in self._stages:
            finish, draw = partial(self._finished, stage, kept, describe), stage.draw
            if draw is None or (draw.law in LAWS and draw.columns[0] in rows.columns):
                rows = finish(rows)
            else:
                rows = drawing.drawn(self._event, draw, rows, finish)
        return rows

    def _finished(
        self, stage: _Stage, kept: set[str], describe: Callable[[Rows], str], rows: Rows
    ) -> Rows:
        columns = rows.columns | {
            self._columns[name]: self._counts(name, value, rows, describe)
            for name, value in stage.values.items()
        }
        wanted = kept | stage.needed
        return Rows({name: one for name, one in columns.items() if name in wanted}, rows.weights)

    def _planned(self, formulas: Mapping[str, Expr]) -> list[_Stage]:
        """The draws in order, with each assignment as early as possible."""
        random = {name: formula for name, formula in formulas.items() if draws_in(formula)}
        plain = {name: _Value(one, ZERO) for name, one in formulas.items() if name not in random}
        stages, steps, seen = [_Stage(None, plain, set())], steps_in(*random.values()), set()
        for name, formula in random.items():
            for node in walk(formula):
                if node not in seen and node.op in LAWS:
                    stages.append(self._stage(node, parameters_of(node)))
                for line in () if node in seen else steps.get(node, ()):
                    assert line.draw is not None
                    stages.append(self._stage(line.draw, line[1:], node.op not in COMPARISONS))
                seen.add(node)
            stages[-1].values[name] = self._value(formula)
        for later, earlier in pairwise(reversed(stages)):
            assert later.draw is not None
            values = (part for value in later.values.values() for part in value)
            read = symbols(*values, *later.draw.formulas)
            earlier.needed.update(later.needed, read, later.draw.columns)
        return stages

    def _stage(self, node: Expr, parts: tuple[Expr, ...], is_rounded: bool = False) -> _Stage:
        formulas = tuple(self._value(part).checked for part in parts)
        return _Stage(Draw(node.op, _columns_of(node), formulas, is_rounded), {}, set())

    def _value(self, formula: Expr) -> _Value:
        return _Value(*map(simplify, fold(formula, self._write, self._written)))

    def _write(self, node: Expr, args: list[_Value]) -> _Value:
        if not args:
            return _Value(node, ZERO)
        formula, faults = apply(node.op, *(a.formula for a in args)), [a.fault for a in args]
        if node.op in DRAWS:
            drawn = [symbol(name) for name in _columns_of(node)]
            if node.op in LAWS:
                formula, is_valid, faults = drawn[0], apply("eq", drawn[0], drawn[0]), []
            else:
                _, shift, slope = line_of(formula)
                formula = shift + slope * ((drawn[0] + drawn[1]) / 2)
                is_valid = apply("ge", slope, 0) * apply("lt", slope, math.inf)
            faults.append(apply("if", is_valid, ZERO, self._nodes.index(node) + 1))
        elif node.op == "if":
            faults[1:] = [apply("if", args[0].formula, *faults[1:])]
        elif node.op in ("and", "or"):
            branches = (faults[1], ZERO) if node.op == "and" else (ZERO, faults[1])
            faults[1] = apply("if", args[0].formula, *branches)
        faults = [fault for fault in faults if fault is not ZERO] or [ZERO]
        return _Value(formula, reduce(lambda left, right: apply("max", left, right), faults))

    def _counts(
        self, name: str, value: _Value, rows: Rows, describe: Callable[[Rows], str]
    ) -> Integers:
        """The counts that an event gives a species. Raises `ModelError` where there is none."""
        event = self._event
        if value.fault is not ZERO and (faults := rows.values(value.fault)).any():
            law = self._nodes[int(faults.max()) - 1].op
            raise ModelError(
                f"Event {event} cannot draw from {law} at "
                f"{describe(rows.select(faults.argmax()))}. Give it {demands_of(law)}."
            )
        values = rows.values(value.formula)
        whole = np.rint(np.fmin(np.fmax(values, -1), 2.0**54))
        wrong = (whole < 0) | (whole > 2**53) | (np.abs(values - whole) > _ROUNDING * (1 + whole))
        if wrong.any():
            row = wrong.argmax()
            raise ModelError(
                f"Event {event} sets {name} to {values[row]:g} at {describe(rows.select(row))}. A "
                "count must be a whole number and not negative: use floor() or max() in the "
                "assignment."
            )
        return np.asarray(whole, np.int64)


def _columns_of(node: Expr) -> tuple[str, ...]:
    """The names of a draw's columns. They are its own for as long as the node is in use."""
    name = f"draw {id(node)}"
    return (name,) if node.op in LAWS else (f"{name} from", f"{name} to")
