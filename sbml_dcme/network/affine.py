"""Expressions as sums of terms with constant coefficients."""

from sbml_dcme.network.expression import ONE, Expr, fold

Terms = dict[Expr, float]
"""A coefficient per term. The constant's term is `ONE`."""


def linear_terms(root: Expr) -> Terms:
    """Multiply out constants and collect sums. Every other part is one term, left as it is."""
    return fold(root, _collect)


def _collect(node: Expr, args: list[Terms]) -> Terms:
    if node.op == "number":
        return {ONE: node.value}
    if node.op == "neg":
        return _scaled(args[0], -1)
    if node.op in ("add", "sub"):
        total = dict(args[0])
        for term, coefficient in _scaled(args[1], 1 if node.op == "add" else -1).items():
            total[term] = total.get(term, 0.0) + coefficient
        return total
    if node.op == "mul":
        for constant, other in (args, args[::-1]):
            if constant.keys() == {ONE}:
                return _scaled(other, constant[ONE])
    if node.op == "div" and args[1].keys() == {ONE} and args[1][ONE]:
        return _scaled(args[0], 1 / args[1][ONE])
    return {node: 1.0}


def _scaled(terms: Terms, factor: float) -> Terms:
    return {term: factor * coefficient for term, coefficient in terms.items()}
