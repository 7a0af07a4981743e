"""A sample's rows as a data frame."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from earndyn.data.readers.cells import ColumnType
from earndyn.data.stores.joint import Joint
from earndyn.data.stores.memory import Sample


def frame_of(sample: Sample, columns: Sequence[str]) -> pd.DataFrame:
    """Return the sample's remaining rows as a data frame, sorted by id and year.

    `columns` names further columns to add, from the file or from assignments.
    """
    rows = sample.rows
    records = sample.rows.records
    frame = pd.DataFrame({"id": rows.by_row(records.ids), "year": records.year.astype(np.int64)})
    if rows.grid.has_ages:
        frame["age"] = rows.age.astype(np.int64)
    if sample.roles.residual is None:
        frame["log_earnings"] = records.log_earnings
    frame["residual"] = sample.shard.values
    if rows.weights is not None:
        frame["weight"] = rows.row_weights
    if records.clusters is not None:
        frame["cluster"] = rows.by_row(records.clusters)
    further = {name: ColumnType.VALUES for name in columns if name not in frame}
    extra_columns = sample.covariates.read(further, rows)
    frame = frame.assign(**{name: extra_columns[name] for name in further})
    return frame.dropna(subset="residual").sort_values(["id", "year"], ignore_index=True)


def joint_frame(joint: Joint, columns: Sequence[str]) -> pd.DataFrame:
    """Return a data frame with a row for each person and year, and each outcome's residuals.

    `columns` names further columns to add.
    """
    frames = [
        frame_of(store, [column for column in columns if column not in joint.stores])
        .drop(columns="log_earnings", errors="ignore")
        .rename(columns={"residual": name})
        for name, store in joint.stores.items()
        if isinstance(store, Sample)
    ]
    return pd.concat(frames).groupby(["id", "year"], as_index=False).first()
