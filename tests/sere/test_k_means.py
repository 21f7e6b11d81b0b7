import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

from sere._nodes.k_means import compiled, k_means

LAYOUTS = {
    "uniform": lambda points: points,
    "on a map": lambda points: points**3 / 1e6 + 5e6,
    "lattice": lambda points: points // 250,
    "repeated": lambda points: points[np.arange(len(points)) % 9],
    "line": lambda points: points * [1, 0],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_labels_are_scikit_learns(layout):
    generator, own = np.random.default_rng(1), 0
    with threadpool_limits(1):
        for seed in range(60):
            points = LAYOUTS[layout](generator.random((generator.integers(12, 900), 2)) * 2000)
            M, state = (
                int(generator.integers(2, 13)),
                np.random.SeedSequence(seed).generate_state(1)[0],
            )
            expected = KMeans(M, n_init=1, random_state=state).fit(points).labels_
            assert_array_equal(k_means(points, M, seed), expected)
            own += compiled(points, M, state) is not None
    assert own < 60 if layout in ("lattice", "repeated") else own > 55
