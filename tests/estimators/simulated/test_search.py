from dataclasses import dataclass

import numpy as np
import pytest

from earndyn.estimators.simulated.search import Descent
from earndyn.estimators.simulated.uncertainty import Acceptance
from tests.helpers import close

AXES = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
SLOPES = np.array([15, 30, 100, 200, 400, 600])
LOWEST = np.full(6, 0.5)


@dataclass
class Valley:
    """Linear residuals with one flat direction, and 200 more that are noise at every point."""

    noise: float
    seed: int = 0

    def residuals(self, point):
        random = np.random.default_rng([self.seed, point.draws, *point.x.view(np.uint64)])
        trend = SLOPES * (AXES @ (point.x - LOWEST))
        return np.append(trend, self.noise * random.standard_normal(200))

    def ordered(self, x):
        return x


@pytest.mark.parametrize("x", [LOWEST, np.array([0, 1, 0.01, 0.5, 0.99, 0.3])])
def test_the_jacobian_is_exact_for_linear_residuals_even_at_the_ends_of_the_range(x):
    descent, exact = Descent(Valley(0), 100_000, 0), SLOPES[:, None] * AXES
    close(descent.jacobian(x, descent.differences(x, exact))[:6], exact, 1e-8)


def test_differences_are_long_where_the_objective_is_flat():
    differences = Descent(Valley(0), 100_000, 0).differences(LOWEST, SLOPES[:, None] * AXES)
    lengths = np.linalg.norm(differences @ AXES.T, axis=0)
    close(lengths, ((SLOPES / 10) ** 2 + 0.15**-2) ** -0.5)


@pytest.mark.parametrize("seed", range(5))
def test_a_search_follows_a_flat_valley_whose_short_differences_are_noise(seed):
    # Over a difference of 0.02, the valley changes the residuals by 0.3 and the noise by 3.
    end = Descent(Valley(0.15, seed), 100_000, 0).run(14, LOWEST + 0.4 * AXES[0])
    assert np.linalg.norm(end - LOWEST) < 0.05


def test_a_point_is_accepted_only_if_it_is_close_in_the_objective_and_passes_the_tests():
    centre, tests = np.array([3.0, 0.0]), np.array([[0.0], [10.0]])
    tested, untested = (Acceptance(centre, 2.0, each) for each in (tests, tests[:, :0]))
    near, precise_moment_moved, far = np.array([[3.1, 0.2], [3.0, 0.3], [3.4, 0.0]])
    assert tested.accepts(near) and not tested.accepts(precise_moment_moved)
    assert untested.accepts(precise_moment_moved) and not untested.accepts(far)
