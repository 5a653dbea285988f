"""Gives each term of the pages its meaning, in one line."""

import re

from offpolicy.analysis.inference import FEW_RUNS
from offpolicy.analysis.ranking import BLOW_UP, MARGIN
from offpolicy.analysis.suite.relative import CAP
from offpolicy.store.learning_outcomes import BARELY

_MARGIN = f"{MARGIN:.0%}"
TERMS = {
    "tuned": "at the setting that did best in the sweep, which tries them all",
    "rerun": "new runs of that setting, which played no part in choosing it",
    "±": "one standard error over runs",
    "(a to b)": "a 95% interval",
    "tier": f"a new one starts where the error is clearly worse, or {BLOW_UP} times as high",
    "clearly worse": f"shown by the runs to be over {_MARGIN} worse; plain “worse” may be by less",
    "a tie": f"shown to be within {_MARGIN}",
    "not separated": "the runs are too few or too noisy to tell",
    "diverged": "the error overflowed, so its mean is infinite",
    "heavy-tailed": "rare bad runs may make the true mean higher than its interval says",
    "barely learns": f"the error stays within {BARELY:.0%} of the starting error",
    "failed in the rerun": "it learned in the sweep, but not on new runs",
    "overall error": "the error over each task's lowest, in the geometric mean over tasks",
    "learns": "its error is below that of the starting weights",
    "setting": "one value for each parameter of an algorithm",
    "95% interval": f"for the mean; it needs {FEW_RUNS} runs at least",
    "median": "of the single runs",
    "interquartile mean": "the mean of the middle half of the runs",
    "tolerance interval": "a range that holds most single runs, with 95% confidence",
    "good α": f"the step sizes whose error is within {_MARGIN} of the best",
    "unstable": "its mean error is above that of the starting weights",
    "selection bias": "how much choosing on the sweep's runs flattered the error there",
    "rerun − sweep": "selection bias, plus the luck of the runs",
    "chosen again": "how often it wins again when the sweep's runs are resampled",
    "on edge": "parameters that it has at an end of their grid",
    "typical run": "the interquartile mean of all runs' ratios",
    "over runs": "a 95% interval for these very tasks",
    "over runs and tasks": "a 95% interval that takes the tasks as a random sample of others",
    f"≥ {CAP}": f"a larger ratio counts as {CAP}, so that one blow-up is not all that a mean says",
    "loss": "the error with one setting for all tasks, over that of tuning for each",
}
# These are explained under a ranking only if it, or a sentence above it, uses them.
_WHERE_USED = (
    *("(a to b)", "a tie", "not separated", "diverged", "heavy-tailed"),
    *("barely learns", "failed in the rerun"),
)


def meanings(*terms: str) -> dict[str, str]:
    return {term: TERMS[term] for term in terms}


def used_in(text: str) -> dict[str, str]:
    """Returns the meanings of the verdicts and cautions that a text uses."""
    text = re.sub("ties? with", "a tie", text)
    text = re.sub(r"\([−\d.%]+ to [−\d.%]+\)", "(a to b)", text)
    return meanings(*(term for term in _WHERE_USED if term in text))
