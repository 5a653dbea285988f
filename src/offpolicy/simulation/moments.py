"""Takes means and standard errors over runs, with the same bits however the runs are batched."""

from collections.abc import Sequence

import numpy as np

from offpolicy.common.arrays import Floats

# A finite error can reach 1e154. Scaled by this, sums of its square stay finite.
_SCALE = 2.0**-32


def sum_in_order(values: Floats, axis: int = 0) -> Floats:
    """Sums along an axis from first to last, and never in pairs, as NumPy may."""
    # NumPy adds in order, unless nothing but single elements lie between the terms.
    if np.prod(values.shape[axis + 1 :]) > 1 and values.flags.c_contiguous:
        return np.asarray(values.sum(axis=axis))
    return values.cumsum(axis=axis).take(-1, axis=axis)


class Moments:
    """Keeps the mean and the standard error of arrays that come some runs at a time."""

    def __init__(self) -> None:
        self.count = 0

    def add(self, by_run: Floats) -> "Moments":
        """Takes in an array with a row for each run, which it overwrites."""
        if not self.count:
            # Sums are taken about the first run, so that little cancels in the variance.
            self.origin = by_run[0].copy()
            self.total, self.squares = np.zeros_like(self.origin), np.zeros_like(self.origin)
        self.count += len(by_run)
        with np.errstate(invalid="ignore"):
            deviations = np.subtract(by_run, self.origin, out=by_run)
            deviations *= _SCALE
            self.squares = _continued(self.squares, np.square(deviations))
            self.total = _continued(self.total, deviations)
        return self

    def result(self) -> tuple[Floats, Floats]:
        """Returns the mean and its standard error, which are inf where a run diverged.

        One run has no standard error. That is NaN, and is stored as null.
        """
        with np.errstate(invalid="ignore"):
            mean = self.origin + self.total / self.count / _SCALE
            return _finished(mean, self.squares - self.total**2 / self.count, self.count)


def _continued(total: Floats, terms: Floats) -> Floats:
    """Returns the total with each row of `terms` added in turn."""
    terms[0] += total
    return sum_in_order(terms) if len(terms) > 1 else terms[0]


def _finished(mean: Floats, scatter: Floats, count: int) -> tuple[Floats, Floats]:
    """Returns the mean and its standard error, given the scaled sum of squared deviations."""
    with np.errstate(invalid="ignore", divide="ignore"):
        stderr = np.sqrt(np.maximum(scatter, 0) / (count * (count - 1))) / _SCALE
    finite = np.isfinite(mean)
    return np.where(finite, mean, np.inf), np.where(finite, stderr, np.inf)


def pooled_mean(counts: Sequence[int], means: Sequence[Floats]) -> Floats:
    """Returns the mean over all runs, from the means of parts that have `counts` runs each."""
    with np.errstate(invalid="ignore"):
        shift = sum(count * (mean - means[0]) for count, mean in zip(counts, means, strict=True))
        mean = means[0] + shift / sum(counts)
    return np.where(np.isfinite(mean), mean, np.inf)


def pooled(
    counts: Sequence[int], means: Sequence[Floats], stderrs: Sequence[Floats]
) -> tuple[Floats, Floats]:
    """Returns the mean over all runs and its standard error, from those of the parts."""
    overall = pooled_mean(counts, means)
    scatter = np.zeros_like(overall)
    with np.errstate(invalid="ignore"):
        for count, mean, stderr in zip(counts, means, stderrs, strict=True):
            scatter += count * ((mean - overall) * _SCALE) ** 2
            if count > 1:  # The scatter within the part.
                scatter += count * (count - 1) * (stderr * _SCALE) ** 2
    return _finished(overall, scatter, sum(counts))
