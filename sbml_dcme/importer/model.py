"""`load`, `example` and the `Model` that they return."""

from __future__ import annotations

import gc
import html
import re
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sbml_dcme.errors import ModelError, ModelWarning, listing, unknown_name, warn
from sbml_dcme.importer.build import Reading, build
from sbml_dcme.importer.description import Description, Event
from sbml_dcme.importer.options import Options, updated, with_new_parameters
from sbml_dcme.importer.sources import describe
from sbml_dcme.importer.sources import example_files as example_files
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.names import find_id
from sbml_dcme.network.network import Network
from sbml_dcme.network.text import to_text

if TYPE_CHECKING:
    import pandas as pd

_WORD = re.compile(r"[\w.]+")


class Model:
    """A model read as a jump process. It cannot be changed; `load(model, ...)` gives a copy."""

    __slots__ = ("_description", "_options", "_reading")

    _description: Description
    _options: Options
    _reading: Reading

    def __init__(
        self, description: Description, options: Options, warned: Container[str] = ()
    ) -> None:
        object.__setattr__(self, "_description", description)
        object.__setattr__(self, "_options", options)
        object.__setattr__(self, "_reading", build(description, options, warned))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Model cannot be changed. Use load(model, parameters={...}).")

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self._description, self._options, self._reading.remarks.warnings)

    @property
    def _network(self) -> Network:
        return self._reading.network

    @property
    def name(self) -> str:
        """The model's id, or else the name of its file."""
        return self._network.name

    @property
    def names(self) -> pd.Series:
        """The display names that the file gives, by id."""
        import pandas as pd

        names = self._network.names
        index = pd.Index(list(names), name="id", dtype=str)
        return pd.Series(list(names.values()), index=index, dtype=str, name="name")

    @property
    def species(self) -> pd.DataFrame:
        """One row per species of the state, with its `initial` count."""
        import pandas as pd

        index = pd.Index(self._network.species, name="species", dtype=str)
        return pd.DataFrame({"initial": np.array(self._network.initial, np.int64)}, index=index)

    @property
    def parameters(self) -> pd.Series:
        """The parameters, compartment sizes and boundary species, with their values at time 0.

        A local parameter is `reaction.parameter`. One that a formula defines is listed if constant.
        """
        import pandas as pd

        values = self._reading.parameters
        index = pd.Index(list(values), name="parameter", dtype=str)
        return pd.Series(list(values.values()), index=index, dtype=float, name="value")

    @property
    def reactions(self) -> pd.DataFrame:
        """One row per one-way channel: its SBML `reaction`, `equation` and `propensity`."""
        import pandas as pd

        channels, curves = self._network.channels, self._network.integrated
        rows = [(one.reaction, one.equation, to_text(one.law, curves)) for one in channels]
        columns = ["reaction", "equation", "propensity"]
        return pd.DataFrame(rows, index=self._channels(), columns=columns, dtype=str)

    @property
    def stoichiometry(self) -> pd.DataFrame:
        """The net change of each species (rows) by each channel (columns), in a burst of size 1."""
        import pandas as pd

        changes = self._network.changes.T.copy()
        return pd.DataFrame(changes, index=self.species.index, columns=self._channels())

    @property
    def notes(self) -> list[str]:
        """Every choice made while reading, as sentences."""
        return list(dict.fromkeys(self._reading.remarks.notes))

    def propensities(self, states: pd.DataFrame, *, time: float = 0.0) -> pd.DataFrame:
        """Each channel's law at each row of counts, also where the channel cannot fire.

        `states` has a column per species; others are ignored. `time` is put in the laws as it is,
        without applying events.
        """
        import pandas as pd

        network = self._network
        try:
            states = pd.DataFrame([states] if _is_one_state(states) else states)
            known = {c: find_id(c, network.species, network.names) for c in states.columns}
            states = states.rename(columns={c: n for c, n in known.items() if n and n not in known})
            columns = [name if name in states else f"{name}_" for name in network.species]
            if missing := [column[:-1] for column in columns if column not in states]:
                raise ModelError(f"it has no column for {listing(missing)}")
            counts = states[columns].to_numpy(dtype=float)
        except (TypeError, ValueError) as error:
            raise ModelError(f"`states` must be a table of counts, but: {error}.") from None
        rates = np.empty((len(states), len(network.channels)))
        for column, law in enumerate(network.laws):
            rates[:, column] = evaluate_on_states(law, network.species, counts, time)
        return pd.DataFrame(rates + 0.0, index=states.index, columns=self._channels())

    def _channels(self) -> pd.Index:
        import pandas as pd

        return pd.Index([one.name for one in self._network.channels], name="channel", dtype=str)

    def __repr__(self) -> str:
        species, channels = len(self._network.species), len(self._network.channels)
        return f"<Model {self.name}: {species} species, {channels} channel{'s' * (channels != 1)}>"

    def _repr_html_(self) -> str:
        tables = shown_tables(self).values()
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        heading = f"<p><b>{html.escape(repr(self)[1:-1])}</b></p>"
        return (
            heading + "".join(table.to_html(max_rows=30) for table in tables) + f"<ul>{notes}</ul>"
        )


def shown_tables(model: Model) -> dict[str, pd.DataFrame]:
    """The species, parameters, channels and any events for a reader, with their display names."""
    network, channels = model._network, model.reactions
    tables = {
        "species": model.species,
        "parameters": model.parameters.to_frame(),
        "channels": channels,
    }
    for table in tables.values():
        ids = list(table["reaction"] if table is channels else table.index)
        if (shown := [network.names.get(known, known) for known in ids]) != ids:
            table["name"] = shown
    formulas = [(channels, "equation"), (channels, "propensity")]
    if model._description.events:
        tables["events"] = events = _event_table(model._description.events)
        formulas += [(events, str(column)) for column in events]
    for table, column in formulas:
        table[column] = [_WORD.sub(lambda m: network.label(m[0]), x) for x in table[column]]
    return tables


def _event_table(events: Sequence[Event]) -> pd.DataFrame:
    """The events in the file's own names and units."""
    import pandas as pd

    rows = [
        {
            "trigger": to_text(event.trigger),
            "assignments": ", ".join(f"{name} = {to_text(to)}" for name, to in event.assignments),
            "delay": to_text(event.delay) if event.delay else "0",
            "priority": to_text(event.priority) if event.priority else "none",
        }
        for event in events
    ]
    return pd.DataFrame(rows, pd.Index([event.name for event in events], name="event"), dtype=str)


def _is_one_state(states: Any) -> bool:
    """Whether `states` maps species to single counts, as a dict or Series does."""
    is_mapping = hasattr(states, "items") and not hasattr(states, "columns")
    return is_mapping and all(np.ndim(count) == 0 for _, count in states.items())


class _Default(str):
    """A default that `load` can tell from the same text given on purpose."""


_AS_WRITTEN = _Default("as_written")


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Reading makes many objects and no cycles, so the search for those would only cost time."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


def load(
    source: Any,
    *,
    parameters: Mapping[str, float | str] | None = None,
    initial: Mapping[str, float | str] | None = None,
    fixed: Iterable[str] = (),
    volume: str | float | None = None,
    concentration: str | float | None = None,
    molecules_per_unit: float | None = None,
    kinetics: str | Iterable[str] = _AS_WRITTEN,
    split: Mapping[str, bool] | bool | None = None,
    bursts: Mapping[str, str | float] | None = None,
    delays: Mapping[str, str | float] | None = None,
) -> Model:
    """Read a model as a jump process. Options take ids, or display names that are unambiguous.

    Args:
        source: A path, an open file, SBML or Antimony text, a tellurium or RoadRunner model, a
            libSBML document or model, or a `Model`, whose options these add to. It is not changed.
        parameters: New values for parameters, compartment sizes and boundary species, in the
            model's units. Initial assignments that read them are worked out again. Text such as
            "gamma(4, 5)" is drawn once per cell. A parameter that it reads and the model lacks is
            added, if it is given a value here too.
        initial: Initial counts, in molecules, or draws such as "poisson(12)".
        fixed: Species to hold constant, like boundary species.
        volume: The real size of the largest compartment, such as "1 fL" or a number of litres.
            It turns concentrations into counts, and implies `kinetics="ode"`.
        concentration: With `volume`, what a concentration of 1 means, such as "nM", where the
            file does not say or is wrong.
        molecules_per_unit: Instead of these, the molecules in one unit of amount. It overrides the
            declared units.
        kinetics: "as_written"; "ode" to keep the mean rates of a model written for differential
            equations, and supply the noise that it leaves open; "combinatorial" to read a
            reactant's `X^2` as `X*(X - 1)`; "counts" to read each species in a law as its count,
            whatever its compartment; or a list of these. Giving "as_written" stops the warnings
            that name the others.
        split: For each reaction named, whether its law is a net rate to run as two directions.
            False splits none.
        bursts: For each reaction named, the mean of the geometric bursts in which its products
            come: a parameter, a number or a formula. 0 is a possible size. A parameter that the
            model lacks is added, if `parameters` gives its value.
        delays: For each reaction named, how much later its products appear: a number, a parameter,
            or a draw such as "gamma(4, 0.5)" that each firing makes anew. Reactants leave at once,
            and one that the reaction gives back stays. New parameters are added as for `bursts`.
            Only exact runs follow a delay, and 0 removes one.

    Raises:
        ModelError: The source or an option cannot be used. The message names the remedy.
    """
    earlier = source if isinstance(source, Model) else None
    with _collector_paused():
        description = earlier._description if earlier else describe(source)
    description = with_new_parameters(description, parameters, initial, bursts, delays)
    description, options = updated(
        earlier._options if earlier else Options(),
        description,
        parameters=parameters,
        initial=initial,
        fixed=fixed,
        volume=volume,
        concentration=concentration,
        molecules_per_unit=molecules_per_unit,
        kinetics=None if kinetics is _AS_WRITTEN else kinetics,
        split=split,
        bursts=bursts,
        delays=delays,
    )
    if earlier and options == earlier._options and description is earlier._description:
        return earlier
    given = set(earlier._reading.remarks.warnings if earlier else ())
    with _collector_paused():
        model = Model(description, options, given)
    for message in dict.fromkeys(model._reading.remarks.warnings):
        if message not in given:
            warn(message, model._reading.remarks.categories.get(message, ModelWarning))
    return model


def parts_of(model: Model) -> tuple[Description, Options]:
    """What a model is built from."""
    return model._description, model._options


def one_cell(model: Model, drawn: Mapping[str, float]) -> Model:
    """The model of a cell that drew these values. Its warnings were given for all cells."""
    options = replace(model._options, parameters={**model._options.parameters, **drawn})
    return Model(model._description, options, model._reading.remarks.warnings)


def network_of(source: Any) -> Network:
    """The network of any source that `load` takes."""
    return (source if isinstance(source, Model) else load(source))._network


def example(name: str) -> Model:
    """A bundled model.

    The names are "birth_death", "bursty_gene", "dividing_cell", "gene_expression", "phage_lambda"
    and "toggle_switch".
    """
    files = example_files()
    if not isinstance(name, str) or name not in files:
        raise unknown_name("example", name, files)
    return load(files[name])
