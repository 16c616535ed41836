"""Ever smaller tolerances, for an answer whose error must be small beside its own value."""

from sbml_dcme.options import SMALLEST_TOL


class Tightening:
    """The tolerances after a first `tol`: at most `rounds`, each at least `gain` times smaller."""

    def __init__(self, tol: float, gain: float, rounds: int = 1000) -> None:
        self._tol, self._gain, self._rounds = max(tol, SMALLEST_TOL), gain, rounds

    def next(self, allowed: float) -> float | None:
        """The next tolerance, or None if there is no smaller one to try.

        `allowed` is the error that the answer so far could bear. It is 0 while the answer is 0,
        and the number of digits is then tripled.
        """
        if self._tol <= SMALLEST_TOL or not self._rounds:
            return None
        self._rounds -= 1
        self._tol = max(SMALLEST_TOL, min(allowed or self._tol**3, self._tol / self._gain))
        return self._tol
