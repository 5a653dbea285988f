"""Writes the table `predictions`: what each label predicts of some held-out steps' returns."""

from pathlib import Path

import numpy as np

from offpolicy.experiment.experiment import Experiment
from offpolicy.measures.returns import returns_of
from offpolicy.simulation.stream_source import StreamSource
from offpolicy.simulation.stream_stretches import held_out_steps
from offpolicy.store.best import Best
from offpolicy.store.parquet import concatenate, write_table
from offpolicy.tasks.streams.steps import feature_fields, values_of

_STRETCH = 600  # Steps.


def write_predictions(
    best: Best, source: StreamSource, experiment: Experiment, draft: Path
) -> None:
    """Takes each label's best setting through the rerun's first run, and predicts what follows."""
    run = experiment.rerun_range.start
    steps = held_out_steps(source.stream, source.schedule, run)
    assert steps is not None
    returns = returns_of(steps, source.stream.action_values)
    first = int(returns.counts.argmax())
    shown = np.arange(first, min(first + _STRETCH, len(steps)))
    x = steps[feature_fields(steps.dtype)[0]][shown]
    tables = []
    for winner in best.best_winners():
        label = experiment.labels[winner.label]
        parameters = label.parameters_at(label.rows_of(np.array([winner.id])))
        (weights,) = source.last_weights(label, parameters, run)
        tables.append(
            {
                "instance": np.full(len(shown), winner.id),
                "label": np.full(len(shown), winner.label, object),
                "run": np.full(len(shown), run),
                "step": shown,
                "prediction": values_of(x, weights),
                "return": np.where(returns.counts, returns.values, np.nan)[shown],
            }
        )
    write_table(draft / "predictions.parquet", concatenate(tables))
