"""A way to try questions on a model before paying for a solve."""

from typing import Any

import numpy as np

from sbml_dcme.importer.model import network_of
from sbml_dcme.results.distribution import Distribution


def initial_distribution(source: Any) -> Distribution:
    """All probability on the initial state. It refuses the same questions as any other result."""
    network = network_of(source)
    return Distribution(network, np.array([network.initial], np.int64), np.ones(1), time=0.0)
