"""Says what was measured, where the task is a stream."""

from offpolicy.measures.catalogue import Need, needing, title_of
from offpolicy.store.statistics import StreamFacts, read_rows
from offpolicy.store.view import View


def what_was_measured(view: View) -> list[str]:
    """Returns sentences on how a stream's errors were estimated, or none for a finite task."""

    def named(need: Need) -> str:
        return " and ".join(map(title_of, needing(need, view.measures)))

    sentences = []
    for facts in read_rows(view.folder, StreamFacts):
        sentences.append("The task is a stream with no model, so nothing is solved exactly.")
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
                "held-out steps after its last, which nothing learned from, to estimate it on. "
                "Their noise raises the estimate for every setting, so gaps look smaller than they "
                "are. The error is lowest where TD(0) settles, which need not be where the values "
                "are best."
            )
        if facts.evaluate_every > 1:
            sentences.append(f"The error is taken every {facts.evaluate_every:,} steps.")
    return sentences
