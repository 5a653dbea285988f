"""Says what was measured, where that is not the state values of a finite task."""

from offpolicy.measures.catalogue import RETURN_ERROR, Need, needing, title_of
from offpolicy.measures.returns import are_too_noisy, over_runs
from offpolicy.store.best import Best
from offpolicy.store.statistics import StreamFacts, read_rows


def noisy_returns(best: Best) -> str:
    """Says so if the returns selected the winners, though the ratios make them too noisy to."""
    if best.measure != RETURN_ERROR or not are_too_noisy(best.returns):
        return ""
    counted, effective, independent, _ = over_runs(best.returns)
    return (
        f"The ratios make the returns too noisy to choose by: the sweep's {counted:,.0f} held-out "
        f"returns have an effective sample size of {effective:,.0f}, of which about "
        f"{independent:,.0f} are independent, so log more, or lower `gamma`."
    )


def _of_returns(facts: StreamFacts, runs: int) -> str:
    """Says on how many returns the return error is taken."""
    sentence = (
        f"The return error is taken on {facts.returns:,} held-out steps of the sweep, out of "
        f"{facts.held_out * runs:,}: those whose return is complete before the log breaks off."
    )
    if facts.returns < facts.held_out * runs / 2:
        sentence += " That is under half, and favours the episodes that end soon."
    if not facts.on_policy:
        sentence += (
            f" With their ratios, the effective sample size is {facts.effective_returns:,.0f}."
        )
    return sentence


def what_was_measured(view: Best) -> list[str]:
    """Returns sentences on any unusual values, and on how a stream's errors were estimated."""

    def named(need: Need) -> str:
        return " and ".join(map(title_of, needing(need, view.measures)))

    sentences = []
    if view.problem.action_values:
        sentences.append(
            "The task has action values, so errors are over pairs of a state and an action."
        )
    if view.problem.average_reward:
        sentences.append(
            "The task has average reward. Values matter only up to a constant, so they are centred "
            "before their error is taken, and states are weighted by the target's distribution."
        )
    for facts in read_rows(view.folder, StreamFacts):
        sentences.append("The task is a stream with no model, so nothing is solved exactly.")
        if facts.on_policy:
            sentences.append(
                "The log is on-policy: the values are those of the policy that made it."
            )
        if facts.outside_box:
            sentences.append(f"{facts.outside_box:,} of its states are outside the coding's box.")
        if facts.evaluation_states:
            states = f"{facts.evaluation_states:,} evaluation states"
            states += ", and no interval covers the choice of those"
            sentences.append(
                f"For {named('values')}, estimates are compared with the values of {states}."
            )
        if facts.value_stderr:
            sentences.append(
                f"The values are sampled, with a standard error of {facts.value_stderr:.3g} "
                "(root mean square). That adds to the error in squares, for every setting."
            )
        if facts.held_out:
            sentences.append(
                f"No true value enters {named('held_out')}: each run has {facts.held_out:,} "
                "held-out steps after its last, which nothing learned from, to estimate it on."
            )
        if facts.returns:
            sentences.append(_of_returns(facts, view.runs))
        if updates := [title_of(name) for name in view.measures if name in ("pbe", "neu")]:
            sentences.append(
                f"Noise raises {' and '.join(updates)} for every setting, so gaps there look "
                "smaller than they are. That error is lowest where TD(0) settles, which need not "
                "be where the values are best."
            )
        if facts.evaluate_every > 1:
            sentences.append(f"The error is taken every {facts.evaluate_every:,} steps.")
    return sentences
