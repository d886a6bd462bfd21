"""Selects the inliers of a fundamental matrix by RANSAC. This is a heuristic, with no proof.

Matrices are ranked by their expected number of false alarms, which does not depend on a threshold.
"""

import math

import numpy as np
from scipy.special import stdtrit

from pyomo_gqopt._methods.fundamental.candidates import CandidatePairs
from pyomo_gqopt._methods.fundamental.heuristics import fit_matrix, select_pairs_greedily
from pyomo_gqopt._methods.fundamental.search import solve_fundamental
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._vision.epipolar.distances import (
    MIN_MATCHES,
    NEGLIGIBLE_DISTANCE,
    SAMPLE_SIZE,
    PointPairs,
    compute_log_false_alarms,
)

_MIN_SAMPLES, _MAX_SAMPLES = 512, 30_000
_SAMPLES_PER_BATCH, _MAX_DISTANCES_PER_BATCH = 128, 200_000
_FAILURE_PROBABILITY = 1e-4
_REFINEMENTS_PER_BATCH = 2
_MAX_REFITS = 10
_WIDENING_FACTORS = (3.0, 2.0, 1.0)  # a matrix fitted to few pairs has large errors at the others
_MAX_SEARCH_NODES = 2 * 10**7
_MAX_DEFAULT_THRESHOLD = 0.05  # in Hartley's coordinates
_FALSE_REJECTION_PROBABILITY = 5e-4  # of a pair with normal errors
_MEDIAN_TO_SIGMA = 1.4826
_CUBIC_NODES = np.array([-1.0, 0.0, 1.0, 2.0])


class ConsensusSearch:
    """Stores the best matrix among those tried, and its number of inliers.

    Parameters
    ----------
    pairs : PointPairs
        The points of each candidate.
    candidates : CandidatePairs
        The same candidates, with `matches` at its maximum.
    thresholds : (float, float) or None
        The inlier threshold in each image, in Hartley's coordinates. None means automatic.
    """

    def __init__(
        self, pairs: PointPairs, candidates: CandidatePairs, thresholds: tuple[float, float] | None
    ) -> None:
        self._pairs, self._candidates, self._thresholds = pairs, candidates, thresholds
        self._units = thresholds or (_MAX_DEFAULT_THRESHOLD, _MAX_DEFAULT_THRESHOLD)
        self._unit = math.sqrt(self._units[0] * self._units[1])
        # Points at one position count once in a score, whatever their indices are.
        self._groups = [_group_equal_rows(points) for points in pairs]
        self._best_f, self._best_score, self._inlier_count = np.eye(9)[0], math.inf, 0

    def find_inliers(self, start: Ints, context: SolveContext) -> Ints:
        """Return at least `MIN_MATCHES` one-to-one pairs. `start` is a maximum matching."""
        self._best_f = fit_matrix(self._candidates, start)
        self._refine_matrix(self._best_f)
        if not self._sample_matrices(context) and len(start) < len(self._pairs.left):
            # With many candidates a point, few samples are correct, but the tree search is fast.
            subcontext = context.create_subcontext(node_limit=_MAX_SEARCH_NODES, threads=1)
            self._refine_matrix(solve_fundamental(self._candidates, start, subcontext).solution[1])
        f, inliers = self._best_f, start[:0]
        for _ in range(_MAX_REFITS):
            previous, inliers = inliers, self._select_inliers(f)
            if len(inliers) < MIN_MATCHES or np.array_equal(inliers, previous):
                break
            f = fit_matrix(self._candidates, inliers)
        if len(inliers) < MIN_MATCHES:
            nearest_first = self._pairs.compute_distances(f).argsort()
            inliers = select_pairs_greedily(
                self._candidates._replace(matches=MIN_MATCHES), nearest_first
            )
        return inliers if len(inliers) >= MIN_MATCHES else start[:MIN_MATCHES]

    def _sample_matrices(self, context: SolveContext) -> bool:
        """Try the matrices of random samples. Return whether one probably had only inliers."""
        rows, generator = self._candidates.rows, context.create_random_generator()
        batch_size = min(_SAMPLES_PER_BATCH, _MAX_DISTANCES_PER_BATCH // len(rows) + 1)
        best_sample_score = math.inf
        for sample_count in range(batch_size, _MAX_SAMPLES, batch_size):
            keys = generator.random((batch_size, len(rows)))
            samples = keys.argpartition(SAMPLE_SIZE, axis=1)[:, :SAMPLE_SIZE]
            matrices = solve_seven_point_problems(rows[samples])
            scores = self._compute_scores(matrices)[0]
            for index in scores.argsort()[:_REFINEMENTS_PER_BATCH]:
                if sample_count <= _MIN_SAMPLES or scores[index] < best_sample_score:
                    self._refine_matrix(matrices[index])
            best_sample_score = scores.min(initial=best_sample_score)
            clean_probability = math.comb(self._inlier_count, SAMPLE_SIZE) / math.comb(
                len(rows), SAMPLE_SIZE
            )
            is_confident = sample_count * clean_probability > -math.log(_FAILURE_PROBABILITY)
            if is_confident and sample_count >= _MIN_SAMPLES:
                return True
            if context.should_abort():
                break
        return False

    def _compute_scores(self, matrices: Floats) -> tuple[Floats, Ints, Floats]:
        """Return each matrix's minimum log false alarms, with its count and its max distance."""
        distances = self._pairs.compute_distances(matrices, self._units)
        for order, starts in self._groups:
            if len(starts) < len(order):
                distances[:, order] = _mask_all_but_minima(distances[:, order], starts)
        distances = np.sort(distances, axis=1)[:, : self._candidates.matches]
        scores = compute_log_false_alarms(self._unit * distances, self._candidates)
        scores[distances[:, SAMPLE_SIZE:] > 1] = math.inf
        counts, rows = scores.argmin(axis=1) + MIN_MATCHES, np.arange(len(matrices))
        return scores.min(axis=1), counts, distances[rows, counts - 1]

    def _refine_matrix(self, f: Floats) -> None:
        """Refit `f` to its inliers while that improves its score, and store the best matrix."""
        (score,), (count,), (max_distance,) = self._compute_scores(f[None])
        for _ in range(_MAX_REFITS):
            if score < self._best_score:
                self._best_f, self._best_score, self._inlier_count = f, score, int(count)
            for factor in _WIDENING_FACTORS:
                inliers = self._select_pairs_within(f, factor * min(max_distance, 1.0))
                if len(inliers) >= MIN_MATCHES:
                    f = fit_matrix(self._candidates, inliers)
            previous_score = score
            (score,), (count,), (max_distance,) = self._compute_scores(f[None])
            if not score < previous_score - 1e-3:
                return

    def _select_pairs_within(self, f: Floats, max_distance: float) -> Ints:
        """Return one-to-one pairs within `max_distance` thresholds of their epipolar lines."""
        distances = self._pairs.compute_distances(f, self._units)
        (near,) = (distances <= max_distance + NEGLIGIBLE_DISTANCE / self._unit).nonzero()
        return select_pairs_greedily(self._candidates, near[distances[near].argsort()])

    def _select_inliers(self, f: Floats) -> Ints:
        inliers = self._select_pairs_within(f, 1.0)
        if self._thresholds or len(inliers) < MIN_MATCHES:
            return inliers
        distances = self._pairs.select_rows(inliers).compute_distances(f, self._units)
        # The fit absorbs seven errors, and Student's quantile allows for a small sample.
        freedom = len(inliers) - SAMPLE_SIZE
        sigma = _MEDIAN_TO_SIGMA * np.median(distances) * math.sqrt(len(inliers) / freedom)
        threshold = sigma * stdtrit(freedom, 1 - _FALSE_REJECTION_PROBABILITY / 2)
        # The most significant pairs are always inliers.
        threshold = max(threshold, self._compute_scores(f[None])[2][0])
        return inliers[distances <= threshold + NEGLIGIBLE_DISTANCE / self._unit]


def solve_seven_point_problems(rows: Floats) -> Floats:
    """Return the singular matrices, flattened, that solve one of the 7×9 systems in `rows`."""
    null_spaces = np.linalg.qr(rows.transpose(0, 2, 1), mode="complete")[0]
    first, second = null_spaces[:, :, 7], null_spaces[:, :, 8]
    # det(first + x·second) is a cubic in x, whose roots are a companion matrix's eigenvalues.
    pencils = first[:, None] + _CUBIC_NODES[:, None] * second[:, None]
    cubics = np.linalg.det(pencils.reshape(-1, 4, 3, 3)) @ np.linalg.inv(np.vander(_CUBIC_NODES)).T
    companions = np.tile(np.eye(3, k=-1), (len(rows), 1, 1))
    companions[:, 0] = -cubics[:, 1:] / np.where(cubics[:, :1] == 0, 1e-30, cubics[:, :1])
    roots = np.linalg.eigvals(companions)
    samples, columns = np.nonzero(roots.imag == 0)
    matrices = first[samples] + roots.real[samples, columns, None] * second[samples]
    return matrices / np.linalg.norm(matrices, axis=1, keepdims=True)


def _group_equal_rows(points: Floats) -> tuple[Ints, Ints]:
    """Return an order in which equal rows are adjacent, and the start of each group in it."""
    labels = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    order = labels.argsort(kind="stable")
    return order, np.flatnonzero(np.diff(labels[order], prepend=-1))


def _mask_all_but_minima(distances: Floats, starts: Ints) -> Floats:
    """Replace by infinity all but the first minimum of each group of columns, in each row."""
    column_count = distances.shape[1]
    sizes, columns = np.diff(starts, append=column_count), np.arange(column_count)
    minima = np.minimum.reduceat(distances, starts, axis=1).repeat(sizes, axis=1)
    first = np.minimum.reduceat(
        np.where(distances == minima, columns, column_count), starts, axis=1
    )
    return np.where(columns == first.repeat(sizes, axis=1), distances, math.inf)
