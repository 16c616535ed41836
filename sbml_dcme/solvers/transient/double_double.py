"""The residual of a polynomial solution in double-double arithmetic (Dekker 1971).

A *pair* is a sum of two doubles, which holds about 32 digits. It is stored as a complex number: the
real part is the rounded value, and the imaginary part what that leaves out. NumPy's long double
would not do, since on Windows and on Apple's processors it is a plain double.
"""

from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.compiling import kernel, subroutine

Pairs = NDArray[np.complex128]
Indices = NDArray[np.int32]

_SPLITTER = 2.0**27 + 1


def as_pairs(decimals: NDArray[Any]) -> Pairs:
    """The pairs nearest to an array of `Decimal`."""
    pairs = [complex(float(value), float(value - Decimal(float(value)))) for value in decimals.flat]
    return np.reshape(pairs, decimals.shape)


def plus(pairs: Pairs, doubles: Floats) -> Pairs:
    """The sums, where the doubles need to be right only to their own last digit."""
    small = doubles + pairs.imag
    high = pairs.real + small
    taken = high - pairs.real
    return np.asarray(high + 1j * ((pairs.real - (high - taken)) + (small - taken)))


@subroutine
def _add(x: complex, y: complex) -> complex:
    total = x.real + y.real
    taken = total - x.real
    rest = (x.real - (total - taken)) + (y.real - taken) + (x.imag + y.imag)
    high = total + rest
    return complex(high, rest - (high - total))


@subroutine
def _multiply(x: complex, y: complex) -> complex:
    """Each factor is split into halves of 26 bits, whose products are exact."""
    x_high = _SPLITTER * x.real - (_SPLITTER * x.real - x.real)
    y_high = _SPLITTER * y.real - (_SPLITTER * y.real - y.real)
    x_low, y_low, product = x.real - x_high, y.real - y_high, x.real * y.real
    rest = (x_high * y_high - product) + x_high * y_low + x_low * y_high + x_low * y_low
    return complex(product, rest + (x.real * y.imag + x.imag * y.real))


@subroutine
def _accumulate(total: Pairs, weight: complex, row: Pairs) -> None:
    for point in range(len(total)):
        total[point] = _add(total[point], _multiply(weight, row[point]))


@subroutine
def _move(residual: Pairs, source: int, target: int, rates: Pairs, amounts: Pairs) -> None:
    for point in range(len(rates)):
        flow = _multiply(rates[point], amounts[point])
        residual[source, point] = _add(residual[source, point], flow)
        residual[target, point] = _add(residual[target, point], -flow)


@kernel
def fill_residual(
    starts: Indices,
    columns: Indices,
    flows: Floats,
    targets: Indices,
    coefficients: Floats,
    vector: Floats,
    changes: Pairs,
    values: Pairs,
    slopes: Pairs,
    powers: Pairs,
    residual: Pairs,
    scratch: Pairs,
) -> None:
    """Add x' - A x to `residual`, with a column per point.

    Here x = `vector` + `changes` @ `values` and x' = `changes` @ `slopes`. A has the constant
    `flows`, as CSR rows, and for each channel the rates `coefficients`.T @ `powers` to `targets`.
    """
    amounts, rates = scratch[0], scratch[1]
    for state in range(len(vector)):
        amounts.fill(vector[state])
        for stage in range(len(values)):
            _accumulate(amounts, changes[state, stage], values[stage])
            _accumulate(residual[state], changes[state, stage], slopes[stage])
        if state + 1 >= len(starts):
            continue
        for entry in range(starts[state], starts[state + 1]):
            rates.fill(flows[entry])
            _move(residual, state, columns[entry], rates, amounts)
        for channel in range(len(targets)):
            rates.fill(0.0)
            for order in range(len(powers)):
                _accumulate(rates, complex(coefficients[channel, order, state]), powers[order])
            _move(residual, state, targets[channel, state], rates, amounts)
