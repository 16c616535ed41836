"""Checks of the options that the analyses share."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from sbml_dcme.errors import ModelError, listing, unknown_name
from sbml_dcme.meg.groups import Groups
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.network.expression import symbol, symbols
from sbml_dcme.network.names import find_id
from sbml_dcme.network.network import Network
from sbml_dcme.network.reduction import bearing_on
from sbml_dcme.truncation.limits import Limits

Sizes = Mapping[str, int | None] | Iterable[int | None] | int | None

LISTING_METHODS = ("auto", "direct", "multilevel", "petsc")
SMALLEST_TOL = 1e-250


def check_tol(tol: Any) -> float:
    """`tol` as a float between 0 and 1."""
    if not is_number(tol) or not SMALLEST_TOL <= tol < 1:
        raise ModelError(
            f"tol must be a number below 1 and at least {SMALLEST_TOL:g}, such as 1e-9, "
            f"not {tol!r}."
        )
    return float(tol)


def check_max_states(max_states: Any) -> int | None:
    """`max_states` as a positive integer, or None."""
    if max_states is None:
        return None
    if not _is_whole(max_states) or max_states < 1:
        raise ModelError(f"max_states must be a positive whole number, not {max_states!r}.")
    return int(max_states)


def check_method(method: Any, known: tuple[str, ...] = LISTING_METHODS) -> str:
    """`method` as one of those `known`."""
    if not isinstance(method, str) or method not in known:
        raise unknown_name("method", method, known)
    return method


def kept_part(network: Network, keep: Any) -> Network:
    """The network of the species that `keep` names and of those that bear on them."""
    if keep is None:
        return network
    words = [keep] if isinstance(keep, str) else list(keep) if isinstance(keep, Iterable) else []
    if not words:
        raise ModelError(f'`keep` must name at least one species, as in keep=["X"], not {keep!r}.')
    formulas = {name: symbol(name) for name in network.species}
    formulas |= {**network.other_species, **network.definitions}
    names = symbols(*(formulas[network.id_of(word, formulas, "species")] for word in words))
    if not names & set(network.species):
        raise ModelError(
            f"`keep` names only {listing(map(str, words))}, which no reaction changes. Name a "
            "species that varies."
        )
    return bearing_on(network, names)


def check_limits(network: Network, sizes: Any, max_states: Any) -> Limits:
    """The limits from the user's options. A size for every MEG asks for the whole box."""
    groups = find_groups(network)
    given = tuple(given_sizes(sizes, network, groups))
    whole = sizes is not None and None not in given
    return Limits(groups, given, check_max_states(max_states), whole)


def given_sizes(sizes: Any, network: Network, groups: Groups) -> list[int | None]:
    """The size that the user gave for each MEG, or None where it is ours to choose."""
    names = groups.names
    if sizes is None:
        return [None] * len(names)
    if hasattr(sizes, "items"):
        by_name = {}
        for word, size in sizes.items():
            name = find_id(word, {*names, *network.species}, network.names) or word
            if name not in names:
                raise _not_a_meg(name, network, groups)
            if name in by_name:
                raise ModelError(f"`sizes` names MEG {name} twice. Give it one size.")
            by_name[name] = size
        values = [by_name.get(name) for name in names]
    else:
        several = isinstance(sizes, Iterable) and not isinstance(sizes, str | bytes | set)
        values = list(sizes) if several else [sizes]
    if len(values) != len(names):
        which = f" ({listing(names)})" if names else ", since it is closed"
        raise ModelError(
            f"{len(values)} size(s) were given, but the model has {len(names)} MEG(s){which}. "
            "Give one size for each MEG, or give them by name."
        )
    for name, value in zip(names, values, strict=True):
        if value is not None and (not _is_whole(value) or value < 0):
            raise ModelError(
                f"The size of MEG {name} must be a whole number and not negative, not {value!r}."
            )
    return [None if value is None else int(value) for value in values]


def _not_a_meg(name: Any, network: Network, groups: Groups) -> ModelError:
    if name in network.species:
        column = network.species.index(name)
        for moiety in groups.open:
            if moiety.weights[column]:
                return ModelError(
                    f"{name} is not a MEG but a part of MEG {moiety.name} ({moiety.formula}). "
                    f"Give the size of {moiety.name}."
                )
        return ModelError(f"{name} is not a MEG: a conservation law limits it. Give it no size.")
    return unknown_name("MEG", name, groups.names)


def is_number(value: Any) -> bool:
    """Whether a value is a real number, and not True or False."""
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_whole(value: Any) -> bool:
    return is_number(value) and abs(value) < 2**62 and value == int(value)
