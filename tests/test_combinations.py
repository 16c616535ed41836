"""A short run of random networks that combine features. The conformance run has thousands."""

from collections import Counter

from tests.combinations import try_network


def test_every_kind_of_question_agrees_with_the_plain_oracle():
    verdicts = Counter()
    for seed in range(10, 30):
        try_network(seed, verdicts)
    assert verdicts["networks", "checked"] >= 14
    assert verdicts["bounds", "proved"] >= 5
