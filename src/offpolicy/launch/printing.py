"""What a run prints of its size."""

from offpolicy.common.formatting import counted
from offpolicy.pipeline.suite import Suite


def size(suite: Suite) -> str:
    experiment, *others = suite.experiments.by_folder.values()
    if suite.experiments.has_tasks:
        instances = sum(each.instances for each in (experiment, *others))
        return f"{suite.name}: {instances:,} instances on {len(suite.studies):,} tasks"
    return (
        f"{experiment.name}: {experiment.instances:,} instances × "
        f"{counted(experiment.runs, 'run')} × "
        f"{experiment.schedule} on {experiment.source.name}{experiment.schedule.remark}"
    )


def headline(suite: Suite) -> str:
    shards = [shard for study in suite.studies for shard in study.survey.sweep]
    return f"{size(suite)}. {sum(s.missing for s in shards)} of {len(shards)} shards to compute."
