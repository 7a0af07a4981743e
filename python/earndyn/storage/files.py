"""The public functions `save` and `load`, which write results to files and read them back."""

import os
import warnings

import numpy as np

from earndyn.bootstrapping.model_replicates import replicates_class
from earndyn.bootstrapping.replicates import Replicates, saved_key
from earndyn.bootstrapping.result import Bootstrap
from earndyn.estimators.registry import ESTIMATORS
from earndyn.moments.sample import SampleMoments, moments_of
from earndyn.moments.saving import read_moments, write_moments
from earndyn.results.contents import has_model
from earndyn.results.estimator_result import EstimatorResult
from earndyn.results.result import Result, contents_of, model_contents_of
from earndyn.storage.listing import disclosure_of
from earndyn.storage.migrations import migrated
from earndyn.support.archives import Content, damaged, read_archive, write_archive
from earndyn.support.errors import EarndynError, require_type, within_memory
from earndyn.support.files import PathLike

Savable = SampleMoments | EstimatorResult | Bootstrap


def _estimator_kind(kind: str, content: Content) -> str | None:
    """Return the registered estimator whose results a file holds, or None if it is not known."""
    if kind == Replicates.kind:
        return next((known for known in ESTIMATORS if saved_key(known) in content), None)
    return kind if kind in ESTIMATORS else None


def _restored(kind: str, estimator_kind: str | None, content: Content) -> Savable:
    """Rebuild sample moments, an estimator's result, or a bootstrap of such a result."""
    if estimator_kind is None:
        return SampleMoments(read_moments(content))
    estimator = ESTIMATORS[estimator_kind]
    if kind == estimator_kind:
        return estimator.result(estimator.estimates.restored(content))
    estimates = estimator.estimates.restored(content[saved_key(estimator_kind)])
    replicates = replicates_class(estimates).restored(estimates, content)
    return Bootstrap(replicates, estimator.result(estimates))


def save(result: SampleMoments | Result, path: PathLike) -> None:
    """Write a result to a file, atomically. The file holds no ids and no person's rows.

    It warns if some sum rests on a handful of people and no `min_count` was set.

    Parameters
    ----------
    result : SampleMoments, Bootstrap, or the result of any estimator
        What to write.
    path : str or path
        The file, which is replaced if it exists, and keeps its permissions.

    Raises
    ------
    EarndynError
        If the result is of another kind, is not known to obey the panel's `min_count`, or the file
        cannot be written.

    Examples
    --------
    >>> ed.save(fit, "fit.earndyn")
    """
    require_type("path", path, (str, os.PathLike), "Call save(result, path).")
    write_result(result, path)


def write_result(
    result: SampleMoments | Result, path: PathLike, like: os.stat_result | None = None
) -> None:
    """Write sample moments or a result to a file, subject to its disclosure policy.

    A new file takes its permissions from `like`, the status of an earlier file, if that is given.
    """
    if isinstance(result, SampleMoments):
        write_archive(path, "moments", write_moments(moments_of(result)), like)
    elif isinstance(result, Result):
        contents = contents_of(result)
        if contents.estimates.kind not in ESTIMATORS:
            raise EarndynError(
                f"The estimator {contents.estimates.kind!r} is not in the registry, so load could "
                "not open its file. Register the estimator first."
            )
        if not has_model(contents):  # A model's moments were formed under the policy.
            disclosure_of(result).require_savable(result.smallest_count)
        write_archive(path, contents.kind, contents.saved_state(), like)
    else:
        raise EarndynError(
            f"This {type(result).__name__} object cannot be saved. Save sample moments, a fit, a "
            "posterior or a bootstrap. With groups, save each group's result separately."
        )
    if not (disclosure := disclosure_of(result)).is_stated:
        disclosure.warn_of_small_cells(result.smallest_count)


def _check_by_use(result: SampleMoments | Result) -> None:
    """Compute a loaded result's main tables, so that a damaged file raises an error now.

    A version 1 file has no seal against edits, so an edit shows only in use.
    """
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if isinstance(result, SampleMoments):
            _ = result.table, result.age_mix, result.account, result.smallest_count
        else:
            _ = (
                result.summary(),
                model_contents_of(result).decomposition_errors(),
                result.smallest_count,
            )
            model_contents_of(result).estimates.diagnostic_tables()


@within_memory
def load(path: PathLike) -> Savable:
    """Read what `save` wrote, in this release or an earlier one.

    What needs the panel itself, such as a new bootstrap, is refused of the result.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    SampleMoments, Bootstrap, or the result of an estimator
        As it was saved.

    Raises
    ------
    EarndynError
        If the file is absent, damaged or from a later release.

    Examples
    --------
    >>> ed.save(fit, "fit.earndyn")
    >>> ed.load("fit.earndyn").params.equals(fit.params)
    True
    """
    require_type("path", path, (str, os.PathLike), "Give the name of a file that save wrote.")
    kind, content = read_archive(path)
    estimator_kind = _estimator_kind(kind, content)
    if kind.endswith("checkpoint"):
        raise EarndynError(
            f"{path} is a {kind}, which load does not open. Resume a checkpoint with "
            "checkpoint= in the function that wrote it."
        )
    if kind != "moments" and estimator_kind is None:
        raise EarndynError(
            f"{path} holds results ({kind}) of an estimator that this earndyn lacks, or is "
            "damaged. Upgrade earndyn, or copy the file again."
        )
    try:
        result = _restored(kind, estimator_kind, migrated(kind, content))
        if content["version"] == 1:
            _check_by_use(result)
    except MemoryError:
        raise
    except Exception as error:  # An edit can surface as almost any kind.
        raise damaged(path, error) from error
    return result
