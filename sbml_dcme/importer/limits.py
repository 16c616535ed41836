"""The limits on input. Past one of them a model is refused before it can cost time or memory."""

from sbml_dcme.errors import ModelError
from sbml_dcme.network.expression import Expr

MOST_BYTES = 100_000_000
"""The size of a file or text, also after unpacking."""

MOST_LEVELS = 1_000
"""The nesting of XML elements, or of brackets in a formula."""

MOST_ELEMENTS = 1_000_000
"""The XML elements of a file, apart from those within notes and annotations."""

MOST_IMPORTS = 200
"""The files that a model imports."""

MOST_TERMS = 100_000
"""The numbers, names and operators of one formula, with its functions and rules written out."""

MOST_ANTIMONY_OPERATORS = 5_000
"""The operators of one Antimony statement. Antimony's time grows with their square."""

_MOST_ADDED_TERMS = 1_000_000
"""The terms that writing out functions, or rules, may add to a whole model."""


def conversion_seconds(characters: int) -> float:
    """The processor time that Antimony or libSBML may spend on a text."""
    return min(4 + characters / 2000, 120)


def validation_seconds(characters: int) -> float:
    """The processor time that libSBML may spend on validating: many times what it needs."""
    return 1 + characters / 300_000


def check_bytes(size: int, label: str) -> None:
    """Refuse input that is too long."""
    if size > MOST_BYTES:
        raise ModelError(
            f"{label} is larger than the limit of {MOST_BYTES // 10**6} MB. Check that it is the "
            "model, and save it without embedded data or images."
        )


def too_deep(label: str) -> ModelError:
    """The error for input that is nested too deeply."""
    return ModelError(
        f"{label} is nested more deeply than the limit of {MOST_LEVELS:,} levels. "
        "Break the formula into assignment rules."
    )


def too_many_terms(label: str) -> ModelError:
    """The error for a formula that is too large."""
    return ModelError(
        f"With functions and rules written out, {label} is larger than the limit of "
        f"{MOST_TERMS:,} terms. Simplify it, or the definitions that it uses."
    )


def check_terms(formula: Expr, label: str) -> None:
    """Refuse a formula that is too large."""
    if formula.terms > MOST_TERMS:
        raise too_many_terms(label)


class Growth:
    """Counts the terms that writing out definitions adds to a model."""

    def __init__(self) -> None:
        self._added = 0

    def add(self, terms: int, label: str) -> None:
        """Record terms that writing out has added. Refuses more than `_MOST_ADDED_TERMS` in all."""
        self._added += terms
        if self._added > _MOST_ADDED_TERMS:
            raise ModelError(
                "With functions and rules written out, the model grows by more than the limit of "
                f"{_MOST_ADDED_TERMS:,} terms, reached at {label}. Simplify its definitions."
            )
