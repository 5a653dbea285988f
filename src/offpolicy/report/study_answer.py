"""Works out the answer of one study. It loads no dataframe library, so that runs end quickly."""

from offpolicy.analysis.inference import FEW_RUNS
from offpolicy.analysis.study_ranking import Ranking, Rankings, rankings_of
from offpolicy.common.formatting import counted, format_error
from offpolicy.measures.catalogue import meaning_of
from offpolicy.papers.registry import paper_cited
from offpolicy.report import terms, verdict_words
from offpolicy.report.answer import NO_TIER, Answer, Question, RankedRow, Sentence
from offpolicy.report.not_learning import advice, not_learning
from offpolicy.report.stream_notes import noisy_returns
from offpolicy.report.wording import by_count, remark
from offpolicy.store.best import Best, format_setting
from offpolicy.store.labelled import read_record
from offpolicy.store.statistics import Claim, read_rows

TUNED, AT_WORST = "Lowest error when tuned", "Least sensitive to λ"


def study_answer(best: Best) -> Answer:
    """Returns the study's answer, by its criterion."""
    tuned, at_worst = rankings = rankings_of(best)
    top, middle, bottom = groups = _groups(rankings)
    sentences = [
        Sentence(1, _user_rule(best, tuned)),
        Sentence(1, _lowest(best, tuned)),
        Sentence(4, _least_sensitive(best, rankings, top)),
        Sentence(6, _sensitive(best, rankings, middle)),
        Sentence(5, _worse_when_tuned(best, tuned, bottom)),
        *(Sentence(2, text) for text in not_learning(best, tuned.winners)),
        Sentence(7 if tuned.learners else 3, advice(best, tuned.winners)),
        Sentence(1, noisy_returns(best)),
        Sentence(3, _doubt(best, tuned)),
        Sentence(8, _as_in_the_paper(best, groups)),
    ]
    questions = [_question(best, tuned, TUNED, f"each at its best setting, {best.scored_on}")]
    if at_worst:
        questions.append(_question(best, at_worst, AT_WORST, "each tuned at its worst λ"))
    said = [sentence.text for sentence in sentences]
    said += [f"{row.against} {row.note}" for question in questions for row in question.rows]
    return Answer.of(sentences, questions, _terms(best) | terms.used_in(" ".join(said)))


def _terms(best: Best) -> dict[str, str]:
    """Returns the meanings of the terms that every study's answer uses."""
    when = "the whole run"
    if best.criterion == "final":
        when = f"the last {100 * best.schedule.final_share:g}% of the run"
    start = format_error(best.rerun_initial_error)
    meaning = meaning_of(best.measure, read_record(best.folder)["measures"])
    error = f"{meaning}, averaged over {when}; not learning gives {start}"
    rerun = ["rerun"] if best.has_rerun else []
    meanings = {best.error_name: error}
    if best.rerun_floor:
        meanings["floor"] = (
            f"no weights do better than {format_error(best.rerun_floor)} on those steps, so gaps "
            "and tiers are of the error above that, taken in squares"
        )
    return meanings | terms.meanings("tuned", *rerun, "±", "tier", "clearly worse")


def _question(best: Best, ranking: Ranking, heading: str, method: str) -> Question:
    rows = []
    for winner in ranking.winners:
        label = winner.label
        is_compared = winner.learned and label != ranking.labels[0]
        setting = winner.setting
        if heading == AT_WORST:
            setting = format_setting(winner.without(*winner.tuned))
        row = RankedRow(
            tier=str(ranking.tiers[label]) if winner.learned else NO_TIER,
            label=label,
            title=best.bare_title(label),
            error=winner.shown(),
            against=verdict_words.cell(ranking.gap(label)) if is_compared else "",
            setting=setting,
            note=remark(best, winner),
        )
        rows.append(row)
    return Question(heading, method, best.error_name, rows)


def _groups(rankings: Rankings) -> tuple[list[str], list[str], list[str]]:
    """Sorts the labels that learn: in tier 1 on both questions, only when tuned, or not then."""
    tuned, at_worst = rankings
    first = [label for label in tuned.labels if tuned.in_first_tier(label)]
    top = [label for label in first if not at_worst or at_worst.in_first_tier(label)]
    bottom = [winner.label for winner in tuned.learners if winner.label not in first]
    return top, [label for label in first if label not in top], bottom


def _user_rule(best: Best, tuned: Ranking) -> str:
    """Says how the best of the user's rules stands to the best built-in algorithm."""
    learners = [winner.label for winner in tuned.learners]
    ours = [label for label in learners if label in best.user_labels]
    baselines = [label for label in learners if label not in ours]
    if not ours or not baselines:
        return ""
    baseline = best.title(baselines[0])
    if len(baselines) > 1:
        baseline = f"the best baseline, {baseline}"
    standing = verdict_words.clause(tuned.gap(ours[0], baselines[0]), baseline)
    whose = "Your best rule" if len(best.user_labels) > 1 else "Your rule"
    return f"{whose} {best.title(ours[0])} {standing}."


def _lowest(best: Best, tuned: Ranking) -> str:
    """Names the label with the lowest error when tuned, and says whether its lead is clear."""
    if not tuned.learners:
        if best.rerun_initial_error == 0:
            return "The starting weights have no error, so there is nothing to learn."
        some_learned = any(winner.learned for winner in best.winners())
        where = " at its chosen setting" if some_learned else ""
        return f"No algorithm learned{where}, so none is ranked."
    leader, *others = tuned.learners
    name, error = best.title(leader.label), format_error(leader.error)
    if not others:
        start = format_error(best.rerun_initial_error)
        verb = "barely learns" if leader.barely_learns else "learns"
        alone = " alone" if len(tuned.winners) > 1 else ""
        return f"{name}{alone} {verb}: when tuned, its {best.error_name} is {error}, from {start}."
    lowest = f"{name} has the lowest error when tuned, {error}"
    if best.rerun_floor:
        lowest += f" (gaps are taken above the floor of {format_error(best.rerun_floor)})"
    if leader.barely_learns:
        lowest += ", which is barely below the starting error"
    peers = [winner.label for winner in others if tuned.in_first_tier(winner.label)]
    if len(peers) > 2:
        return f"{lowest}, but {len(peers)} others are not clearly worse."
    if len(peers) == 2:
        tie = all(tuned.gap(label).verdict == "tie" for label in peers)
        standing = "tie with it" if tie else "are not clearly worse"
        return f"{lowest}, but {best.titles(peers)} {standing}."
    runner_up = others[0].label
    return f"{lowest}; {best.title(runner_up)} {verdict_words.clause(tuned.gap(runner_up), 'it')}."


def _least_sensitive(best: Best, rankings: Rankings, top: list[str]) -> str:
    """Names the labels that a bad choice of λ costs least, if that tells them apart."""
    tuned, at_worst = rankings
    if not at_worst:
        return ""
    if not at_worst.learners:
        return "Each algorithm has a value of λ at which it does not learn."
    first = [label for label in at_worst.labels if at_worst.in_first_tier(label)]
    if len(first) == len(tuned.learners):
        return "At their worst λ, none of those that learn is clearly worse than another."
    tried = "tried" if best.shared_lambdas == best.lambdas else "that all tried"
    highest = format_error(at_worst.by_label[first[-1]].error)
    verb = by_count(first, "is", "are")
    bound = f"with at most {highest} at any λ {tried}"
    sentence = f"{best.titles(first)} {verb} the least sensitive to λ, {bound}"
    if set(first) == set(top):
        return f"{sentence}, and {verb} in the first tier when tuned too."
    return f"{sentence}."


def _sensitive(best: Best, rankings: Rankings, middle: list[str]) -> str:
    """Names the labels that are in the first tier only if λ is tuned."""
    at_worst = rankings.at_worst
    if not at_worst or not at_worst.learners or not middle:
        return ""
    verb, their = by_count(middle, "is", "are"), by_count(middle, "its", "their")
    sentence = (
        f"{best.titles(middle)} {verb} in the first tier only with a good λ: at {their} worst"
    )
    learning = [label for label in middle if at_worst.by_label[label].learned]
    costs = []
    if learning:
        ratios = (at_worst.gap(label).ratio for label in learning)
        leader = best.title(at_worst.labels[0])
        costs.append(f"{verdict_words.how_much_worse(ratios)} than {leader}")
    if len(learning) < len(middle):
        costs.append("no better than not learning")
    return f"{sentence}, {by_count(middle, 'it is', 'they are')} {', or '.join(costs)}."


def _worse_when_tuned(best: Best, tuned: Ranking, bottom: list[str]) -> str:
    """Names the labels that are below the first tier even when tuned."""
    if not bottom or len(tuned.learners) == 2:  # With two, `_lowest` has said it.
        return ""
    worse = verdict_words.how_much_worse(tuned.gap(label).ratio for label in bottom)
    leader = best.title(tuned.labels[0])
    verb = by_count(bottom, "is", "are")
    if any(tuned.gap(label).verdict == "open" for label in bottom):
        return f"In these runs {best.titles(bottom)} {verb} {worse} than {leader}, when tuned."
    return f"{best.titles(bottom)} {verb} {worse} than {leader}, even when tuned."


def _doubt(best: Best, tuned: Ranking) -> str:
    """Gives the chief reason, if there is one, not to trust the ranking."""
    if not tuned.learners:
        return ""
    if not best.has_rerun:
        return "These errors are optimistic, as they come from the runs that chose the settings."
    if best.rerun_runs < FEW_RUNS:
        return f"With only {counted(best.rerun_runs, 'new run')}, take all of this as rough."
    return ""


def _as_in_the_paper(best: Best, groups: tuple[list[str], ...]) -> str:
    """Says whether the three groups are the tiers of the paper whose study this is."""
    claims = read_rows(best.folder, Claim)
    paper = paper_cited(claims[0].paper) if claims else None
    if not paper or not paper.tiers:
        return ""
    theirs = set().union(*paper.tiers)
    if [theirs & set(group) for group in groups] == [set(tier) for tier in paper.tiers]:
        return f"These three groups are the top, middle and bottom tiers of {paper.citation}."
    return f"These groups differ from the three tiers of {paper.citation}."
