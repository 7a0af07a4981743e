"""The simulated panels that the benchmarks share."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import earndyn as ed
from earndyn.model import example
from tests.twins import sample
from tests.twins.lochner_shin import LochnerShin

NLSY = Path(__file__).parents[3] / "shared/data/nlsy79.csv"
THIRD_ORDER = replace(example.DESIGN, order=3)
COLUMNS = {"id": "id", "year": "year", "age": "age", "earnings": "earnings"}


@cache
def survey(people: int = example.PEOPLE, seed: int = 1) -> ed.Panel:
    return example.survey(example.example_model(3), example.example_truth(3), people, seed)


class Twin:
    """A frame of residuals as the NumPy twins take it."""

    def __init__(self, frame: pd.DataFrame, order: int) -> None:
        self.waves, self.cohorts = sample.cohort_matrices(frame)
        self.cells = sample.cell_waves(self.waves, example.DESIGN.age_groups, 30, order)

    def moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return sample.sample_moments(self.waves, self.cohorts, self.cells)

    def model(self, degree: int) -> LochnerShin:
        return LochnerShin(
            self.waves, list(self.cohorts), self.cells, self.moments()[2], degree, example.BASE_YEAR
        )
