"""Finds the experiment that a Snakefile is to run, from Snakemake's configuration."""

from pathlib import Path
from typing import Any, NamedTuple

from offpolicy.experiment.collection import read_experiments
from offpolicy.experiment.reading import default_folder
from offpolicy.launch import bundled
from offpolicy.pipeline.suite import Suite


class Command(NamedTuple):
    """Holds what `offpolicy run` has settled before it loads Snakemake."""

    suite: Suite
    is_quiet: bool  # Snakemake's log goes only to a file.


handed_over: list[Command] = []


def suite_of(workflow: Any, config: dict[str, Any], prefix: Path) -> Suite:
    """Returns the suite that the configuration asks for, in its folder under `prefix`."""
    if handed_over:
        return handed_over[0].suite
    settings = workflow.config_settings
    if not config or config == _as_loaded(workflow):
        # Read again from the text, for its line numbers and so that paths start at its folder.
        files = list(settings.configfiles or workflow.configfiles) or [bundled.default_experiment()]
        outs = [text for text in settings.config_args if text.startswith("out=")]
        overrides = [text for text in settings.config_args if text not in outs]
        experiments = read_experiments(*files, overrides=overrides)
        out = outs[-1].removeprefix("out=") if outs else None
    else:
        experiments = read_experiments(
            {key: value for key, value in config.items() if key != "out"}
        )
        out = config.get("out")
    return Suite(experiments, prefix / (out or default_folder(experiments.name)))


def _as_loaded(workflow: Any) -> dict[str, Any]:
    """Returns the configuration of the files and the command line, before Python changes it."""
    from snakemake.common.configfile import load_configfile
    from snakemake.utils import update_config

    loaded: dict[str, Any] = {}
    for file in workflow.configfiles[len(workflow.config_settings.configfiles) :]:
        update_config(loaded, load_configfile(file))
    update_config(loaded, workflow.config_settings.overwrite_config)
    return loaded
