"""K-means on a plane, step for step as scikit-learn takes it.

Its arithmetic rounds differently, so every choice here must win by a `margin` in squared distance.
Where one does not, a kernel returns False and its output means nothing.
"""

import numpy as np

from sere._numerics.jit import kernel
from sere._types import Indices, Vector

_MOST_ITERATIONS = 300
_RUN = 256  # points at a time, so that they stay in the first cache


@kernel
def _potential(x: Vector, y: Vector, nearest: Vector, point: int) -> float:
    """The sum of squared distances to the nearest centre, if this point became one."""
    total, px, py = 0.0, x[point], y[point]
    for i in range(len(x)):
        squared = (x[i] - px) ** 2 + (y[i] - py) ** 2
        total += squared if squared < nearest[i] else nearest[i]
    return total


@kernel
def seed_centres(
    x: Vector, y: Vector, first: int, draws: Vector, margin: float, centres: Vector
) -> bool:
    """Greedy k-means++: each row of `draws` picks the candidates for one more centre."""
    n, chosen = len(x), first
    nearest, sums = np.full(n, np.inf), np.zeros(-(-n // _RUN))
    for c in range(centres.shape[1]):
        px, py, potential = x[chosen], y[chosen], 0.0
        centres[0, c], centres[1, c] = px, py
        if c == len(draws):
            break
        for run in range(len(sums)):
            xs, ys, near, total = x[run * _RUN :], y[run * _RUN :], nearest[run * _RUN :], 0.0
            for i in range(min(_RUN, len(xs))):
                squared = (xs[i] - px) ** 2 + (ys[i] - py) ** 2
                near[i] = squared if squared < near[i] else near[i]
                total += near[i]
            sums[run] = total
            potential += total
        doubt, best, second = margin * np.sqrt(n), np.inf, np.inf
        for draw in draws[c]:
            left, point = draw * potential, 0
            while point + _RUN < n and left > sums[point // _RUN]:
                left, point = left - sums[point // _RUN], point + _RUN
            while point + 1 < n and left > nearest[point]:
                left, point = left - nearest[point], point + 1
            if not doubt < left < nearest[point] - doubt:
                return False
            if best == np.inf or x[point] != x[chosen] or y[point] != y[chosen]:
                found = _potential(x, y, nearest, point)
                second = min(second, max(best, found))
                if found < best:
                    best, chosen = found, point
        if not second - best > doubt:
            return False
    return True


@kernel
def _two_nearest(run: Vector, count: int, centres: Vector) -> None:
    """From rows x and y of `run`, its rows of the least squared distance, the next, and label."""
    x, y, least, second, label = run[0], run[1], run[2], run[3], run[4]
    for i in range(count):
        least[i] = second[i] = np.inf
    for c in range(centres.shape[1]):
        cx, cy = centres[0, c], centres[1, c]
        for i in range(count):
            squared, so_far = (x[i] - cx) ** 2 + (y[i] - cy) ** 2, least[i]
            larger = so_far if squared < so_far else squared
            second[i] = larger if larger < second[i] else second[i]
            label[i] = c if squared < so_far else label[i]
            least[i] = squared if squared < so_far else so_far


@kernel
def lloyd(
    x: Vector, y: Vector, centres: Vector, tolerance: float, margin: float, labels: Indices
) -> bool:
    """Hamerly's method: skip a point until the centres have moved enough to change its label."""
    n, M = len(x), centres.shape[1]
    sums, drift = np.zeros((3, M)), np.zeros(M)
    deadline, due, run = np.empty(n), np.empty(n + 1, np.int64), np.zeros((5, _RUN))
    for i in range(n):
        due[i], labels[i] = i, -1
    count, is_last, safety = n, False, np.sqrt(margin)
    for iteration in range(_MOST_ITERATIONS + 1):
        for start in range(0, count, _RUN):
            size, ties = min(_RUN, count - start), 0
            for j in range(size):
                run[0, j], run[1, j] = x[due[start + j]], y[due[start + j]]
            _two_nearest(run, size, centres)
            for j in range(size):
                ties += not run[3, j] - run[2, j] > margin
                run[2, j] = np.sqrt(run[3, j]) - np.sqrt(run[2, j]) - safety
            if ties:
                return False
            for j in range(size):
                i, new = due[start + j], int(run[4, j])
                old, deadline[i] = labels[i], drift[new] + run[2, j]
                if new != old:
                    labels[i] = new
                    for row, value in enumerate((x[i], y[i], 1.0)):
                        sums[row, new] += value
                        if old >= 0:
                            sums[row, old] -= value
        if is_last or iteration == _MOST_ITERATIONS:
            break
        total = largest = 0.0
        for c in range(M):
            if sums[2, c] == 0:
                return False
            cx, cy = sums[0, c] / sums[2, c], sums[1, c] / sums[2, c]
            squared = (cx - centres[0, c]) ** 2 + (cy - centres[1, c]) ** 2
            centres[0, c], centres[1, c] = cx, cy
            drift[c] += np.sqrt(squared)
            total, largest = total + squared, max(largest, squared)
        if abs(total - tolerance) <= 1e-8 * tolerance:
            return False
        is_last, count = total < tolerance, 0
        for c in range(M):
            drift[c] += np.sqrt(largest)
        for i in range(n):
            due[count] = i
            count += drift[np.uint64(labels[i])] >= deadline[i]
    return True
