"""Random numbers for compiled loops.

A *stream* is a counter that moves on by `GOLDEN` before each use, and is scrambled (SplitMix64).
"""

import math

import numpy as np

from sbml_dcme.compiling import subroutine
from sbml_dcme.simulation.propensities import BURST_CODES

GOLDEN = np.uint64(0x9E3779B97F4A7C15)

DRAW_CODES = BURST_CODES | {"exponential": 5, "uniform": 6, "normal": 7, "lognormal": 8, "gamma": 9}
GEOMETRIC, POISSON, _, DISCRETE_UNIFORM, EXPONENTIAL, UNIFORM, NORMAL, LOGNORMAL, GAMMA = (
    DRAW_CODES.values()
)


@subroutine
def scramble(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@subroutine
def uniform_at(stream: np.uint64) -> float:
    """A number strictly between 0 and 1."""
    return float((np.int64(scramble(stream) >> np.uint64(12)) + 0.5) * 2.0**-52)


@subroutine
def burst_size(law: int, first: float, second: float, chance: float) -> float:
    """A draw with these parameters, by inversion of a uniform `chance`; NaN if they are invalid."""
    whole = np.rint(first)
    is_whole = abs(first - whole) <= 1e-12 * first
    if not 0.0 <= first < 1e15:
        return math.nan
    if law == GEOMETRIC:
        return float(np.floor(-math.log(chance) / math.log1p(1.0 / abs(first))))
    if law == DISCRETE_UNIFORM:
        return np.floor(chance * whole) if is_whole and whole > 0.0 else math.nan
    # For the other two, the chance of m + 1 is that of m times (rise - fall m)/(m + 1).
    if law == POISSON:
        rise, fall, mode = first, 0.0, np.floor(first)
        peak = mode * math.log(max(first, 1.0)) - first
    else:
        if not (is_whole and 0.0 <= second <= 1.0):
            return math.nan
        if second == 0.0 or second == 1.0:
            return float(whole * second)
        fall, mode = second / (1.0 - second), np.floor((whole + 1.0) * second)
        rise = whole * fall
        peak = mode * math.log(fall) + whole * math.log1p(-second)
        peak += math.lgamma(whole + 1.0) - math.lgamma(whole - mode + 1.0)
    above = below = math.exp(peak - math.lgamma(mode + 1.0))
    chance, distance = chance - above, 0.0
    while chance > 0.0 and above + below > 1e-20:
        above *= max(0.0, rise - fall * (mode + distance)) / (mode + distance + 1.0)
        if chance <= above:
            return float(mode + distance + 1.0)
        distance += 1.0
        lower = mode - distance
        below *= (lower + 1.0) / (rise - fall * lower) if lower >= 0.0 else 0.0
        chance -= above + below
    return float(mode if chance > 0.0 else mode - distance)


@subroutine
def _normal_at(stream: np.uint64) -> float:
    """A standard normal number, by Box and Muller's method. It uses the next two of the stream."""
    radius = math.sqrt(-2.0 * math.log(uniform_at(stream + GOLDEN)))
    return radius * math.cos(2.0 * math.pi * uniform_at(stream + GOLDEN + GOLDEN))


@subroutine
def _gamma(shape: float, stream: np.uint64) -> tuple[float, np.uint64]:
    """A draw of scale 1, by Marsaglia and Tsang's method, and the stream after it."""
    stream += GOLDEN
    factor = uniform_at(stream) ** (1.0 / shape) if shape < 1.0 else 1.0
    centre = (shape + 1.0 if shape < 1.0 else shape) - 1.0 / 3.0
    while True:
        score = _normal_at(stream)
        stream += GOLDEN + GOLDEN + GOLDEN
        ratio = (1.0 + score / math.sqrt(9.0 * centre)) ** 3
        if ratio > 0.0:
            log_chance = score * score / 2.0 + centre * (1.0 - ratio + math.log(ratio))
            if math.log(uniform_at(stream)) < log_chance:
                return factor * centre * ratio, stream


@subroutine
def drawn(law: int, first: float, second: float, stream: np.uint64) -> tuple[float, np.uint64]:
    """A draw from any law, or NaN if its parameters are invalid, and the stream after it."""
    if law == GAMMA:
        if not (0.0 < first < math.inf and second >= 0.0):
            return math.nan, stream
        value, stream = _gamma(first, stream)
        return second * value, stream
    if law in (NORMAL, LOGNORMAL):
        value = first + second * _normal_at(stream) if second >= 0.0 else math.nan
        return value if law == NORMAL else math.exp(value), stream + GOLDEN + GOLDEN
    stream += GOLDEN
    chance = uniform_at(stream)
    if law == EXPONENTIAL:
        return -math.log(chance) / first if first > 0.0 else math.nan, stream
    if law == UNIFORM:
        return first + (second - first) * chance if first <= second else math.nan, stream
    return burst_size(law, first, second, chance), stream
