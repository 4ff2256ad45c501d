"""The search of `search.py` for many responses at once, with exact Newton steps."""

from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from mixedformula._types import Floats, Ints
from mixedformula.batch.batch_criterion import BatchCriterion, Solutions
from mixedformula.batch.charts import Charts
from mixedformula.engine.pls import LinearCriterion
from mixedformula.optimize.newton import is_closing_in
from mixedformula.optimize.problem import OptimalityCheck
from mixedformula.optimize.search import ROUGH, OptimizerSummary, SearchSettings
from mixedformula.optimize.starts import NEAR, SHARP, affordable_starts, random_starts, sized_starts

_MOST_ITERATIONS = 100


def quadratic_models(charts: Charts, at: Solutions) -> tuple[Floats, Floats, Floats, Floats]:
    """The roots' moves; the covariance's, flattened; and the gradient and Hessian along them."""
    moves = charts.moves()
    count, size = moves.shape[:2]
    half = moves @ charts.roots.swapaxes(1, 2)[:, None]
    directions = (half + half.swapaxes(2, 3)).reshape(count, size, -1)
    gradient = (directions @ at.covariance_gradient.reshape(count, -1, 1))[:, :, 0]
    bent = (at.covariance_gradient[:, None] @ moves).reshape(count, size, -1)
    hessian = directions @ at.covariance_hessian @ directions.swapaxes(1, 2)
    return (
        moves,
        directions,
        gradient,
        hessian + 2 * bent @ moves.reshape(count, size, -1).swapaxes(1, 2),
    )


def _trust_steps(values: Floats, gradient: Floats, radius: Floats) -> tuple[Floats, Floats]:
    """In the Hessians' eigenbases: the best steps within some radii, and their predicted gains."""
    values = values + 1e-12 * (1 + np.abs(values).max(axis=1, keepdims=True))
    gaps = values - values[:, :1].clip(max=0)
    shift = np.maximum(
        (np.abs(gradient) / radius[:, None] - gaps).max(axis=1), 1e-14 * (1 + gaps[:, -1])
    )
    for _ in range(8):
        steps = -gradient / (gaps + shift[:, None])
        lengths = np.linalg.norm(steps, axis=1)
        if not (long := lengths > 1.02 * radius).any():
            break
        change = (
            (lengths / radius - 1)
            * lengths**2
            / ((steps**2 / (gaps + shift[:, None])).sum(axis=1) + 1e-300)
        )
        shift += np.where(long, change, 0)
    # At a saddle the gradient has no part along the way down.
    room = np.sqrt((radius**2 - (steps[:, 1:] ** 2).sum(axis=1)).clip(min=0))
    steps[:, 0] = np.where(
        (values[:, 0] < 0) & (lengths < radius), np.copysign(room, steps[:, 0]), steps[:, 0]
    )
    return steps, -(steps * (gradient + values * steps / 2)).sum(axis=1)


@dataclass
class Ends:
    """Where each search ended. `facts` has the columns of `_FACTS`; a failed value is infinite."""

    charts: Charts
    value: Floats
    facts: Floats

    def record(self, row: int) -> OptimizerSummary:
        """That of one response."""
        remaining, gradient, curvature, *counts = self.facts[row].tolist()
        iterations, evaluations, starts = map(int, counts)
        check = OptimalityCheck(remaining, gradient, curvature)
        return OptimizerSummary(
            "newton", "no step can gain more", iterations, evaluations, starts, check
        )

    def adopt(self, rows: Ints, other: "Ends", margin: float) -> None:
        """Take the ends that are lower by a margin."""
        self.facts[rows, _EVALUATIONS] += other.facts[:, _EVALUATIONS]
        better = other.value < self.value[rows] - margin
        self.charts.put(rows[better], other.charts.take(better))
        self.value[rows[better]] = other.value[better]
        self.facts[rows[better], :_EVALUATIONS] = other.facts[better, :_EVALUATIONS]


_FACTS = _REMAINING, _GRADIENT, _CURVATURE, _ITERATIONS, _EVALUATIONS, _STARTS = range(6)


def _descend(
    criterion: BatchCriterion, Zty: Floats, charts: Charts, tol: float, known: Floats | None = None
) -> Ends:
    """Each response has its own trust region, and leaves the batch when it has converged.

    It also leaves when it is closing in on a minimum of the `known` value.
    """
    count, size = len(Zty), len(charts.joint.lower)
    ends = Ends(
        charts.take(np.arange(count)), np.full(count, np.inf), np.zeros((count, len(_FACTS)))
    )
    moves, vectors = np.zeros((count, size, *charts.axes.shape[1:])), np.zeros((count, size, size))
    values, slopes = np.ones((count, size)), np.zeros((count, size))
    rows, trial, radius = np.arange(count), charts, np.ones(count)
    predicted: Floats = np.ones(count)
    lengths = np.zeros(count)
    for iteration in range(_MOST_ITERATIONS):
        at = criterion.evaluate(trial.roots, Zty[rows])
        own, _, gradient, hessian = quadratic_models(trial, at)
        usable = np.isfinite(at.value + hessian.sum(axis=(1, 2)))
        gain = np.where(usable, ends.value[rows] - np.where(usable, at.value, 0), -np.inf)
        # Below the value's rounding error the gradient is the better guide.
        ratio = np.where(
            (predicted < 1e-11 * criterion.nu) & (gain > -1e-11 * criterion.nu),
            0.5,
            gain / predicted,
        )
        if iteration:
            wider = np.where(
                ratio > 0.75, np.maximum(radius[rows], 2 * lengths).clip(max=10), radius[rows]
            )
            radius[rows] = np.where(ratio < 0.25, lengths / 4, wider)
        taken, moved = ratio > 0, rows[ratio > 0]
        ends.charts.put(moved, trial.take(taken))
        ends.value[moved], moves[moved] = at.value[taken], own[taken]
        values[moved], vectors[moved] = np.linalg.eigh(hessian[taken])
        slopes[moved] = (gradient[taken, None] @ vectors[moved])[:, 0]
        ends.facts[moved, _GRADIENT] = np.abs(gradient[taken]).max(axis=1)
        ends.facts[moved, _ITERATIONS] += iteration > 0
        ends.facts[rows, _EVALUATIONS] += 1
        steps, predicted = _trust_steps(values[rows], slopes[rows], radius[rows])
        ends.facts[rows, _REMAINING], lengths = predicted.clip(min=0), np.linalg.norm(steps, axis=1)
        going = (predicted >= tol) & (lengths >= 3e-7)
        if known is not None:
            excess = ends.value[rows] - known[rows]
            closing_in = is_closing_in(excess, predicted, lengths, radius[rows])
            going &= ~(closing_in & (values[rows, 0] > 0))
        if not going.any():
            break
        rows, steps, predicted, lengths = (
            rows[going],
            steps[going],
            predicted[going],
            lengths[going],
        )
        along = (vectors[rows] @ steps[:, :, None]).swapaxes(1, 2)
        change = along @ moves[rows].reshape(len(rows), size, -1)
        roots = ends.charts.take(rows).roots + change.reshape(len(rows), *moves.shape[2:])
        trial = Charts.around(charts.joint, roots @ roots.swapaxes(1, 2))
    else:
        ends.value[rows] = np.inf
    ends.value[radius < 1e-6] = np.inf
    ends.facts[:, _CURVATURE], ends.facts[:, _STARTS] = values[:, 0], 1
    return ends


def _collapsed(charts: Charts, place: slice) -> Charts:
    """With one term's least remaining axis at zero."""
    spreads = charts.spreads.copy()
    own = spreads[:, place]
    live = np.where(own > 1e-3 * charts.resolutions[place], own, np.inf)
    own[own <= 1.001 * live.min(axis=1, keepdims=True)] = 0
    return replace(charts, spreads=spreads)


def minimize_many(
    criterion: BatchCriterion,
    all_sums: Floats,
    Zty: Floats,
    starts: Charts,
    settings: SearchSettings,
    flops: float,
) -> Ends:
    """Search for each response, from the starts of one fit whose evaluations cost `flops`.

    `all_sums` is each response's Z'Wy, and `Zty` its condensed form.
    """
    joint, ends = starts.joint, _descend(criterion, Zty, starts, settings.tol)

    def restart(rows: Ints, charts: Charts) -> None:
        other = _descend(criterion, Zty[rows], charts, max(settings.tol, ROUGH), ends.value[rows])
        ends.adopt(rows, other, 1e-8)
        ends.facts[rows, _STARTS] += 1

    def follow_suggestions(rows: Ints) -> None:
        if len(rows) and settings.n_starts != 1:
            for start in criterion.suggestions(ends.charts.take(rows).roots, all_sums[rows]):
                restart(rows[start.responses], Charts.around(joint, start.covariances))

    inside = (ends.charts.spreads >= NEAR * starts.resolutions).all(axis=1)
    settled = inside & (ends.facts[:, _CURVATURE] > SHARP) & (not joint.has_competing_effects)
    rows = np.flatnonzero(~settled | bool(settings.n_starts))
    first, first_values = ends.charts.take(rows), ends.value.copy()
    follow_suggestions(np.flatnonzero(np.isfinite(ends.value)))

    def for_all(theta: Floats) -> Charts:
        root = joint.factor(theta)
        return Charts.around(joint, (root @ root.T)[None]).take(0 * rows)

    others = chain(
        map(for_all, sized_starts(joint, LinearCriterion.start_sizes)),
        (_collapsed(first, place) for place in joint.places),
        map(for_all, random_starts(joint)),
    )
    more = settings.n_starts - 1 if settings.n_starts else affordable_starts(joint, flops)
    for other in islice(others, more if len(rows) else 0):
        restart(rows, other)
    follow_suggestions(np.flatnonzero(ends.value < first_values))
    if len(
        rough := np.flatnonzero(
            np.isfinite(ends.value) & (ends.facts[:, _REMAINING] >= settings.tol)
        )
    ):
        ends.adopt(
            rough, _descend(criterion, Zty[rough], ends.charts.take(rough), settings.tol), -1e-9
        )
    for fraction in (1e-2, 1e-4):
        small = ends.charts.spreads < fraction * starts.resolutions
        if len(rows := np.flatnonzero((small & (ends.charts.spreads > 0)).any(axis=1))):
            snapped = replace(ends.charts, spreads=np.where(small, 0, ends.charts.spreads)).take(
                rows
            )
            value = criterion.evaluate(snapped.roots, Zty[rows]).value
            ends.adopt(
                rows,
                Ends(snapped, value, ends.facts[rows] * (np.array(_FACTS) != _EVALUATIONS)),
                -1e-9,
            )
    return ends
