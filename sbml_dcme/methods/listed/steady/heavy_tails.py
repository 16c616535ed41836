"""Signs that a steady state's tail falls only as a power, so that a moment may be infinite.

The tail may begin far beyond the listed states and weigh next to nothing, so it is sought in the
laws. Some listed states are taken as *backgrounds*, and one count in them is made huge. Two things
make a power tail there:

- A level's gains and losses nearly balance. With the mean change m and the variance v per time at
  the level L, the probability falls as L^(2 L m / v) / v.
- A loop of MEGs multiplies at a rate g in a background that it leaves at a rate e. The tail then
  falls as L^(-e / g), or more slowly.

Nothing here is proved. A sign only says that a moment needs a proof before it is believed.
"""

import math

import numpy as np

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.meg.caps import species_ceilings
from sbml_dcme.meg.feedback import feedback_loops
from sbml_dcme.meg.groups import Groups
from sbml_dcme.network.evaluation import Table, evaluate_on_states
from sbml_dcme.network.expression import Expr, symbols
from sbml_dcme.network.intervals import enclose
from sbml_dcme.network.reduction import bearing_on
from sbml_dcme.results.listed import Listed

_HUGE = 1e9
"""A count beyond any threshold of a law, at which doubles still resolve a balance to 1e-7."""
_SLOW_GROWTH = 1e-7
"""Of the usual gains. Gains that have a limit feign a growth rate of that limit over `_HUGE`."""
_TYPICAL, _SCATTERED = 64, 192
"""The backgrounds that are drawn by their probability, and those spread evenly over the states."""
_BALANCE_MARGIN = 0.25
"""A moment whose order is this near the limit is finite, but its sum converges very slowly."""
_GROWTH_MARGIN = 3
"""The limit e / g ignores returns to the same background, so a third of it is doubted already."""


class HeavyTails:
    """For each species, the order above which its MEG's tail may make a moment infinite."""

    def __init__(self, law: Listed, groups: Groups) -> None:
        self._network, self._groups = law.network, groups
        self._ceilings = species_ceilings(law.network, groups)
        support, shares = np.flatnonzero(law.probabilities), (np.arange(_TYPICAL) + 0.5) / _TYPICAL
        typical = np.searchsorted(np.cumsum(law.probabilities), shares)
        scattered = np.random.default_rng(0).choice(support, _SCATTERED)
        self._backgrounds = law.states[np.r_[typical, scattered]].astype(np.float64)
        self._laws = Table(law.network.averaged.laws, law.network.species)
        self._jumps = law.network.averaged.changes @ groups.open_weights.T
        with np.errstate(all="ignore"):
            orders = np.array([self._by_balance(meg) for meg in range(len(groups.open))])
            for loop in feedback_loops(law.network, groups):
                orders[loop] = np.fmin(orders[loop], self._by_growth(loop))
        each = np.where(groups.open_weights > 0, orders[:, None], np.inf)
        self._orders = each.min(axis=0, initial=np.inf)

    def threatening(self, expression: Expr) -> list[str]:
        """The species whose tails may make an expression's mean infinite."""
        if np.isinf(self._orders).all():
            return []
        network, expression = self._network, self._network.bind(expression)
        if (order := self._order_of(expression)) <= 0:
            return []
        upstream = bearing_on(network, symbols(expression)).species
        is_heavy = (self._orders < order) & np.isin(network.species, upstream)
        return [name for name, heavy in zip(network.species, is_heavy, strict=True) if heavy]

    def _order_of(self, expression: Expr) -> float:
        """The power of the counts with which an expression grows."""
        tops = np.minimum(self._ceilings[:, None], [_HUGE, _HUGE**2])
        box = {name: (0.0, top) for name, top in zip(self._network.species, tops, strict=True)}
        near, far = np.broadcast_to(np.maximum(*map(np.abs, enclose(expression, box))), 2)
        if far == np.inf:
            return math.inf
        return math.log(far / near, _HUGE) if far > 1.5 * near > 0 else 0.0

    def _unlimited(self, megs: Integers) -> list[int]:
        """The counts of some MEGs that have no ceiling, and that no event resets once huge."""
        is_free = self._groups.open_weights[megs].any(axis=0) & np.isinf(self._ceilings)
        return [column for column in np.flatnonzero(is_free).tolist() if not self._is_reset(column)]

    def _states(self, column: int, count: float) -> Floats:
        return np.where(np.arange(len(self._ceilings)) == column, count, self._backgrounds)

    def _rates(self, column: int, count: float) -> Floats:
        """The rates by background and channel, with one count replaced."""
        states = self._states(column, count)
        supplied = (states[:, None] + self._network.averaged.changes >= 0).all(axis=2)
        return np.nan_to_num(self._laws(states), posinf=1e100).clip(min=0) * supplied

    def _is_reset(self, column: int) -> bool:
        network, states = self._network, self._states(column, _HUGE)
        return any(
            network.species[column] in dict(event.assignments)
            and evaluate_on_states(network.bind(event.trigger), network.species, states).all()
            for event in network.state_events
        )

    def _by_balance(self, meg: int) -> float:
        megs, jumps, orders = np.array([meg]), self._jumps[:, meg], [np.inf]
        for column in self._unlimited(megs):
            near, far = (
                self._rates(column, count)[:_TYPICAL].sum(axis=0) for count in (_HUGE, 2 * _HUGE)
            )
            alters = self._altering(megs, np.arange(len(self._ceilings)) != column)
            if far @ alters > 1.01 * near @ alters:
                continue  # The huge count would change the background, as dimers free monomers.
            variance = near @ jumps**2
            if abs(exponent := 2 * _HUGE * (near @ jumps) / variance) < _HUGE**0.5:
                orders.append(np.log2(far @ jumps**2 / variance) - exponent - 1 - _BALANCE_MARGIN)
        return min(orders)

    def _by_growth(self, loop: Integers) -> float:
        """The growth rate is the largest eigenvalue of the matrix of the levels' rates per head."""
        per_head, leaving = np.zeros((len(self._backgrounds), len(loop), len(loop))), np.inf
        alters = self._altering(loop, self._groups.open_weights[loop].sum(axis=0) == 0)
        for place in range(len(loop)):
            if not (far := [self._rates(one, _HUGE) for one in self._unlimited(loop[[place]])]):
                return np.inf
            per_head[:, place] = np.max([rates @ self._jumps[:, loop] for rates in far], 0) / _HUGE
            leaving = np.fmin(leaving, np.min([rates @ alters for rates in far], axis=0))
        growth = np.linalg.eigvals(per_head).real.max(axis=1)
        gains = self._laws(self._backgrounds).clip(min=0) @ self._jumps[:, loop].clip(min=0).sum(1)
        grows = growth > _SLOW_GROWTH * gains
        return float((leaving / growth)[grows].min(initial=np.inf)) / _GROWTH_MARGIN

    def _altering(self, megs: Integers, among: Flags) -> Flags:
        """The channels that change one of the counts `among` on which the MEGs' changes depend."""
        network = self._network.averaged
        acting = [network.laws[row] for row in np.flatnonzero(self._jumps[:, megs].any(axis=1))]
        is_read = np.isin(network.species, list(symbols(*acting)))
        return np.asarray(network.changes[:, is_read & among].any(axis=1))
