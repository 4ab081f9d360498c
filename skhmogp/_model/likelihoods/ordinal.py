"""Ordered grades, by proportional odds (McCullagh, 1980).

The chance of a grade above an output's k-th is expit(curve − threshold k). Each output has its
own grades and thresholds. Both are padded to one width: grades by repeating the highest, and
thresholds with zeros.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import expit, log_expit, logit

from ..._numerics.types import Array
from ..._table.rows import Rows
from .base import Belief, Evidence, Refusal
from .bernoulli import Bernoulli
from .discrete import Discrete
from .learned import Learned

_MOST_GRADES = 128
# The prior deviation of a threshold. It matters only where the curve tells all grades apart.
_DEVIATION = 10.0
# A step moves no threshold further than this, and closes no more than this share of a gap.
_LONGEST_STEP, _MOST_CLOSED = 1.0, 0.5


class Ordinal(Discrete):
    name, link_name = "ordinal", "logit"
    takes_categories = True
    # The thresholds take up the curve's level. Bands would be too narrow if it then passed for
    # known, so it gets a wide prior.
    centre_error = 1.0

    def refusals_to_learn(self, y: Array, output: Array) -> list[Refusal]:
        counts = np.bincount(_distinct(y, output)[0])[output]
        single = (
            "That is the output's only grade, so there is no order to learn. Leave the output "
            "out, or give it another likelihood."
        )
        many = (
            f"The output has more than {_MOST_GRADES} distinct values, too many for grades. Round "
            "or bin them, or use likelihood='gaussian'."
        )
        return [(counts == 1, single), (counts > _MOST_GRADES, many)]

    def refusals_once_learned(self, y: Array, output: Array, learned: Learned) -> list[Refusal]:
        unseen = np.ones(len(y), dtype=bool)
        for grades in learned.of_outputs["grades"].T:
            unseen &= y != grades.take(output, mode="clip")
        if not unseen.any():
            return []
        of_first = learned.of("grades", output[np.argmax(unseen)])
        same = (learned.of("grades", output[unseen]) == of_first).all(axis=1)
        unseen[unseen] = same
        remedy = (
            "That grade was never seen in fit, where the output had "
            f"{', '.join(f'{grade:g}' for grade in np.unique(of_first))}. Merge it with a "
            "neighbour, or fit again on rows that include it."
        )
        return [(unseen, remedy)]

    def start(self, values: Array, output: Array, n_outputs: int) -> Learned:
        """The thresholds that a curve at zero would need."""
        owner, grade, count = _distinct(values, output)
        place = np.arange(len(owner)) - np.searchsorted(owner, owner)
        grades = np.full((n_outputs + 1, place.max(initial=0) + 1), -np.inf)
        counts = np.zeros(grades.shape)
        grades[owner, place], counts[owner, place] = grade, count
        grades = np.maximum.accumulate(np.nan_to_num(grades, neginf=values.min(initial=0)), axis=1)
        below = counts.cumsum(axis=1)[:, :-1] / counts.sum(axis=1, keepdims=True).clip(1)
        return _completed(grades, logit(np.where(np.diff(grades) > 0, below, 0.5)), output)

    def resume(self, learned: Learned, earlier: Array, values: Array, output: Array) -> Learned:
        """An output keeps its thresholds if it has the same grades."""
        grades, thresholds = self.start(values, output, len(earlier)).of_outputs.values()
        old = learned.for_outputs(earlier).of_outputs
        width = min(grades.shape[1], old["grades"].shape[1])
        same = (grades[:, :width] == old["grades"][:, :width]).all(axis=1)
        same &= np.r_[earlier >= 0, False] & (_counts(grades) == _counts(old["grades"]))
        thresholds[same, : width - 1] = old["thresholds"][same, : width - 1]
        return _completed(grades, thresholds, output)

    def statistics(self, y: Array, curve: Array, shares: Array, belief: Belief) -> Array:
        """In the thresholds: the log mass's gradient, and minus its tridiagonal Hessian."""
        place, bounds = self._place(y, belief), self.given(y, belief)
        gap = 1 / np.expm1(bounds[1] - bounds[0])
        beyond = np.stack([expit(bounds[0] - curve), expit(curve - bounds[1])])
        mean = np.sum(shares * beyond, axis=1)
        centred, coupling = beyond - mean[:, None], gap * (1 + gap)
        diagonal = np.sum(shares * (beyond * (1 - beyond) - centred**2), axis=1).clip(0) + coupling
        result = np.zeros((len(y), self.parameter("grades", belief).shape[1] + 1, 3))
        row, across = np.arange(len(y)), np.sum(shares * centred[0] * centred[1], axis=0)
        result[row, place] = np.column_stack([-mean[0] - gap, diagonal[0], across - coupling])
        result[row, place + 1, :2] = np.column_stack([mean[1] + gap, diagonal[1]])
        return result[:, 1:-1]

    def learn(self, learned: Learned, statistics: Array, with_common: bool) -> Learned:
        """Newton's step."""
        grades, thresholds = learned.of_outputs["grades"], learned.of_outputs["thresholds"].copy()
        (outputs,) = np.nonzero(statistics.any(axis=(1, 2)))
        used, old = np.diff(grades[outputs]) > 0, thresholds[outputs]
        gradient, diagonal, upper = np.moveaxis(statistics[outputs] * used[..., None], 2, 0)
        hessian, at = np.zeros((*old.shape, old.shape[1])), np.arange(old.shape[1])
        hessian[:, at, at] = diagonal + _DEVIATION**-2
        hessian[:, at[1:], at[:-1]] = hessian[:, at[:-1], at[1:]] = upper[:, :-1] * used[:, 1:]
        step = np.linalg.solve(hessian, (gradient - old / _DEVIATION**2)[..., None])[..., 0]
        closed = -np.diff(step) / np.where(used[:, 1:], np.diff(old), np.inf)
        excess = np.c_[np.abs(step) / _LONGEST_STEP, closed / _MOST_CLOSED].max(axis=1, initial=1)
        thresholds[outputs] += step / excess[:, None]
        return _completed(grades, thresholds, outputs)

    def spaced(self, belief: Belief, evidence: Evidence) -> tuple[Learned, Array]:
        """`learn` beside a curve with a free level, so that the thresholds keep their mean.

        The second is each output's squared step, in standard errors.
        """
        learned = belief.learned[self.name]
        grades, old = learned.of_outputs["grades"], learned.of_outputs["thresholds"]
        statistics, used = np.zeros((*old.shape, 3)), np.diff(grades) > 0
        np.add.at(statistics, belief.output, evidence.statistics)  # type: ignore[arg-type]
        # What all thresholds would gain by moving together is the level's to gain.
        gradient, curvature = statistics[..., 0], statistics[..., 1] + 2 * statistics[..., 2]
        share = curvature / curvature.sum(axis=1, keepdims=True).clip(1e-300)
        gradient -= share * gradient.sum(axis=1, keepdims=True)
        step = self.learn(learned, statistics[:-1], False).of_outputs["thresholds"] - old
        step = used * (step - (step.sum(axis=1) / used.sum(axis=1).clip(1))[:, None])
        moved = (statistics[..., 1] * step**2).sum(axis=1)
        return Learned({"grades": grades, "thresholds": old + step}), moved

    def is_valid(self, learned: Learned, start: Learned) -> bool:
        grades, thresholds = learned.of_outputs["grades"], self.report(learned)["thresholds"]
        is_ordered = not (np.diff(thresholds) <= 0).any() and (np.diff(grades) >= 0).all()
        is_own = np.isfinite(self.report(start)["thresholds"][:-1]).any(axis=1)
        return bool(is_ordered and (grades == start.of_outputs["grades"])[:-1][is_own].all())

    def report(self, learned: Learned) -> dict[str, Array]:
        used = np.diff(learned.of_outputs["grades"]) > 0
        return {"thresholds": np.where(used, learned.of_outputs["thresholds"], np.nan)}

    def rough_curve(self, values: Array, rows: Rows) -> Array:
        return np.zeros(len(values))

    def rough_sites(self, values: Array, belief: Belief) -> tuple[Array, Array]:
        lower, upper = given = self.given(values, belief)
        outward = 2.0 * np.isinf(upper) - 2.0 * np.isinf(lower)
        return self.bend(values, given) + outward, np.full(len(values), 4.0)

    def given(self, y: Array, belief: Belief) -> Array:
        """The thresholds below and above each grade."""
        place = self._place(y, belief)[:, None]
        return np.take_along_axis(self._bounds(belief), place + [0, 1], axis=1).T

    def _place(self, y: Array, belief: Belief) -> Array:
        return np.sum(self.parameter("grades", belief) < y[:, None], axis=1)

    def _bounds(self, belief: Belief) -> Array:
        used = np.diff(self.parameter("grades", belief)) > 0
        thresholds = np.where(used, self.parameter("thresholds", belief), np.inf)
        return np.pad(thresholds, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))

    def _cuts(self, belief: Belief) -> Iterator[tuple[Array, Array]]:
        """For each threshold in turn: the rows' steps to the next grade, and their thresholds."""
        steps = np.diff(self.parameter("grades", belief))
        return zip(steps.T, self.parameter("thresholds", belief).T, strict=True)

    def log_mass(self, y: Array, curve: Array, given: Array) -> Array:
        return log_expit(curve - given[0]) + log_expit(given[1] - curve)

    def log_constant(self, y: Array, given: Array) -> Array:
        return np.log(-np.expm1(given[0] - given[1]))

    def derivatives(self, y: Array, curve: Array, given: Array) -> tuple[Array, Array]:
        below, above = expit(given[0] - curve), expit(curve - given[1])
        return below - above, below * (1 - below) + above * (1 - above)

    def bend(self, y: Array, given: Array) -> Array:
        return np.where(np.isinf(given), given[::-1], given).mean(axis=0)

    def exact_score(self, values: Array, belief: Belief) -> tuple[Array, Array]:
        distance = self._bounds(belief) - belief.mean[:, None]
        below, above = expit(distance), expit(-distance)
        information = np.sum(np.diff(below) * (below[:, :-1] - above[:, 1:]) ** 2, axis=1)
        return super().exact_score(values, belief)[0], information.clip(1e-300)

    def expected(self, curve: Array, belief: Belief) -> Array:
        rises = (step[:, None] * expit(curve - at[:, None]) for step, at in self._cuts(belief))
        return sum(rises, self.parameter("grades", belief)[:, :1] + 0 * curve)

    def _at_most(self, threshold: Array, belief: Belief) -> Array:
        zeros, shifted = np.zeros(len(threshold)), replace(belief, mean=belief.mean - threshold)
        return Bernoulli().distribution(zeros, shifted)

    def distribution(self, values: Array, belief: Belief) -> Array:
        upper = self.given(values, belief)[1]
        return np.where(np.isinf(upper), 1, self._at_most(np.nan_to_num(upper, posinf=0), belief))

    def scatter(self, belief: Belief) -> Array:
        nodes, weights, mean = self._on_nodes(belief)
        curve = belief.mean[:, None] + np.sqrt(belief.variance)[:, None] * nodes
        grades, bounds = self.parameter("grades", belief), self._bounds(belief)[..., None]
        variance = np.zeros(curve.shape)
        for place, grade in enumerate(grades.T):
            mass = expit(bounds[:, place + 1] - curve) - expit(bounds[:, place] - curve)
            variance += mass * (grade[:, None] - mean) ** 2
        return np.sum(weights * variance, axis=1)

    def quantile(self, probability: float, belief: Belief) -> Array:
        place = np.zeros(len(belief.mean), dtype=np.intp)
        for step, threshold in self._cuts(belief):
            place += (step > 0) & (self._at_most(threshold, belief) < probability)
        return self.parameter("grades", belief)[np.arange(len(place)), place]

    def draw(self, curve: Array, belief: Belief, generator: np.random.RandomState) -> Array:
        latent, place = generator.logistic(curve), np.zeros(curve.shape, dtype=np.intp)
        for threshold in self._bounds(belief).T[1:-1]:
            place += latent > threshold[:, None]
        return np.take_along_axis(self.parameter("grades", belief), place, axis=1)


def _distinct(y: Array, output: Array) -> tuple[Array, Array, Array]:
    """Each (output, grade) in sorted order, and its number of rows."""
    grades, place = np.unique(y, return_inverse=True)
    pairs, counts = np.unique(output * len(grades) + place, return_counts=True)
    owner, place = np.divmod(pairs, max(len(grades), 1))
    return owner, grades[place], counts


def _counts(grades: Array) -> Array:
    return 1 + np.sum(np.diff(grades) > 0, axis=1)


def _completed(grades: Array, thresholds: Array, outputs: Array) -> Learned:
    """An output never seen gets the commonest grades of these, and their mean thresholds."""
    grades, outputs = grades.copy(), np.unique(outputs)
    if len(outputs):
        kind = np.unique(grades[outputs], axis=0, return_inverse=True)[1].ravel()
        alike = outputs[kind == np.argmax(np.bincount(kind))]
        grades[-1], thresholds[-1] = grades[alike[0]], thresholds[alike].mean(axis=0)
    return Learned({"grades": grades, "thresholds": thresholds})
