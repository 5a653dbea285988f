"""The names of all of a study's figures. Importing this does not load Matplotlib."""

from offpolicy.figures.entries import figure_names as general_names
from offpolicy.papers.collision.swept_labels import figure_names as collision_names
from offpolicy.store.outline import Outline


def figure_names(outline: Outline) -> list[str]:
    """Those of any study, and then those of a paper that it resembles."""
    return [*general_names(outline), *collision_names(outline)]
