"""Reads the measures of a stream, and holds out the steps that they are estimated on."""

from dataclasses import replace

from offpolicy.experiment.logged_coding import coded_size
from offpolicy.experiment.logged_stream import StreamRuns
from offpolicy.experiment.measure_keys import read_measures
from offpolicy.inputs.entry import Entry
from offpolicy.measures.catalogue import MEASURES, RETURN_ERROR, needing
from offpolicy.measures.chosen import ChosenMeasures
from offpolicy.measures.returns import LEAST_DISCOUNT
from offpolicy.tasks.logs.stream_log import LogQuestion
from offpolicy.tasks.streams.steps import WIDEST_DENSE
from offpolicy.tasks.streams.stream import Stream
from offpolicy.tasks.task import StreamKeys

_HELD_OUT_BYTES = 64 << 20  # They are in memory all at once.
_MOST_HELD_OUT_IF_WIDE = 50_000  # Each evaluation then goes over them all.
_HELD_OUT_FOR_EACH_FEATURE = 20


def _default_measures(task: StreamKeys) -> list[str]:
    """Returns what is measured if the experiment does not say. The first of them selects."""
    if not isinstance(task, LogQuestion) or task.log.evaluations:
        return ["ve"]
    return [RETURN_ERROR, "pbe" if coded_size(task.log) <= WIDEST_DENSE else "neu"]


def read_stream_measures(task: StreamKeys, keys: dict[str, Entry]) -> ChosenMeasures:
    """Reads `measures`, and refuses those that this stream cannot give."""
    lacks_values = isinstance(task, LogQuestion) and not task.log.evaluations
    measures = read_measures(keys, None, _default_measures(task))
    for name in measures.built_in:
        if MEASURES[name].sampled_form is None:
            raise keys["measures"].error(
                f"{name} needs a model of the task, which a stream lacks. Use pbe."
            )
    if lacks_values and (names := needing("values", measures.names)):
        raise keys["measures"].error(
            f"{names[0]} needs true values. Add `evaluation: FILE` to the task, or measure "
            f"{RETURN_ERROR}."
        )
    return measures


def fitted_to_stream(
    given: StreamRuns, measures: ChosenMeasures, keys: dict[str, Entry]
) -> tuple[Stream, ChosenMeasures]:
    """Returns the stream with the steps that it holds out, and the measures that those allow."""
    if not needing("held_out", measures.names):
        return given.stream, measures
    held_out = _held_out(given.stream, given.spare, measures, keys)
    stream = replace(given.stream, held_out=held_out)
    if RETURN_ERROR in measures.names and not given.has_returns(held_out):
        measures = _without_returns(measures, keys)
    if measures.select_by in ("pbe", "neu"):
        _warn_of_few_steps(stream, keys)
    return stream, measures


def _without_returns(measures: ChosenMeasures, keys: dict[str, Entry]) -> ChosenMeasures:
    """Drops the return error from the default measures, of a log that has no return to hold out."""
    problem = (
        "in some run, no held-out step's return is complete: no episode ends there, and the "
        f"discount does not fall below {LEAST_DISCOUNT:g} before the log breaks off."
    )
    cure = "Lower `gamma`, or use fewer and longer runs."
    if "measures" in keys or ("select_by" in keys and measures.select_by == RETURN_ERROR):
        raise keys.get("measures", keys["task"]).error(f"{problem} {cure}")
    (other,) = (name for name in measures.names if name != RETURN_ERROR)
    if "select_by" not in keys:
        keys["task"].warn(f"{problem} So {other} selects, which may pick poor values. {cure}")
    return replace(measures, names=(other,), select_by=other)


def _held_out(stream: Stream, spare: int, measures: ChosenMeasures, keys: dict[str, Entry]) -> int:
    """Returns how many of a run's spare steps are held out to measure on."""
    count = min(spare, _HELD_OUT_BYTES // stream.dtype.itemsize)
    if stream.size > WIDEST_DENSE:
        for name in measures.built_in:
            if instead := MEASURES[name].if_too_wide:
                raise keys["measures"].error(
                    f"{name} needs a factor of features × features, and {stream.size:,} are past "
                    f"the limit of {WIDEST_DENSE:,}. Measure {instead}, which has the same zero."
                )
        return min(count, _MOST_HELD_OUT_IF_WIDE)
    return count


def _warn_of_few_steps(stream: Stream, keys: dict[str, Entry]) -> None:
    """Warns if the expected update, whose noise grows with the features, cannot be estimated."""
    if stream.size <= WIDEST_DENSE and stream.held_out < _HELD_OUT_FOR_EACH_FEATURE * stream.size:
        keys["task"].warn(
            f"{stream.held_out:,} held-out steps a run are few for {stream.size:,} features, so "
            "the estimated error is largely noise. Use longer runs, or measure against true values."
        )
