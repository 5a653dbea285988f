"""Compares a kernel with the rule as it is written, one update at a time.

NumPy takes each step from the kernel's own state. So rounding never adds up, and a chaotic rule
agrees as well as any other.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from offpolicy.algorithms.contract import Algorithm
from offpolicy.algorithms.counts import arguments
from offpolicy.algorithms.faults import Mismatch, is_blown_up, is_numerical
from offpolicy.common.arrays import Bools, Floats
from offpolicy.engine.stepping import Stepper
from offpolicy.engine.uncompiled import Variables, advance, zero_state

# An element may differ by these shares of its change, and of its variable's largest element.
_OF_THE_CHANGE, _OF_THE_LARGEST = 1e-8, 1e-12
# Past this the order of a product decides whether it overflows.
_LARGEST_COMPARED = 1e100
# A larger gap is still rounding, if NumPy's own step moves as far for so small a nudge.
_NUDGE, _NUDGES, _MARGIN = 2.0**-40, 16, 10
_WINDOW = 25  # Updates in a row, where not all are compared.
_MOST_AT_ONCE, _NUMBERS_AT_ONCE = 1000, 1 << 20


class StepCheck:
    """Compares one instance's kernel with NumPy, on the run that a stepper has."""

    def __init__(self, algorithm: Algorithm, parameters: Mapping[str, Any], stepper: Stepper):
        self.algorithm, self.stepper = algorithm, stepper
        self.parameters, self.values = parameters, arguments(algorithm, parameters)
        self.rule = algorithm.start()
        self.zeros = zero_state(algorithm, len(stepper.playback.initial_weights))
        self.generator = np.random.default_rng(0)

    def run(self, share: float = 1) -> float:
        """Compares this share of the updates, up to the last, or raises a Mismatch.

        Returns the largest gap that it saw, as a share of its variable's largest element.
        """
        largest = 0.0
        with np.errstate(all="ignore"):
            for window in self._windows(share):
                states = self.stepper.states(window)
                largest = max(largest, self._compare(window, states))
                if not np.isfinite(states["w"][-1]).all():
                    break
        return largest

    def _windows(self, share: float) -> Iterator[range]:
        """Yields rising ranges of updates to compare, each while the stepper holds it."""
        numbers = sum(value.size for value in self.zeros.values())
        longest = int(np.clip(_NUMBERS_AT_ONCE // numbers, 1, _MOST_AT_ONCE))
        width = min(_WINDOW, longest)
        owed = 0.0  # The updates that the share asks for so far, less those compared.
        for updates, is_last in self.stepper.pieces():
            if share >= 1:
                yield from (updates[k : k + longest] for k in range(0, len(updates), longest))
                continue
            # Windows are counted back from the end. They are drawn, so as to fit no period.
            ends = np.arange(len(updates), 0, -width)
            owed += share * len(updates)
            count = min(int(owed // width), len(ends))
            owed -= count * width
            chosen = set(self.generator.choice(ends, count, replace=False))
            if is_last:
                chosen.update(ends[:1])
            yield from (updates[max(end - width, 0) : end] for end in sorted(chosen))

    def _compare(self, window: range, states: Variables) -> float:
        """Compares the kernel's states in a window with NumPy's, and returns the largest gap."""
        before = {name: rows[:-1] for name, rows in states.items()}
        kernel = {name: rows[1:] for name, rows in states.items()}
        compared = np.isfinite(before["w"]).all(axis=1)
        compared &= np.max([_largest(rows) for rows in before.values()], axis=0) < _LARGEST_COMPARED
        expected = {name: rows.copy() for name, rows in kernel.items()}
        for k in np.flatnonzero(compared).tolist():
            if after := self._on_numpy(window[k], _row(before, k)):
                for name, rows in expected.items():
                    rows[k] = after[name]
        # Once both have diverged, the rest of the state does not matter.
        compared &= np.isfinite(kernel["w"]).all(axis=1) | np.isfinite(expected["w"]).all(axis=1)

        largest = 0.0
        for name in states:
            gaps = _gaps(kernel[name], expected[name])
            sizes = np.maximum(_largest(before[name]), _largest(expected[name]))
            changes = _by_step(np.nan_to_num(abs(expected[name] - before[name]), posinf=0))
            allowed = _OF_THE_CHANGE * changes + _OF_THE_LARGEST * sizes[:, np.newaxis]
            suspect: Bools = compared & (gaps > allowed).any(axis=1)
            for k in np.flatnonzero(suspect).tolist():
                start = _row(before, k)
                if not self._is_rounding(window[k], start, name, expected[name][k], gaps[k].max()):
                    raise self._mismatch(window[k], name, kernel[name][k], expected[name][k])
            agreed = compared & ~suspect & (sizes > 0)
            largest = max(largest, np.max(gaps.max(axis=1)[agreed] / sizes[agreed], initial=0))
        return largest

    def _on_numpy(self, update: int, before: Variables) -> Variables:
        """Returns the state after an update, or nothing if it fails where all has blown up."""
        t = self.stepper.playback.at(update)
        try:
            return advance(self.algorithm, self.rule, self.zeros | before, t, self.values)
        except (Exception, SystemExit) as fault:
            if is_blown_up(before):
                return {}
            if not is_numerical(fault):
                raise self.algorithm.failure(fault) from None
            return before | {"w": np.full_like(before["w"], np.nan)}

    def _is_rounding(
        self, update: int, before: Variables, name: str, expected: Floats, gap: float
    ) -> bool:
        """Returns whether a tiny nudge to the state moves NumPy's step about as far as the gap.

        That happens where a sum cancels, or a comparison is a tie.
        """
        for _ in range(_NUDGES):
            nudges = {other: self._nudge(other, value) for other, value in before.items()}
            for sign in (1, -1):
                nudged = {other: before[other] + sign * nudge for other, nudge in nudges.items()}
                after = self._on_numpy(update, nudged)
                if after and gap <= _MARGIN * _gaps(after[name][None], expected[None]).max():
                    return True
        return False

    def _nudge(self, name: str, value: Floats) -> Floats:
        """Returns a random change to a variable, of about the size of its rounding."""
        nudge = _NUDGE * value * self.generator.uniform(-1, 1, value.shape)
        if name != "w":  # Integers may be counts, which rounding does not touch.
            nudge = np.where(value % 1 == 0, 0, nudge)
        return np.nan_to_num(nudge, posinf=0, neginf=0)

    def _mismatch(self, update: int, name: str, kernel: Floats, expected: Floats) -> Mismatch:
        """Returns the error that names the element in which the kernel is furthest from NumPy."""
        worst = _gaps(kernel[None], expected[None]).argmax()
        setting = ", ".join(f"{key} = {value}" for key, value in self.parameters.items())
        return Mismatch(
            f"{self.algorithm.place}: compiled, it differs from NumPy. At t.step = {update:,}"
            f"{f' with {setting}' if setting else ''}, s.{name} gets {kernel.flat[worst]:.10g} in "
            f"place of {expected.flat[worst]:.10g}."
        )


def _row(variables: Variables, k: int) -> Variables:
    return {name: rows[k] for name, rows in variables.items()}


def _by_step(rows: Floats) -> Floats:
    return rows.reshape(len(rows), -1)


def _largest(rows: Floats) -> Floats:
    """Returns each step's largest finite absolute value."""
    sizes = abs(_by_step(rows))
    return np.max(sizes, axis=1, where=np.isfinite(sizes), initial=0)


def _gaps(a: Floats, b: Floats) -> Floats:
    """Returns step × element of |a − b|: inf where only one is finite, and 0 where neither is."""
    gaps = np.nan_to_num(abs(a - b), nan=np.inf, posinf=np.inf)
    return _by_step(np.where(np.isfinite(a) | np.isfinite(b), gaps, 0))
