"""Reads the keys that say how many runs there are, how long each is, and when it is measured."""

from offpolicy.experiment.schedule import FINAL_SHARE, Schedule
from offpolicy.inputs.entry import Entry

MAX_RUNS = 100_000
MAX_STEPS = 100_000_000
DEFAULT_RUNS = 50
DEFAULT_STEPS = 20_000


def read_count(keys: dict[str, Entry], key: str, most: int, fewest: int = 1) -> int | None:
    """Returns a key's integer, or None if the key is absent."""
    return keys[key].integer(fewest, most) if key in keys else None


def read_episodes(keys: dict[str, Entry]) -> int | None:
    """Returns the number of episodes in a run, or None if runs are counted in steps."""
    if "episodes" in keys and "steps" in keys:
        raise keys["episodes"].error("give `episodes` or `steps`, not both. Remove one.")
    return read_count(keys, "episodes", MAX_STEPS)


def read_schedule(
    keys: dict[str, Entry], steps: int, episodes: int | None, default_every: int = 1
) -> Schedule:
    """Reads `evaluate_every` and `final_share`, for runs of this length."""
    every = read_count(keys, "evaluate_every", MAX_STEPS) or default_every
    share = keys["final_share"].number(0, 1) if "final_share" in keys else FINAL_SHARE
    if not share:
        raise keys["final_share"].error("0 is out of range. Give a share above 0, up to 1.")
    if episodes and every > 1:
        raise keys["evaluate_every"].error(
            "with `episodes` the error is taken after each episode. Remove one of the two."
        )
    if 1 < steps <= every:
        raise keys["evaluate_every"].error(
            f"in {steps:,} steps the error would be taken only at the start. Lower it."
        )
    return Schedule(steps, episodes, every, share)
