"""Comparisons that a whole count meets exactly, kept safe from rounding.

In the model's units a count n is a concentration such as n/N/V. So `A*N*V < 6` ought to be false at
six molecules, but rounding may leave its left side just below 6, and `==` may never hold.
"""

import math
from collections.abc import Collection, Mapping
from functools import lru_cache

from sbml_dcme.network.algebra import linear_terms, simplify
from sbml_dcme.network.expression import ONE, Expr, apply, fold, substitute, symbols, walk
from sbml_dcme.network.operators import COMPARISONS

_ROUNDING_ERROR = 1e-12
_MARGIN = 1e-6
"""A threshold is moved by this share of a molecule, to the side on which no count lies."""


def with_exact_thresholds(
    root: Expr, constants: Mapping[str, float], counts: Collection[str]
) -> Expr:
    """An expression in which no comparison of a sum of counts with a whole number is in doubt."""

    def rewrite(node: Expr, args: list[Expr]) -> Expr:
        node = apply(node.op, *args) if args else node
        if node.op not in COMPARISONS or symbols(node).isdisjoint(counts):
            return node
        left, right = args
        if not (margin := _margin(simplify(substitute(left - right, constants)), counts)):
            return node
        below, above = right - margin, right + margin
        if node.op == "eq":
            return apply("and", apply("gt", left, below), apply("lt", left, above))
        if node.op == "ne":
            return apply("or", apply("lt", left, below), apply("gt", left, above))
        return apply(node.op, left, below if node.op in ("lt", "ge") else above)

    return fold(root, rewrite) if _compares(root) else root


@lru_cache(maxsize=4096)  # sweeps and fits build one model many times
def _compares(root: Expr) -> bool:
    return any(node.op in COMPARISONS for node in walk(root))


def _margin(gap: Expr, counts: Collection[str]) -> float:
    """How far to move a threshold that rounding could put on either side of a count; else 0."""
    weights = {term: weight for term, weight in linear_terms(gap).items() if weight}
    limit = weights.pop(ONE, 0.0)
    is_exact = all(node.op != "div" and node.value % 1 == 0 for node in walk(gap))
    if is_exact or not weights or not all(term.name in counts for term in weights):
        return 0.0
    molecule = min(map(abs, weights.values()))
    ratios = [value / molecule for value in (limit, *weights.values())]
    if len(weights) == 1 and not limit:
        return 0.0
    if not all(
        math.isfinite(r) and math.isclose(r, round(r), rel_tol=_ROUNDING_ERROR) for r in ratios
    ):
        return 0.0
    return max(_MARGIN * molecule, 2 * _ROUNDING_ERROR * abs(limit))
