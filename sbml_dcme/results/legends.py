"""What the columns of a page's tables mean.

A species may have the name of any one column, so a legend is shown under the tables that have all
the columns of its key.
"""

import pandas as pd

_LEGENDS = {
    ("probability", "weight", "barrier"): (
        "A mode is a peak of the distribution. Its weight is the share of cells in its basin, the "
        "states from which the landscape climbs to it. Its barrier is the natural logarithm of its "
        "height over that of the highest pass to another mode, and ∞ if there is no such pass."
    ),
    ("sd", "variance", "fano"): (
        "The Fano factor is the variance over the mean. It is 1 for a Poisson distribution."
    ),
    ("size", "boundary_probability", "tail_estimate"): (
        "A MEG holds all the forms of one molecule, such as a protein that is free or bound to "
        "DNA. Its size is the highest total count that was kept. The boundary probability is that "
        "of the states at this edge, and the tail estimate is that of the states beyond it."
    ),
    ("size", "a_priori_upper"): (
        "The a priori figures are limits on the boundary probability from the rate laws alone, "
        "without solving. They can be very loose, and a large one does not mean a large error."
    ),
    ("size", "tail_bound"): "The tail bound is such a limit on the probability beyond the size.",
    ("error_bound",): "An error bound is proved. A dash means that there is no proof.",
    ("error_estimate",): "An error estimate is the likely error, and is not proved.",
    ("estimate", "lower", "upper"): (
        "An end of 0 or ∞ means that the data set no limit on that side."
    ),
    ("distance", "p_value"): (
        "The distance is the largest gap between the cumulative distributions of the cells and of "
        "the model. A small p-value, such as one below 0.01, says that the model does not fit."
    ),
    ("channel", "propensity"): (
        "A channel is one direction of a reaction. Its propensity is its rate of firing, in terms "
        "of molecule counts."
    ),
}


def legend_of(rows: pd.DataFrame) -> str:
    """Sentences on the columns of a table that a reader may not know."""
    return " ".join(text for columns, text in _LEGENDS.items() if set(columns) <= set(rows))
