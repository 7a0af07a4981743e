"""Whether a sample has enough independent units for its standard errors to hold."""

from earndyn.data.panel import finished
from earndyn.data.stores.census import effective_size
from earndyn.results.sample import ResultSample

_FEW_UNITS = 50
# With strata, the variance is corrected for the number of clusters, so fewer of them will do.
_FEW_DEGREES = 30


def small_sample_warnings(sample: ResultSample) -> list[str]:
    """Return warnings if there are too few people or clusters, or a few survey weights dominate.

    Sandwich standard errors need many independent units of similar weight.
    """
    panel, n_people = sample.panel_at_hand, sample.account[-1].people
    warnings: list[str] = []
    if not n_people:  # Published moments may come without counts.
        return warnings
    effective_people = float(n_people)
    if panel is not None:
        effective_people, clusters, strata = effective_size(finished(panel))
        if clusters == 1:
            warnings.append(
                "Everyone is in one cluster, so there are no standard errors. Check cluster=."
            )
        elif clusters is not None and strata > 1 and clusters - strata < _FEW_DEGREES:
            warnings.append(
                f"The {clusters} clusters in {strata} strata leave only {clusters - strata} "
                "degrees of freedom, so standard errors are noisy and intervals tend to be too "
                "narrow. Use a larger sample, or leave out strata=."
            )
        elif clusters is not None and strata == 1 and clusters < _FEW_UNITS:
            warnings.append(
                f"There are only {clusters} clusters, so standard errors tend to be too small. "
                "Cluster at a finer level, if the smaller clusters are independent."
            )
    if n_people < _FEW_UNITS:
        warnings.append(
            f"There are only {n_people} people, so standard errors and intervals tend to "
            "be too small. Use a larger sample."
        )
    elif effective_people < _FEW_UNITS:
        warnings.append(
            f"A few survey weights dominate: the {n_people:,} people count as about "
            f"{effective_people:.0f}, so standard errors and intervals tend to be too small. Check "
            "the weights, or cap them."
        )
    return warnings
