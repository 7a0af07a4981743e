"""describe: what a panel shows without a model."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from earndyn.analysis import weighted
from earndyn.analysis.description import LEVELS, PERCENTILES, Description
from earndyn.analysis.suppression import Suppression
from earndyn.data.first_stage import first_stage_of
from earndyn.data.grouping import By
from earndyn.data.panel import Panel, in_memory, store_of
from earndyn.data.readers.cells import Reading
from earndyn.data.stores.memory import Sample
from earndyn.moments.disclosure import Release
from earndyn.moments.sums import shard_sums
from earndyn.results.groups import for_each, split_by
from earndyn.support.errors import EarndynError, require_whole, within_memory
from earndyn.support.limits import MAX_YEAR_SPAN
from earndyn.support.remarks import public
from earndyn.support.runtime import thread_count


def _levels(frame: pd.DataFrame, by: str) -> pd.DataFrame:
    rows = {}
    for key, group in frame.groupby(by) if by in frame else ():
        weights = group["weight"].to_numpy()
        total = weighted.shape(group["raw"].to_numpy(), weights)[0]
        rows[key] = (len(group), total, *weighted.shape(group["residual"].to_numpy(), weights))
    columns = ["count", "total_variance", "residual_variance", "skewness", "excess_kurtosis"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis(by)


def _quantiles(frame: pd.DataFrame, min_count: int) -> pd.DataFrame:
    rows = {
        year: weighted.blurred_quantiles(
            group["residual"].to_numpy(), group["weight"].to_numpy(), LEVELS, min_count
        )
        for year, group in frame.groupby("year")
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=PERCENTILES).rename_axis("year")
    return table.assign(
        **{f"{a}-{b}": table[f"p{a}"] - table[f"p{b}"] for a, b in ((90, 10), (90, 50), (50, 10))}
    )


def _volatility(
    frame: pd.DataFrame, earlier: np.ndarray, has_raw: bool, min_count: int
) -> pd.DataFrame:
    now, before = frame[earlier >= 0], frame.iloc[earlier[earlier >= 0]]
    samples = {"all": np.ones(len(now), dtype=bool)}
    if "imputed" in frame:
        samples["not imputed"] = ~(now["imputed"].to_numpy() | before["imputed"].to_numpy())
    rows = []
    for measure in ["raw", "residual"] if has_raw else ["residual"]:
        changes = now.assign(change=now[measure].to_numpy() - before[measure].to_numpy())
        for sample, kept in samples.items():
            for year, group in changes[kept].groupby("year"):
                values = group["change"].to_numpy(), group["weight"].to_numpy()
                rows.append(
                    (
                        measure,
                        sample,
                        year,
                        len(group),
                        *weighted.shape(*values),
                        *weighted.blurred_quantiles(*values, LEVELS, min_count),
                    )
                )
    columns = [
        "measure",
        "sample",
        "year",
        "count",
        "variance",
        "skewness",
        "excess_kurtosis",
        *PERCENTILES,
    ]
    return pd.DataFrame(rows, columns=columns).set_index(columns[:3])


def _window(frame: pd.DataFrame, years: int) -> pd.DataFrame:
    """Squared deviations from people's own means, over the degrees of freedom that they have."""
    year, person, residual, weight = (
        frame[name].to_numpy() for name in ("year", "person", "residual", "weight")
    )
    rows = {}
    for middle in np.unique(year):
        inside = np.abs(year - middle) <= years // 2
        waves = np.bincount(person[inside])
        if middle - years // 2 < year.min() or middle + years // 2 > year.max() or waves.max() < 2:
            continue
        waves_seen = waves[person[inside]]
        deviations = (
            residual[inside]
            - np.bincount(person[inside], residual[inside])[person[inside]] / waves_seen
        )
        rows[middle] = (
            int((waves > 1).sum()),
            weight[inside] @ deviations**2 / (weight[inside] @ (1 - 1 / waves_seen)),
        )
    return pd.DataFrame.from_dict(
        rows, orient="index", columns=["people", "transitory_variance"]
    ).rename_axis("year")


def _autocovariances(sample: Sample, sums: np.ndarray) -> pd.DataFrame:
    grid = sample.grid
    _, later, earlier, _ = grid.core.describe(2)
    products, weights, counts = (
        np.bincount(grid.waves[later] - grid.waves[earlier], by_slot) for by_slot in sums
    )
    lags = np.flatnonzero(counts)
    columns = {
        "count": counts[lags].astype(np.int64),
        "autocovariance": products[lags] / weights[lags],
    }
    return pd.DataFrame(columns, index=pd.Index(lags, name="lag"))


@within_memory
def describe(
    panel: Panel,
    *,
    changes: int | None = None,
    window: int | None = None,
    imputed: str | None = None,
    by: By | None = None,
) -> Any:
    """Inequality, volatility and autocovariances, with no model.

    Parameters
    ----------
    panel : Panel
        In memory.
    changes : int, optional
        The years that a change spans. Left out, two, or else the shortest gap between waves.
    window : int, optional
        An odd number of calendar years to average over. Left out, nine, or as many as fit.
    imputed : str, optional
        A column that is not zero for imputed rows. Volatility is then also given without them.
    by : str, dict or list, optional
        Groups to describe apart, as in `fit_groups`.

    Returns
    -------
    Description, or Groups of them
        Which `figure` and `write_report` take too.

    Raises
    ------
    EarndynError
        If the window is even, or the panel is streamed.

    Examples
    --------
    >>> len(ed.describe(panel).by_year)
    6
    """
    if by is not None:
        options: Any = {"changes": changes, "window": window, "imputed": imputed}
        return for_each(split_by(panel, by), lambda own, _: describe(own, **options))
    return _described(panel, changes, window, imputed, store_of(panel).min_count, ())


def _described(
    panel: Panel,
    changes: int | None,
    window: int | None,
    imputed: str | None,
    min_count: int | None,
    releases: Sequence[Release],
) -> Description:
    sample = in_memory(panel, "describe")
    shard = sample.shard
    rows = shard.rows
    kept = ~np.isnan(shard.values)
    frame = pd.DataFrame({
        "person": rows.by_row(np.arange(rows.n_people)), "year": rows.records.year.astype(np.int64),
        "raw": rows.records.log_earnings, "residual": shard.values,
        "weight": 1.0 if rows.weights is None else rows.by_row(rows.weights),
    })  # fmt: skip
    if rows.grid.has_ages:
        frame["age"] = rows.age.astype(np.int64)
    if imputed is not None:
        flags = sample.covariates.read({imputed: Reading.VALUES}, rows)[imputed]
        if flags.dtype.kind != "f":
            raise EarndynError(
                f"Column {imputed!r} must be numeric: zero for a reported value, and anything "
                "else for an imputed one."
            )
        frame["imputed"] = flags.fillna(0) != 0
    frame = frame[kept].reset_index(drop=True)
    waves = rows.grid.waves[shard.waves_seen()]
    if changes is None:
        changes = (
            2 if np.isin(waves - 2, waves).any() or len(waves) < 2 else int(np.diff(waves).min())
        )
    if window is None:
        window = int(np.clip(np.ptp(waves) // 2 * 2 + 1, 3, 9))
    if require_whole("window", window, 3) % 2 == 0:
        raise EarndynError(f"window must be odd, so that it has a middle year; {window} is not.")
    earlier = rows.earlier(require_whole("changes", changes, 1, MAX_YEAR_SPAN))
    earlier = np.where((earlier >= 0) & kept[earlier], np.cumsum(kept)[earlier] - 1, -1)[kept]
    cohort = (frame["year"] - frame["age"]) if rows.grid.has_ages else pd.Series("all", frame.index)
    fewest = min_count or 1
    sums = shard_sums(2, 0, thread_count(None), shard)
    description = Description(
        by_year=_levels(frame, "year"),
        by_age=_levels(frame, "age"),
        quantiles=_quantiles(frame, fewest),
        volatility=_volatility(frame, earlier, sample.roles.residual is None, fewest),
        window=_window(frame, window),
        autocovariances=_autocovariances(sample, sums),
        coverage=frame.groupby([cohort.rename("cohort"), "year"]).size().unstack(fill_value=0),
        account=panel.account,
        changes=changes,
        window_years=window,
        warnings=tuple(public(note, min_count) for note in sample.notes),
        first_stage=first_stage_of(sample, fewest),
        min_count=min_count,
        _again=partial(_described, panel, changes, window, imputed),
    )
    return Suppression(sample, sums[2], fewest, releases).of(description)
