import os

from hypothesis import Phase, settings
from hypothesis.internal.conjecture import providers

SEARCH = int(os.environ.get("SEIZURE_TF_SEARCH", "0"))

if not SEARCH:
    # Hypothesis also draws constants from whichever of our modules a worker has imported, and has no setting
    # for that. test_properties.py shows when this stops working.
    providers._get_local_constants = lambda: providers._local_constants


def examples(n):
    """`n` examples that are the same in every run, or `SEARCH` times as many fresh ones.

    They are not shrunk: for an example that writes files, that would take minutes.
    """
    return settings(
        max_examples=n * (SEARCH or 1),
        deadline=None,
        derandomize=not SEARCH,
        database=None,
        phases=[Phase.generate],
    )
