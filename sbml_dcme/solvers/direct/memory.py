"""The refusal of a direct solve that would not fit."""

from sbml_dcme.errors import StateSpaceTooLargeError
from sbml_dcme.machine import usable_memory

_ALWAYS_FITS = 1 << 25


def require_memory(needed: float, states: int) -> None:
    """Raise unless `needed` more bytes are free."""
    if needed > _ALWAYS_FITS and needed > (free := usable_memory()):
        raise StateSpaceTooLargeError(
            f"The direct solver needs {needed / 1e9:.3g} GB or more for these {states:,} states, "
            f"and {free / 1e9:.3g} GB are free. Use smaller sizes, a larger tol or "
            'method="multilevel".'
        )
