"""The coarse lattice's estimates against listing, on random networks.

`SBML_DCME_NETWORKS=120 pytest tests/conformance/test_coarse_lattice.py -s` prints the figures.
"""

import os

import numpy as np

from tests.methods.coarse.networks import trial

NETWORKS = int(os.environ.get("SBML_DCME_NETWORKS", "36"))


def test_the_true_error_is_within_the_estimate():
    outcomes = [one for seed in range(NETWORKS) for one in trial(100 + seed, seed // 12 % 3 == 2)]
    errors, estimates, warned = np.transpose(outcomes)
    ratios = errors / estimates
    print(
        f"\n{len(ratios)} solves: {np.mean(ratios <= 1):.1%} within the estimate; the error is "
        f"{np.median(ratios):.2f} of it at the median, and at most {ratios.max():.2f} of it, or "
        f"{ratios[warned == 0].max():.2f} without a warning."
    )
    assert np.mean(ratios <= 1) >= 0.95
    assert ratios[warned == 0].max() <= 3
