"""How a chain forgets: its slowest rates of decay, and the correlations in its steady state.

A *rate* is an eigenvalue of -Q, for the generator Q. All is found by Arnoldi's iteration on the
*resolvent*, the inverse of (shift - Q), whose eigenvalues are 1 / (shift + rate). Its solves
subtract nothing, so a rate of 1e-20 keeps its digits, but one shift resolves only the rates within
some decades of itself, and further shifts follow as needed. The shift 0 uses the steady
state's own factors.

A measure x is held as the vector x / sqrt(p). In that form exp(tQ) lengthens no vector, which keeps
the eigenvalues well conditioned. Errors are estimates, and include the share of a vector that lies
on the edge of the states.
"""

import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.machine import usable_memory
from sbml_dcme.progress import stage
from sbml_dcme.solvers.hitting import EDGE_FACTOR, SolvedChain

Kernel = Callable[[np.ndarray, Floats], np.ndarray]
"""From rates (a row) and points (a column), what a decay at each rate adds at each point."""

_ACCURACY = 1e-6
"""For the estimates, which are some tens of times the true errors."""

_UNSOUND = 0.1
"""With an error above this, a rate tells nothing."""

_ROUNDING = {"direct": 1e-15, "multilevel": 1e-12}
_RESOLVED = 1e5
"""The ratio of rates that one shift resolves."""

_SMALLEST = 1e-250
_MOST_STEPS = 120
_FEWEST_STEPS = 6
_WIDEST_BLOCK = 6
_PACES_PER_SHIFT = 1e4
_FREQUENCIES_PER_SHIFT = 36
_STEPS_TO_SEE = 20
"""After so many, an oscillation with a frequency near the shift shows among the rates."""

_FASTEST = 4
"""No rate is above twice the largest outflow; this leaves room for rounding."""


class _Resolvents:
    """A chain's resolvents, on the measures that sum to 0 over each closed class.

    Jumps into a closed class count as exits, which changes no rate. Transient states are weighed by
    the time spent in them.
    """

    def __init__(self, chain: SolvedChain, transient: bool) -> None:
        self.chain, solution = chain, chain.solution
        self.rounding = _ROUNDING[solution.method]
        self._classes, self._passing = solution.classes + 1, solution.classes < 0
        self._rates, self._exits = chain.rates, np.zeros(len(self._classes))
        weights = solution.probabilities
        if transient and self._passing.any():
            jumps = chain.rates.tocoo()
            ends = self._passing[jumps.row] & ~self._passing[jumps.col]
            self._exits += np.bincount(jumps.row[ends], jumps.data[ends], len(weights))
            kept = (jumps.row[~ends], jumps.col[~ends])
            self._rates = csr_array((jumps.data[~ends], kept), shape=jumps.shape)
            # A start that only stands for states left out has no rate of its own.
            real = (np.bincount(jumps.col, minlength=len(weights)) > 0) | (chain.leaving == 0)
            if (sources := self._passing & real).any():
                times = solution.occupation(sources.astype(float))
                weights = np.where(sources, times / times[sources].max(), weights)
        self.weights = np.where(weights > _SMALLEST, weights, 0.0)
        self.roots = np.sqrt(self.weights)
        self._masses = np.bincount(self._classes, self.weights)
        self._masses[(self._masses == 0) | (np.arange(len(self._masses)) == 0)] = np.inf

    def centred(self, vector: Floats) -> Floats:
        """Without its part along the steady state of any class."""
        means = np.bincount(self._classes, vector * self.roots) / self._masses
        return vector - means[self._classes] * self.roots

    def on_edge(self, entries: np.ndarray, decays: Floats) -> Floats:
        """The share of each vector that would leave the states before it decays at its rate.

        The `entries` are those on the edge, of vectors of length 1 in columns.
        """
        leaving = self.chain.leaving[self.chain.edge, None]
        chances = leaving / np.maximum(leaving, decays)
        return EDGE_FACTOR * (np.square(np.abs(entries)) * chances).sum(axis=0)

    def at(self, shift: float) -> Callable[[Floats], Floats]:
        """The resolvent, for vectors in rows."""
        solve = self.chain.solution.occupation
        if shift:
            none = np.zeros(len(self.roots), bool)
            solve = self.chain.system(self._rates, self._exits + shift, none).occupation
        elif self._rates is not self.chain.rates:
            stops = np.isin(np.arange(len(self.roots)), self.chain.solution.references)
            solve = self.chain.system(self._rates, self._exits, stops).occupation
        return lambda rows: np.array(
            [self.centred(x * self.inverse_roots) for x in solve((rows * self.roots).T).T]
        )

    def highest_frequency(self, decay: float) -> float:
        """The most that the imaginary part of a rate can be, if its real part is below `decay`.

        The first limit is Cauchy and Schwarz's on the net flows, and is 0 with detailed balance.
        The second, Dmitriev and Dynkin's, is met by a ring of all the states.
        """
        flows = csr_array(self._rates.multiply(self.weights[:, None]))
        traffic, net = flows + flows.T, flows - flows.T
        traffic.data = 1 / np.maximum(traffic.data, 1e-300)
        drive = net.multiply(traffic).multiply(net).sum(axis=1) * self.inverse_roots**2
        return min(float(np.sqrt(2 * drive.max() * decay)), decay * len(drive) / np.pi)

    @cached_property
    def inverse_roots(self) -> Floats:
        """One over the roots of the weights, or 0."""
        return np.divide(1, self.roots, out=np.zeros(len(self.roots)), where=self.roots > 0)


class _Arnoldi:
    """An orthonormal basis that grows by a block of vectors a step, and the resolvent within it."""

    def __init__(self, resolvents: _Resolvents, shift: float, starts: list[Floats]) -> None:
        self._resolvents, self._apply, self._shift = resolvents, resolvents.at(shift), shift
        states, self.rounding = len(resolvents.roots), resolvents.rounding
        room = max(3 * len(starts), usable_memory() // (16 * states))
        most = min(states + len(starts), (_MOST_STEPS + 1) * len(starts), room)
        self._basis, self._matrix = np.empty((most, states)), np.zeros((most, most))
        self.size = self._known = 0
        for start in starts:
            self._add(resolvents.centred(start))

    @property
    def can_grow(self) -> bool:
        """Whether there are new directions, and room for what they lead to."""
        return self.size < self._known and 2 * self._known - self.size <= len(self._basis)

    @property
    def is_whole(self) -> bool:
        """Whether the resolvent leads nowhere outside the basis."""
        return self.size == self._known

    def grow(self) -> None:
        """Apply the resolvent to the newest block."""
        for vector in self._apply(self._basis[self.size : self._known]):
            parts = self._add(vector)
            self._matrix[: len(parts), self.size] = parts
            self.size += 1

    def decompose(self, blur: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rates, and their left and right vectors; after noise of `blur` times the matrix."""
        matrix = self._matrix[: self.size, : self.size]
        scale = np.abs(matrix).max()
        noise = blur * np.random.default_rng(0).standard_normal(matrix.shape)
        values, right = np.linalg.eig(matrix / scale + noise)
        values = np.where(np.abs(values) > 1e-20, values, 1e-20) * scale
        return 1 / values - self._shift, np.linalg.pinv(right, 1e-16), right

    def residuals(self, rates: np.ndarray, right: np.ndarray) -> Floats:
        """How far each vector is from an eigenvector, as a share of its eigenvalue."""
        beyond = self._matrix[self.size : self._known, : self.size]
        return np.linalg.norm((beyond @ right) * (rates + self._shift), axis=0)

    def on_edge(self, vectors: np.ndarray, decays: Floats) -> Floats:
        """`_Resolvents.on_edge` of columns of length 1 in the basis."""
        edge = self._basis[: self.size].take(self._resolvents.chain.edge, axis=1)
        return self._resolvents.on_edge(edge.T @ vectors, decays)

    def start_on_edge(self) -> float:
        """The same for the first vector and for what the resolvent makes of it."""
        image = self._matrix[: self.size, 0] / np.abs(self._matrix[:, 0]).max()
        vectors = np.column_stack([np.eye(self.size)[0], image / np.linalg.norm(image)])
        decay = abs(1 / self._matrix[0, 0] - self._shift)
        return float(self.on_edge(vectors, np.full(2, decay)).max())

    def _add(self, vector: Floats) -> Floats:
        """Add what is new in a vector to the basis; returns its parts along the basis."""
        scale = np.abs(vector).max() or 1.0
        basis, vector, parts = self._basis[: self._known], vector / scale, np.zeros(self._known)
        before = np.linalg.norm(vector)
        for _ in range(2):
            along = basis @ vector
            vector, parts = self._resolvents.centred(vector - along @ basis), parts + along
        if (length := np.linalg.norm(vector)) > 10 * self.rounding * before:
            self._basis[self._known], parts = vector / length, np.append(parts, length)
            self._known += 1
        return parts * scale


def slowest_rates(chain: SolvedChain, count: int) -> tuple[np.ndarray, Floats, Floats]:
    """The rates with the least real parts, one of each complex pair; fewer if there are no more.

    Also returns their relative errors, from the edge and from the iteration.
    """
    resolvents, random = _Resolvents(chain, transient=True), np.random.default_rng(0)
    found = np.zeros((3, 0), complex)
    shift, floor, searched, fastest = 0.0, 0.0, 0.0, _FASTEST * chain.rates.sum(axis=1).max()
    while found.shape[1] < count and floor < fastest:
        starts = [_start(resolvents, random) for _ in range(min(count, _WIDEST_BLOCK))]
        arnoldi = _Arnoldi(resolvents, shift, starts)
        if not arnoldi.can_grow:
            break
        new, floor, shift = _resolve(arnoldi, count - found.shape[1], shift, floor)
        found = _slowest(np.hstack([found, new]), count)
        sizes = np.abs(arnoldi.decompose()[0])
        searched = sizes[sizes > 1.01 * found[0].real.max(initial=0)].min(initial=floor)
    # A shift finds the rates nearest to it, so an oscillation may lie behind many faster decays.
    while (found[1].real < _UNSOUND).any():
        decay = found[0, -1].real
        if not searched < (highest := np.hypot(decay, resolvents.highest_frequency(decay))):
            break
        top = min(highest, _FREQUENCIES_PER_SHIFT * searched)
        shift, searched = max(top / np.sqrt(_FREQUENCIES_PER_SHIFT), searched), top
        arnoldi = _Arnoldi(resolvents, shift, [_start(resolvents, random)])
        found = _with_oscillations(arnoldi, shift, found)
    rates, of_edge, of_iteration = found
    return rates, of_edge.real, of_iteration.real


def _slowest(found: np.ndarray, count: int) -> np.ndarray:
    return found[:, np.argsort(found[0].real, kind="stable")[:count]]


def _with_oscillations(arnoldi: _Arnoldi, shift: float, found: np.ndarray) -> np.ndarray:
    """The rates `found`, over their errors, after slower oscillations have replaced the fastest."""
    best, margins = found, np.minimum(1e-3 + 10 * found[2].real, 0.5) * found[0].real
    with stage("Looking for oscillations", unit="steps") as iterating:
        while arnoldi.can_grow:
            arnoldi.grow()
            iterating.advance()
            if arnoldi.can_grow and (arnoldi.size < _STEPS_TO_SEE or arnoldi.size % 10):
                continue
            rates, residuals, of_edge, of_iteration = _ritz_values(arnoldi, shift)
            known = (np.abs(rates[:, None] - found[0]) <= margins).any(axis=1)
            rings = (rates.imag > np.maximum(rates.real, shift / 1e3)) & (rates.real > 0) & ~known
            new = np.array([rates, of_edge, of_iteration])[:, rings & (of_iteration < _UNSOUND)]
            best = _slowest(np.hstack([found, new]), found.shape[1])
            least = rates.real - residuals * np.abs(rates + shift)
            settled = (of_iteration <= _ACCURACY) | (residuals <= 10 * arnoldi.rounding)
            if settled[rings & (least < best[0, -1].real)].all():
                break
    return best


def _start(resolvents: _Resolvents, random: np.random.Generator) -> Floats:
    """Half noise and half a mixture of the counts, which oscillations show in."""
    vector = random.standard_normal(len(resolvents.roots)) * (resolvents.roots > 0)
    vector /= np.linalg.norm(vector)
    for counts in resolvents.chain.coordinates.T:
        part = resolvents.centred(counts * resolvents.roots)
        vector += random.standard_normal() * part / max(float(np.linalg.norm(part)), 1e-3)
    return vector if np.linalg.norm(resolvents.centred(vector)) > 1e-9 else 0 * vector


def _resolve(
    arnoldi: _Arnoldi, count: int, shift: float, floor: float
) -> tuple[np.ndarray, float, float]:
    """The slowest rates above `floor` that a shift resolves, over their two errors.

    Also returns the floor and the shift for the next ones.
    """
    with stage("Finding the slowest rates", unit="steps") as iterating:
        for step in itertools.count(1):
            arnoldi.grow()
            iterating.advance()
            if arnoldi.can_grow and (step < _FEWEST_STEPS or step % (1 + step // 20)):
                continue
            rates, residuals, of_edge, of_iteration = _ritz_values(arnoldi, shift)
            sizes = np.abs(rates)
            ceiling = _RESOLVED * (shift or sizes.min())
            rates = np.where(np.abs(rates.imag) > 1e-4 * sizes, rates, rates.real)
            within = (sizes > max(floor, shift / 1e3)) & (sizes <= ceiling) & (rates.imag >= 0)
            seen = within & (residuals < 0.1)
            if not arnoldi.can_grow and seen.sum() < count:
                seen = within
            chosen = np.flatnonzero(seen)[np.argsort(rates.real[seen], kind="stable")[:count]]
            settled = (of_iteration <= _ACCURACY) | (residuals <= 10 * arnoldi.rounding)
            all_seen = len(chosen) == count or (seen == within).all()
            if not arnoldi.can_grow or (all_seen and settled[chosen].all()):
                break
    beyond = sizes[sizes > ceiling].min(initial=np.inf)
    following = float(np.clip(beyond / 10, ceiling, 1e6 * ceiling))
    return np.array([rates, of_edge, of_iteration])[:, chosen], ceiling, following


def _ritz_values(arnoldi: _Arnoldi, shift: float) -> tuple[np.ndarray, Floats, Floats, Floats]:
    """The rates in the basis, their residuals, and their errors from the edge and the iteration.

    A repeated rate with one eigenvector, as from two species that decay alike, is split by the
    least error. The mean of the parts is far better than any of them.
    """
    rates, left, right = arnoldi.decompose()
    residuals, conditions = arnoldi.residuals(rates, right), np.linalg.norm(left, axis=1)
    decays = np.maximum(np.abs(rates.real), 1e-300)
    of_edge = conditions * arnoldi.on_edge(right, decays)
    with np.errstate(over="ignore"):
        of_iteration = conditions * (residuals + arnoldi.rounding) * np.abs(rates + shift) / decays
    reach = np.where(conditions > 100, np.minimum(10 * (of_edge + of_iteration), 0.01), 0) * decays
    distances = np.abs(rates - rates[:, None])
    parts = distances <= np.minimum(reach, reach[:, None])
    split = np.where(parts.sum(axis=1) > 1, (distances * parts).max(axis=1) / decays, np.inf)
    means = parts @ rates / parts.sum(axis=1)
    return means, residuals, np.minimum(of_edge, split), np.minimum(of_iteration, split)


def autocorrelation(
    chain: SolvedChain, values: Floats, lags: Floats
) -> tuple[Floats, float, float]:
    """At lags that are not negative, for a value per state that varies.

    Also returns the absolute errors from the edge and from the iteration.
    """

    def decay(rates: np.ndarray, lags: Floats) -> np.ndarray:
        # Rounding gives either sign to a rate far above the shift.
        return np.exp(-(np.abs(rates.real) + 1j * rates.imag) * lags)

    signal = _Signal(chain, values)
    moving, later = np.ones(len(lags)), lags > 0
    moving[later], error = signal.sums(decay, lags[later], 10 / lags[later], relative=False)
    share = signal.variance / (signal.variance + signal.frozen)
    return 1 - share + share * moving if signal.frozen else moving, signal.on_edge, error


def spectrum(
    chain: SolvedChain, values: Floats, frequencies: Floats
) -> tuple[Floats, float, float]:
    """At angular frequencies that are not negative, for a value per state.

    Also returns the relative errors from the edge and from the iteration.
    """
    signal = _Signal(chain, values)
    powers, moving = np.zeros(len(frequencies)), frequencies > 0
    points = frequencies[moving]
    powers[moving], error = signal.sums(lambda r, w: 2 / (r + 1j * w), points, 5 * points, True)
    if not moving.all():
        time, doubt = signal.correlation_time()
        powers[~moving], error = 2 * time, max(error, doubt)
    lasting = np.where(~moving & (signal.frozen > 0), np.inf, 0.0)
    return signal.variance * powers + lasting, signal.on_edge, error


class _Signal:
    """A value per state: its `variance` within closed classes, and that `frozen` between them."""

    def __init__(self, chain: SolvedChain, values: Floats) -> None:
        self._resolvents = resolvents = _Resolvents(chain, transient=False)
        values = np.where(resolvents.weights > 0, values - values[resolvents.weights.argmax()], 0.0)
        whole = (values - resolvents.weights @ values) * resolvents.roots
        self._vector = resolvents.centred(whole)
        parts = np.square([self._vector, whole - self._vector]).sum(axis=1)
        self.variance, self.frozen = np.where(parts > 1e-24 * parts.sum(), parts, 0.0)
        self.on_edge = 0.0

    def correlation_time(self) -> tuple[float, float]:
        """The integral of the autocorrelation over positive lags, and its relative error."""
        if not self.variance:
            return 0.0, 0.0
        resolvents, vector = self._resolvents, self._vector / np.sqrt(self.variance)
        image = resolvents.at(0.0)(vector[None])[0]
        time, sizes = float(vector @ image), np.abs(vector) * resolvents.roots
        # Whatever rounding adds to a basin lasts until the reference is reached.
        longest = resolvents.chain.solution.occupation(sizes) @ (
            np.abs(vector) * resolvents.inverse_roots
        )
        entries = np.column_stack([vector, image / np.linalg.norm(image)])[resolvents.chain.edge]
        self.on_edge = max(
            self.on_edge, resolvents.on_edge(entries, np.full(2, 1 / abs(time))).max()
        )
        return time, (10 * resolvents.rounding) ** 2 * longest / abs(time)

    def sums(
        self, kernel: Kernel, points: Floats, paces: Floats, relative: bool
    ) -> tuple[Floats, float]:
        """At each point, the sum of the kernel over the decays of the signal; and the worst error.

        A point's *pace* is the shift that suits it.
        """
        sums, errors = np.zeros(len(points)), np.full(len(points), np.inf if self.variance else 0.0)
        pending = np.isinf(errors)
        while pending.any():
            rows, lowest = np.flatnonzero(pending), paces[pending].min()
            near = paces[rows] <= lowest * _PACES_PER_SHIFT
            shift = np.quantile(paces[rows[near]], 0.5, method="lower")
            new, doubts = self._at(shift, kernel, points[rows], near, relative)
            better = doubts < errors[rows]
            sums[rows[better]], errors[rows[better]] = new[better], doubts[better]
            suited = (paces[rows] >= shift / 10) & (paces[rows] <= shift * 10)
            pending[rows] = ~suited & (errors[rows] > _ACCURACY)
        return sums, float(errors.max(initial=0))

    def _at(
        self, shift: float, kernel: Kernel, points: Floats, near: Flags, relative: bool
    ) -> tuple[Floats, Floats]:
        """The sums and their errors by one shift, which goes on until the `near` points settle."""

        def sums(blur: float) -> Floats:
            rates, left, right = arnoldi.decompose(blur)
            with np.errstate(all="ignore"):
                return (kernel(rates, points[:, None]) @ (right[0] * left[:, 0])).real

        arnoldi = _Arnoldi(self._resolvents, shift, [self._vector])
        earlier = np.full(len(points), np.inf)
        with stage("Following correlations", unit="steps") as iterating:
            while True:
                while arnoldi.can_grow:
                    arnoldi.grow()
                    iterating.advance()
                    if arnoldi.size % 4 == 0:
                        break
                values = sums(0.0)
                with np.errstate(all="ignore"):
                    scale = np.abs(values) if relative else 1.0
                    change = 0.0 if arnoldi.is_whole else np.abs(values - earlier) / scale
                    rounding = np.abs(values - sums(arnoldi.rounding)) / scale
                    errors = np.nan_to_num(change + rounding, nan=np.inf, posinf=np.inf)
                settled = np.asarray(change <= np.fmax(_ACCURACY / 2, 10 * rounding))
                enough = settled.all() or (
                    settled[near].all() and arnoldi.size >= 4 * _FEWEST_STEPS
                )
                if enough or not arnoldi.can_grow:
                    break
                earlier = values
        self.on_edge = max(self.on_edge, arnoldi.start_on_edge())
        return values, errors
