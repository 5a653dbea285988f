"""Judges the three claims of the paper's abstract.

Where a method "ends" is where its error has stopped moving, since a run that stops in TD's dip
has not ended. "Much slower" means more than twice as long.
"""

from dataclasses import dataclass

import numpy as np

from offpolicy.analysis.inference import mean_and_stderr
from offpolicy.common.arrays import Floats
from offpolicy.papers.mountain_car.recognition import ON_POLICY
from offpolicy.papers.verdicts import INCONCLUSIVE, STANDARD_ERRORS, Finding, judge, verdict
from offpolicy.store.statistics import Claim
from offpolicy.store.view import View

# A curve has settled if its last three quarters are within this of each other. A rise is more.
_STILL = 0.02
_MUCH = 2
_UNSETTLED = Finding("a method has settled at no α", np.nan, np.nan, INCONCLUSIVE)


@dataclass(frozen=True)
class Settled:
    """Holds a method's sweep at λ = 0, for the α that ends lowest of those that have settled."""

    finals: Floats  # By run.
    curve: Floats
    stderr: Floats

    @property
    def rise(self) -> tuple[float, float]:
        """Returns the relative rise from the curve's lowest point to its end, and its error."""
        lowest, (end, end_stderr) = np.argmin(self.curve), mean_and_stderr(self.finals)
        stderr = np.hypot(end_stderr, self.stderr[lowest])
        return float(end / self.curve[lowest] - 1), float(stderr / self.curve[lowest])


def settled(view: View, label: str) -> Settled | None:
    """Returns the label's lowest-ending curve that has stopped moving, if it has one."""
    scores = view.scores_of(label, {"lambda_": 0}).sort_values("final_mean")
    # A step size that learns nothing is still too.
    ids = scores.index[scores["final_mean"] < view.initial_error / 2].to_numpy()
    if not len(ids):
        return None
    curves = view.curves(ids)
    for id_, curve, stderr in zip(ids, curves.mean, curves.stderr, strict=True):
        quarters = [part.mean() for part in np.array_split(curve, 4)[1:] if len(part)]
        if len(quarters) == 3 and max(quarters) <= (1 + _STILL) * min(quarters):
            return Settled(view.run_scores([id_], "final")[0], curve, stderr)
    return None


def ends_lower(td: Settled, etd: Settled) -> Finding:
    """Judges that Emphatic TD ends with a lower error than TD."""
    gap, stderr = mean_and_stderr(td.finals - etd.finals)
    quantity = f"final √VE once settled: TD {td.finals.mean():.2f} − ETD {etd.finals.mean():.2f}"
    return Finding(quantity, float(gap), float(stderr), judge([(etd.finals, td.finals)]))


def only_td_rises(td: Settled, etd: Settled) -> Finding:
    """Judges that TD's error rises after its lowest point, and that Emphatic TD's does not."""

    def is_shown(method: Settled, sign: int) -> bool:
        rise, stderr = method.rise
        return sign * (rise - _STILL) > STANDARD_ERRORS * stderr

    holds, fails = is_shown(td, 1) and is_shown(etd, -1), is_shown(td, -1) or is_shown(etd, 1)
    quantity = f"TD's rise from its lowest point, as a share. ETD's is {etd.rise[0]:.4f}"
    return Finding(quantity, *td.rise, verdict(holds, fails))


def halving_times(view: View, label: str) -> tuple[float, float, float]:
    """Returns the soonest, likeliest and latest time for the λ = 0 winner to halve its error."""
    (winner,) = (winner for winner in view.winners(label) if winner.lambda_ == 0)
    curves = view.curves([winner.id], rerun=True)
    # A bin's mean is below the level, so the curve crossed it in that bin or in the one before.
    times = np.concatenate([[0], curves.step, [np.inf, np.inf]])

    def first_bin(standard_errors: float) -> int:
        band = curves.mean[0] + standard_errors * curves.stderr[0]
        return int(np.argmax(np.append(band < view.initial_error / 2, True)))

    soonest, likeliest, latest = map(first_bin, (-STANDARD_ERRORS, 0, STANDARD_ERRORS))
    return times[soonest], times[likeliest + 1], times[latest + 1]


def much_slower(view: View) -> Finding:
    """Judges that Emphatic TD takes over twice as long as TD to halve its error."""
    td, etd = halving_times(view, "td"), halving_times(view, "etd")
    judged = verdict(etd[0] > _MUCH * td[2], etd[2] < _MUCH * td[0])
    etd_time, td_time = (f"{t:,.0f}" if t < np.inf else "never" for t in (etd[1], td[1]))
    quantity = f"time to halve √VE in {view.schedule}, ETD's ({etd_time}) over TD's ({td_time})"
    return Finding(quantity, etd[1] / td[1], np.nan, judged if view.runs > 1 else INCONCLUSIVE)


def check(view: View, case: str | None) -> list[Claim]:
    """Judges the claims that belong to the on-policy case, or else to the off-policy one."""
    with np.errstate(all="ignore"):
        if case == ON_POLICY:
            td, etd = settled(view, "td"), settled(view, "etd")
            ends, rises = (
                (ends_lower(td, etd), only_td_rises(td, etd)) if td and etd else [_UNSETTLED] * 2
            )
            findings = {
                "On-policy, ETD(0) ends below TD(0)": ends,
                "On-policy, TD(0) dips and then rises, and ETD(0) does not": rises,
            }
        else:
            findings = {"Off-policy, ETD(0) is much slower than TD(0)": much_slower(view)}
    return [finding.row(claim) for claim, finding in findings.items()]
