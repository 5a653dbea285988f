"""Picks the kind of source for an experiment's data. A new kind gets a branch here."""

from dataclasses import replace
from pathlib import Path

from offpolicy.experiment.experiment import Experiment, MdpData
from offpolicy.simulation.source import Source


def source_of(experiment: Experiment, folder: Path = Path()) -> Source:
    """Returns the source of an experiment's runs. A stream reads its steps from `folder`."""
    data = experiment.data
    common = experiment.schedule, experiment.seed, experiment.measures
    if isinstance(data, MdpData):
        from offpolicy.simulation.mdp_source import MdpSource

        return MdpSource(data, *common)
    from offpolicy.simulation.stream_source import StreamSource

    return StreamSource(replace(data, folder=folder), *common)
