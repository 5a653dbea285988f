"""Gives jobs the runs of a stream that a user logged."""

from collections.abc import Iterator
from dataclasses import dataclass

from offpolicy.common.arrays import Array, Ints
from offpolicy.common.digests import digest, logic_digest
from offpolicy.tasks.streams.steps import read_steps
from offpolicy.tasks.streams.stream import Evaluation, Stream

STEPS_FILE, EVALUATION_FILE = "resolved/stream.npy", "resolved/evaluation.npy"


@dataclass(frozen=True, eq=False, kw_only=True)
class LoggedStream(Stream):
    """Reads a logged stream's runs from their copy in the result folder."""

    contents: str  # A digest of the steps.
    max_pi_b: tuple[float, float]  # The lowest and highest max(π, b).
    starts: Ints  # Where each run begins in the file.
    length: int  # How many steps a run has, with the held-out ones.
    evaluations: list[Evaluation]  # One for each run, one for all, or none.

    @property
    def key(self) -> str:
        data = self.contents, self.size, self.length, self.held_out, self.evaluations
        return digest(data, self.starts, logic_digest(__name__))

    def chunks(self, run: int) -> Iterator[Array]:
        start = int(self.starts[run])
        return read_steps(self.folder / STEPS_FILE, start, start + self.length)

    def evaluation(self, run: int) -> Evaluation:
        return self.evaluations[run % len(self.evaluations)]

    def max_pi_b_range(self) -> tuple[float, float]:
        return self.max_pi_b
