"""Random networks that combine features, against the plain oracle. `-s` shows the verdicts.

SBML_DCME_COMBINATIONS says how many networks to try, or which seeds, as in 5000:6000.
"""

import os
from collections import Counter

import pandas as pd
import pytest

from tests.combinations import try_network

SEEDS = range(*map(int, os.environ.get("SBML_DCME_COMBINATIONS", "2000").split(":")))
AT_ONCE = 100


@pytest.fixture(scope="module")
def verdicts():
    counted = Counter()
    yield counted
    print(f"\n{pd.Series(counted).sort_index().to_string()}")


@pytest.mark.parametrize("first", SEEDS[::AT_ONCE])
def test_no_answer_is_wrong_in_silence(first, verdicts):
    before, seeds = verdicts["networks", "checked"], range(first, min(first + AT_ONCE, SEEDS.stop))
    for seed in seeds:
        try_network(seed, verdicts)
    assert verdicts["networks", "checked"] - before >= len(seeds) // 2
