"""An experiment: a model, cells, and the options that say how the one gave rise to the other.

The cells fall into *conditions*, and those of a condition into *groups* that have the same time
and the same columns measured. Cells of a group that are equal in all that is read are kept once,
with their number as a weight.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Floats, Integers, distinct_rows
from sbml_dcme.errors import ModelError, ModelWarning, Remedy, listing, warn
from sbml_dcme.importer.model import Model, load, network_of
from sbml_dcme.importer.parameters import made_independent, parameter_names
from sbml_dcme.importer.rest import constant_formula, values_before
from sbml_dcme.importer.roles import Roles
from sbml_dcme.inference.cells import Cells, Layout, read_cells
from sbml_dcme.inference.conditions import Condition
from sbml_dcme.inference.drawn import check_fittable, check_measurable, check_not_drawn
from sbml_dcme.inference.headings import TIME
from sbml_dcme.inference.noise import Intensity, background_of, intensity_of, laws_of
from sbml_dcme.inference.patience import foresee_conditions
from sbml_dcme.inference.table_numbers import MISSING
from sbml_dcme.network.delays import USE_RUNS
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import ONE, ZERO, Expr, symbol, symbols
from sbml_dcme.network.names import find_id
from sbml_dcme.network.network import Network
from sbml_dcme.network.parser import parse
from sbml_dcme.options import is_number

_NAME = re.compile(r"[^\W\d][\w.]*")


@dataclass(frozen=True, eq=False)
class Group:
    """Alike cells: the `rows` of the table, and the place of each among the distinct `counts`.

    Each counted column has a label, a formula, a capture and a background. For each distinct cell,
    `readings` has the `intensities`, and `values` the columns that capture and noise read. Each row
    stands for `repeats` cells. A group with no `weights` asks only for the distribution.
    `floors` has the logarithm of what is added to each distinct cell's probability in a mixture.
    """

    time: float
    labels: tuple[str, ...]
    formulas: tuple[Expr, ...]
    captures: tuple[Expr, ...]
    counts: Integers
    values: dict[str, Floats]
    weights: Floats | None
    rows: Integers
    places: Integers
    repeats: Integers
    backgrounds: tuple[Expr, ...]
    intensities: tuple[Intensity, ...]
    readings: Floats
    floors: Floats | None = None

    @property
    def detection(self) -> tuple[Expr, ...]:
        """The formulas of the captures and the noise."""
        laws = (formula for one in self.intensities for formula in (one.mean, one.sd))
        return (*self.captures, *self.backgrounds, *laws)

    @property
    def size(self) -> int:
        """The number of cells."""
        return int(self.repeats.sum())

    def mean_of(self, table: Any) -> Floats:
        """The mean over the cells, from a row for each distinct cell or one for all."""
        table = np.broadcast_to(table, (len(self.counts), table.shape[1]))
        return np.average(table[self.places], axis=0, weights=self.repeats)

    def mean_values(self, cells: Integers) -> dict[str, float]:
        """The means of `values` over the rows at these places."""
        places, weights = self.places[cells], self.repeats[cells]
        return {k: float(np.average(v[places], weights=weights)) for k, v in self.values.items()}


@dataclass(frozen=True)
class Design:
    """The options of the public functions that describe an experiment, as they were given."""

    observe: Any = None
    capture: Any = None
    preequilibrate: Any = None
    noise: Any = None
    weights: Any = None
    columns: Any = None
    time: Any = TIME

    @property
    def names(self) -> set[str]:
        """What the options may refer to beside the model: columns, or parameters of their own."""
        options = (self.capture, self.preequilibrate)
        parts = [one.values() if isinstance(one, Mapping) else [one] for one in options]
        texts = {text for part in parts for text in part if isinstance(text, str)}
        texts |= {text.strip() for law in laws_of(self.noise).values() for text in law.arguments}
        return texts | {name for text in texts for name in _NAME.findall(text)}

    @property
    def layout(self) -> Layout:
        """What the options say of the table."""
        if self.observe is not None and not isinstance(self.observe, Mapping):
            raise ModelError(
                '`observe` must map columns to what they measure, as in {"spots": "N + C"}.'
            )
        observe = {str(label): text for label, text in (self.observe or {}).items()}
        bright = [label for label, law in laws_of(self.noise).items() if law.is_intensity]
        return Layout(observe, bright, self.names, self.weights, self.columns, self.time)

    def read(self, data: Any, model: Model) -> Cells:
        """The cells in a table."""
        return read_cells(data, model, self.layout)


class Experiment:
    """The cells, `divided` into conditions, and the `start` values of the free parameters.

    The `setting_names` are the columns that give parameters; those that set no count are
    `poolable`. `before` has the values in force before time 0, if the cells start from rest.
    """

    def __init__(self, model: Model, cells: Cells, design: Design, parameters: Any = ()) -> None:
        self.model, self.start = _started(model, parameters, design, cells)
        given = {name: column for name, column in cells.values.items() if name not in self.start}
        unused = (*cells.unused, *(name for name in cells.values if name in self.start))
        self.names, self.cells = list(self.start), replace(cells, values=given, unused=unused)
        before = values_before(self.model, design.preequilibrate, self._scope)
        if before is not None and cells.times is None:
            raise ModelError(
                "`preequilibrate` needs cells with a column `time`. Without one they are taken "
                "from the steady state.",
                remedies=[Remedy("Add that column, or drop the option.", {"preequilibrate": None})],
            )
        network = network_of(self.model)
        network.refuse_delays("A likelihood", USE_RUNS)
        self._formulas = [parse(text, network) for text in cells.measured.values()]
        self.captures = self._captures(design.capture)
        self.backgrounds, self.intensities = self._noise(design)
        laws = [formula for one in self.intensities for formula in (one.mean, one.sd)]
        detection = symbols(*self.captures, *self.backgrounds, *laws)
        check_measurable(network, detection | symbols(*self._formulas))
        check_fittable(network, self.names)
        self._hold_initial_counts(detection | symbols(*(before or {}).values()))
        self._check_captures()
        # A column that only capture and noise read leaves the model as it is.
        roles = Roles(self.model)
        acting = roles.in_laws | symbols(*self._formulas, *(before or {}).values())
        passive = detection - acting
        self.setting_names = [name for name in self.cells.values if name not in passive]
        self.poolable = [
            name
            for name in self.setting_names
            if not (roles.objection(name) or roles.held_species(name))
        ]
        self.before, self._is_counted = before, True
        self._conditions: dict[tuple[str, ...], list[tuple[Condition, Integers]]] = {}
        self._divisions: dict[tuple[str, ...], list[tuple[Condition, list[Group]]]] = {}

    def divided(self, pooled: tuple[str, ...] = ()) -> list[tuple[Condition, list[Group]]]:
        """Each condition with its groups. `pooled` columns are left to the `values` of those."""
        if pooled not in self._conditions:
            self._conditions[pooled] = list(self._conditions_for(pooled))
        if pooled not in self._divisions:
            pairs = self._conditions[pooled]
            self._divisions[pooled] = [(x, list(self._grouped(rows, pooled))) for x, rows in pairs]
        return self._divisions[pooled]

    def _conditions_for(self, pooled: tuple[str, ...]) -> Iterator[tuple[Condition, Integers]]:
        cells, names = self.cells, [name for name in self.setting_names if name not in pooled]
        table = np.array([cells.values[x] for x in names]).reshape(len(names), len(cells.counts)).T
        first, kinds = distinct_rows(table)
        foresee_conditions(len(first))
        # As for a free parameter, the condition finds out whether a pooled column is opaque.
        largest = {name: float(max(cells.values[name], key=abs)) for name in pooled}
        for row, rows in zip(first, _split(np.arange(len(kinds)), kinds), strict=True):
            settings = {name: float(cells.values[name][row]) for name in names} | largest
            end = None if cells.times is None else float(cells.times[rows].max())
            yield Condition(self.model, settings, self.start | largest, self.before, end), rows

    @property
    def size(self) -> int:
        """The number of cells in which something is measured."""
        cells = self.cells
        seen = (cells.counts != MISSING).any(axis=1) | ~np.isnan(self._readings()).all(axis=1)
        return int(seen.sum() if cells.weights is None else cells.weights[seen].sum())

    @property
    def signature(self) -> list[Any]:
        """What is equal for experiments whose cells are equal, and are measured alike."""
        cells = self.cells
        columns = (*cells.values.values(), *cells.intensities.values())
        tables = (cells.counts, cells.times, cells.weights, *columns)
        options = [cells.measured, self.captures, self.backgrounds, self.intensities]
        return [*options, *cells.values, *(np.asarray(one).tobytes() for one in tables)]

    def require_names(self) -> list[str]:
        """The names of the free parameters, of which there must be one."""
        if not self.names:
            choices = listing(self.model.parameters.index, 20)
            raise ModelError(f"Name the parameters to fit, from: {choices}.")
        return self.names

    def place_of(self, name: Any, option: str) -> int:
        """The place among the free parameters of one that an option names."""
        kind = f"fitted parameter in `{option}`"
        return self.names.index(network_of(self.model).id_of(name, self.names, kind))

    def with_entries(self, table: Any) -> "Experiment":
        """The same experiment with other counts in its cells, and after them other intensities."""
        other, counted = copy(self), len(self.cells.measured)
        intensities = dict(zip(self.cells.intensities, table[:, counted:].T, strict=True))
        counts = table[:, :counted].astype(np.int64)
        other.cells = replace(self.cells, counts=counts, intensities=intensities)
        other._divisions = {}
        return other

    def without_counts(self) -> "Experiment":
        """The same experiment, asking only for the distribution of each group."""
        other = copy(self)
        other._is_counted, other._divisions = False, {}
        return other

    def _grouped(self, rows: Integers, pooled: tuple[str, ...]) -> Iterator[Group]:
        cells = self.cells
        times = np.zeros(len(cells.counts)) if cells.times is None else cells.times
        repeats = np.ones(len(times), np.int64) if cells.weights is None else cells.weights
        readings, counted = self._readings(), len(cells.measured)
        seen = np.hstack([cells.counts != MISSING, ~np.isnan(readings)])
        rows = rows[seen[rows].any(axis=1) & (repeats[rows] > 0)]
        for members in _split(rows, distinct_rows(np.column_stack([times[rows], seen[rows]]))[1]):
            columns, bright = map(np.flatnonzero, np.split(seen[members[0]], [counted]))
            captures = tuple(self.captures[column] for column in columns)
            backgrounds = tuple(self.backgrounds[column] for column in columns)
            intensities = tuple(self.intensities[column] for column in bright)
            laws = [formula for one in intensities for formula in (one.mean, one.sd)]
            read = sorted({*symbols(*captures, *backgrounds, *laws), *pooled} & cells.values.keys())
            counts, shown = cells.counts[members][:, columns], readings[members][:, bright]
            table = np.column_stack([counts, shown, *(cells.values[x][members] for x in read)])
            first, places = distinct_rows(table)
            yield Group(
                float(times[members[0]]),
                tuple(list(cells.measured)[column] for column in columns),
                tuple(self._formulas[column] for column in columns),
                captures,
                counts[first],
                {name: cells.values[name][members[first]] for name in read},
                np.bincount(places, repeats[members]).astype(float) if self._is_counted else None,
                members,
                places,
                repeats[members],
                backgrounds,
                intensities,
                shown[first],
            )

    def _readings(self) -> Floats:
        """The intensities, with a row per cell."""
        columns = [self.cells.intensities[one.label] for one in self.intensities]
        for law, column in zip(self.intensities, columns, strict=True):
            for row in np.flatnonzero((column <= 0) & law.is_logarithmic)[:1]:
                raise ModelError(
                    f"{law.label} is {column[row]:g} in {self.cells.labels[row]}, but a lognormal "
                    "intensity is positive. Use a normal law, or the intensities as they were "
                    "before a background was subtracted."
                )
        return np.array(columns).reshape(len(columns), len(self.cells.counts)).T

    @property
    def _scope(self) -> Network:
        """The network, with the columns and the parameters that only the options name."""
        network = network_of(self.model)
        known = {**network.parameters, **self.start, **dict.fromkeys(self.cells.values, 1.0)}
        return replace(network, parameters=known)

    def formula(self, given: Any, option: str) -> Expr:
        """A number, a column or an expression in parameters and columns."""
        if isinstance(given, str) and given in self.cells.values:
            return symbol(given)
        return constant_formula(given, self._scope, option)

    def _captures(self, given: Any) -> list[Expr]:
        labels = list(self.cells.measured)
        named = given.keys() if isinstance(given, Mapping) else ()
        is_for_all = not (given is None or isinstance(given, Mapping))
        if self.cells.intensities.keys() & named or (is_for_all and not labels):
            rest = {name: given[name] for name in named if name not in self.cells.intensities}
            raise ModelError(
                "`capture` applies to counts, not to intensities. The law in `noise` says all that "
                "is known of an intensity.",
                remedies=[
                    Remedy("Put the share that is detected into its mean.", {"capture": rest})
                ],
            )
        if not isinstance(given, Mapping):
            return [self._capture(given, "capture of each cell")] * len(labels)
        given = {self._column(name, "capture"): value for name, value in given.items()}
        return [self._capture(given.get(label), f"capture of {label}") for label in labels]

    def _column(self, name: Any, option: str) -> str:
        """The column of counts that an option names: by its heading, or by what it measures."""
        measured = self.cells.measured
        labels = [label for label, text in measured.items() if text == name]
        if name not in measured and len(labels) == 1:
            return labels[0]
        return network_of(self.model).id_of(name, list(measured), f"measured column in `{option}`")

    def _capture(self, given: Any, label: str) -> Expr:
        if given is None:
            return ONE
        if np.ndim(given) != 1:
            return self.formula(given, "capture")
        if isinstance(given, pd.Series):
            given = self.cells.in_order(given, "capture")
        column = np.asarray(given)
        if column.dtype.kind not in "iuf" or len(column) != len(self.cells.counts):
            raise ModelError(
                f"`capture` must have a number for each of the {len(self.cells.counts):,} cells."
            )
        self.cells = replace(self.cells, values=self.cells.values | {label: column.astype(float)})
        return symbol(label)

    def _noise(self, design: Design) -> tuple[list[Expr], list[Intensity]]:
        """The background of each column of counts, and the law of each column of intensities."""
        scope, observe = self._scope, design.layout.observe
        backgrounds, intensities = dict.fromkeys(self.cells.measured, ZERO), []
        for label, law in laws_of(design.noise).items():
            if not law.is_intensity:
                backgrounds[self._column(label, "noise")] = background_of(label, law, scope)
                continue
            intensities.append(intensity := intensity_of(label, law, scope))
            said = symbols(parse(observe[label], scope)) if label in observe else set()
            if unread := said & set(scope.species) - set(intensity.species):
                rest = {name: text for name, text in observe.items() if name != label}
                raise ModelError(
                    f"`observe` says that {label} measures {listing(sorted(unread))}, which its "
                    "`noise` does not read.",
                    remedies=[
                        Remedy("Drop it from `observe`: its law says all.", {"observe": rest})
                    ],
                )
        return list(backgrounds.values()), intensities

    def _check_captures(self) -> None:
        values: dict[str, Any] = {**self._scope.parameters, **self.cells.values}
        for capture in self.captures:
            chances = np.atleast_1d(evaluate(capture, values))
            for row in np.flatnonzero(~((chances > 0) & (chances <= 1)))[:1]:
                where = f" in {self.cells.labels[row]}" if len(chances) > 1 else ""
                raise ModelError(
                    f"`capture` is {chances[row]:g}{where}, but it is the chance that a molecule "
                    "is detected: above 0 and at most 1. Scale it."
                )

    def _hold_initial_counts(self, also_read: set[str]) -> None:
        """Keep the free parameters from moving whole counts, or refuse those that cannot but."""
        network, roles = network_of(self.model), Roles(self.model)
        assigned = [pair for event in network.timed_events for pair in event.assignments]
        whole = symbols(*(formula for name, formula in assigned if name in network.species))
        also_read = also_read | symbols(*(formula for _, formula in assigned))
        held: dict[str, int] = {}
        for name in self.names:
            objection = roles.objection(name, also_read)
            if objection or name in whole:
                raise ModelError(
                    f"{name} cannot be fitted: {objection or 'an event sets a count by it'}. "
                    "Compare log_likelihood at several of its values instead."
                )
            if name in symbols(*self._formulas):
                raise ModelError(
                    f"{name} cannot be fitted: it scales the measured counts themselves. For a "
                    "chance of detection, use `capture`."
                )
            if species := roles.held_species(name):
                held |= {one: network.initial[network.species.index(one)] for one in species}
                warn(
                    f"{name} also sets the initial count of {listing(species)}. The fit holds the "
                    "initial counts as they are.",
                    ModelWarning,
                )
        self.model = load(self.model, initial=held)


def _started(
    model: Model, parameters: Any, design: Design, cells: Cells
) -> tuple[Model, dict[str, float]]:
    """The model at the start, in which no free or given parameter follows a formula; the start."""
    if hasattr(parameters, "items"):
        pairs = list(parameters.items())
    else:
        several = isinstance(parameters, Iterable) and not isinstance(parameters, str)
        pairs = [(name, None) for name in (parameters if several else [parameters])]
    network, known = network_of(model), list(model.parameters.index)
    pairs = [(find_id(name, known, network.names) or name, value) for name, value in pairs]
    ours = design.names - {*known, *network.species}
    own = {name: value for name, value in pairs if value is not None and name in ours}
    for name in (name for name, value in pairs if value is None and name in list(ours)):
        raise ModelError(
            f"The model has no parameter {name}.",
            remedies=[Remedy(f"To fit it all the same, give it a start, as in {name}=0.5.")],
        )
    names = parameter_names(model, [name for name, _ in pairs if name not in list(own)])
    check_not_drawn(network, names)
    model = load(model, parameters={k: v for k, v in pairs if v is not None and k not in own})
    model = made_independent(model, [*names, *(name for name in cells.values if name in known)])
    values = {**network_of(model).parameters, **own}
    start = {str(name): values[name] for name, _ in pairs}
    for name, value in start.items():
        if name in cells.values and np.ptp(cells.values[name]) == 0:
            warn(f"The column {name!r} is not used, since {name} is fitted.", ModelWarning)
        elif name in cells.values:
            raise ModelError(
                f"{name} cannot be fitted: the table has a column that gives its value in each "
                "cell. Drop or rename the column, or fit other parameters."
            )
        if not (is_number(value) and 0 < value < np.inf):
            raise ModelError(
                f"{name} starts at {value!r}, but a fit keeps parameters positive. Give a "
                f'positive start, as in parameters={{"{name}": 1}}.'
            )
    return model, {name: float(value) for name, value in start.items()}


def _split(rows: Integers, kinds: Integers) -> Sequence[Integers]:
    """The rows of each kind."""
    if not len(rows):
        return []
    return np.split(rows[np.argsort(kinds, kind="stable")], np.cumsum(np.bincount(kinds))[:-1])
