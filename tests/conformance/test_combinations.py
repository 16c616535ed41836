"""Random networks that combine features, against the plain oracle. `-s` shows the verdicts.

SBML_DCME_COMBINATIONS says how many networks to try, or which seeds, as in 5000:6000.
"""

import os
from collections import Counter

import pandas as pd

from tests.combinations import try_network


def test_no_answer_is_wrong_in_silence():
    seeds = range(*map(int, os.environ.get("SBML_DCME_COMBINATIONS", "2000").split(":")))
    verdicts = Counter()
    for seed in seeds:
        try_network(seed, verdicts)
    print(f"\n{pd.Series(verdicts).sort_index().to_string()}")
    assert verdicts["networks", "checked"] > 0.8 * len(seeds)
