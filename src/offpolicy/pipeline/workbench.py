"""What a step works with: one study's plan, its folder and its runs."""

from pathlib import Path

from offpolicy.pipeline.plan import StudyPlan
from offpolicy.simulation.mdp_source import Experience


class Workbench:
    def __init__(self, study: StudyPlan, folder: Path) -> None:
        self.study = study
        self.folder = folder
        self.experiment = study.experiment.in_folder(folder)
        self.experience = Experience(self.experiment)
