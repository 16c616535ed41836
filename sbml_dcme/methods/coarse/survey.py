"""How abundant each species is, and how widely it varies, by the rate equations.

This only decides where the refinement begins. No error estimate rests on it.
"""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.network.evaluation import Table
from sbml_dcme.network.expression import substitute
from sbml_dcme.network.network import Network
from sbml_dcme.statespace.events import counts_after
from sbml_dcme.statespace.timeline import pieces
from sbml_dcme.truncation.first_sizes import Flow, rough_numerics
from sbml_dcme.truncation.rate_equations import RateEquations

_HIGH_START = 1e4
_NEXT_TO_NONE = 1e-6
_MOST_PIECES = 8
_WIDTHS_PER_RANGE = 8
"""A count that keeps moving is taken to be as wide as this part of its range."""


class Survey(NamedTuple):
    """By species, a high but `usual` count and a `width` like a standard deviation.

    `rates` has each channel's highest rate.
    """

    usual: Floats
    widths: Floats
    rates: Floats


def survey(network: Network, start: Floats, end: float = math.inf) -> Survey:
    """The survey of the long run from some counts, or of the time up to an `end`."""
    with rough_numerics(network):
        parts = _long_run(network, start) if math.isinf(end) else _course(network, start, end)
    highest = (np.fmax.reduce(column) for column in zip(*parts, strict=True))
    return Survey(*(np.nan_to_num(column, posinf=0.0) for column in highest))


def lasting_rest(network: Network, start: Floats) -> Floats | None:
    """Where the rate equations come to rest, if the start seems to have no lasting effect.

    It has none where every reaction goes on at rest, and every species returns after it is lost.
    """
    with rough_numerics(network):
        flow = Flow(network, find_groups(network), start)
        paths, equations = flow.follow(start[None]), flow.equations
        rest, changes = paths.ends[0], equations.changes
        rates = equations.rates(np.vstack([rest, rest * (1 - np.eye(len(rest)))]))
        returns = ((rates[1:] > 0) & (changes.T > 0)).any(axis=1) | ~changes.any(axis=0)
        refills = RateEquations(network, start * ~flow.loose).present >= equations.present
    goes_on = paths.at_rest[0] and (rest[changes.any(axis=0)] > _NEXT_TO_NONE).all()
    is_sure = goes_on and (rates[0] > 0).all() and returns.all() and refills.all()
    return rest if is_sure and not network.state_events else None


def _long_run(network: Network, start: Floats) -> list[Survey]:
    flow = Flow(network, find_groups(network), start)
    paths = flow.follow(np.vstack([start, start + _HIGH_START * flow.directions]))
    parts = []
    for row, rests in enumerate(paths.at_rest):
        times, states = paths.path(row)
        if rests:
            parts.append(_along(flow, states[-1:]))
        if row == 0 and not (rests and states[-1].min() > 0.5):  # what dies out has a past
            parts.append(_along(flow, states if rests else states[times >= times[-1] / 2]))
    return parts


def _course(network: Network, state: Floats, end: float) -> list[Survey]:
    parts, random = [], np.random.default_rng(0)
    for piece in islice(pieces(network, end), _MOST_PIECES):
        moments = np.linspace(piece.start, piece.end, 4 if piece.network.depends_on_time else 2)
        for moment in moments[1:]:
            laws = [substitute(law, {}, moment) for law in piece.network.laws]
            flow = Flow(piece.network.with_laws(laws), find_groups(network), state)
            times, states = flow.follow(state[None]).path(0)
            length = moments[1] - moments[0]
            state = np.array([np.interp(length, times, counts) for counts in states.T])
            parts.append(_along(flow, np.vstack([states[times < length], state])))
        if piece.event:
            counts = np.rint(state[None]).astype(np.int64)
            state = counts_after(piece.whole, piece.event, counts, random)[0].astype(float)
    return parts


def _along(flow: Flow, states: Floats) -> Survey:
    """From the states of one path, and the linear noise at its end if that is stable."""
    states = states[states.max(axis=1) < flow.escape / 1e3] if len(states) > 1 else states
    states = states if len(states) else flow.equations.start[None]
    usual, variances = states.max(axis=0), None
    if len(flow.equations.independent):
        variances = flow.equations.variances(states[-1], np.eye(len(usual)))
    widths = np.ptp(states, axis=0) / _WIDTHS_PER_RANGE
    if variances is None:
        widths = np.maximum(widths, np.sqrt(usual) * flow.equations.changes.any(axis=0))
    else:
        noise = np.minimum(np.sqrt(variances.clip(0)), usual + 1)
        widths = np.maximum(noise, np.minimum(widths, np.sqrt(usual)))
    rates = Table(flow.network.laws, flow.network.species)(states).max(axis=0)
    return Survey(usual, np.minimum(widths, flow.ceilings / 2), rates)
