"""Compares an experiment with the one that its folder last ran, to keep its work or say why not."""

import tempfile
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import yaml

from offpolicy.algorithms.faults import Mismatch
from offpolicy.common.errors import InputError, quoted
from offpolicy.common.formatting import spread
from offpolicy.common.messages import tell
from offpolicy.common.stoppable import StoppableThread
from offpolicy.experiment.experiment import RECORD, Experiment
from offpolicy.experiment.label import Label
from offpolicy.experiment.stored import stored_task
from offpolicy.pipeline.corrections import CORRECTIONS, corrections_of
from offpolicy.pipeline.costs import Costs
from offpolicy.pipeline.notices import UPGRADED
from offpolicy.pipeline.origin import SETTINGS, Identity, Origin, data_keys
from offpolicy.pipeline.record import write_files
from offpolicy.pipeline.spot_check import agree, why_it_differs
from offpolicy.simulation.kinds import source_of
from offpolicy.simulation.source import Source
from offpolicy.store.folder import RECORDING, Folder
from offpolicy.store.labelled import read_record
from offpolicy.tasks.streams.logged import LoggedStream
from offpolicy.usercode.self_contained import is_self_contained

UNREADABLE = (OSError, KeyError, InputError, pa.ArrowException)
# A label's sample is up to so many instances from so many shards, or fewer if they are slow.
_MOST_SHARDS, _MOST_INSTANCES, _SAMPLE_SECONDS = 3, 12, 2
_SECONDS_WORTH_SAYING = 10


class EarlierStudy:
    """Knows what the shards that are in place in a folder were made from. It only reads.

    Every reason that it gives is a clause to follow "because".
    """

    def __init__(self, experiment: Experiment, folder: Folder, costs: Costs) -> None:
        self.experiment, self.folder, self.costs = experiment, folder, costs
        self.now = Origin.of(experiment, costs.source)
        self.then = self._stored_origin()
        then, now = self.then or self.now, self.now
        self.is_upgrade = (then.code, then.reading) != (now.code, now.reading)
        # A digest of a user's code also covers the values and data files that it reads.
        self._digests_are_comparable = not self.is_upgrade or then.inspecting == now.inspecting

    def _stored_origin(self) -> Origin | None:
        """Returns None for a new folder, or for one whose record cannot be relied on."""
        try:
            if origin := self.folder.receipt(RECORDING).get("origin"):
                return Origin.from_json(origin)
            return Origin.from_record(read_record(self.folder.path)) if self._has_record else None
        except (*UNREADABLE, TypeError, ValueError, yaml.YAMLError):
            return None

    @cached_property
    def _has_record(self) -> bool:
        """Tells whether the record, and the inputs that it names, are as they were written."""
        key = self.folder.receipt(RECORDING)["key"]
        return key is not None and self.folder.is_current(RECORDING, key)

    def ran(self, label: Label) -> bool:
        return self.then is not None and label.name in self.then.rules

    def why_unknown(self, label: Label, has_shards: bool) -> str | None:
        """Says why a label that the folder has not run is work done again, if it is."""
        if self.then is None:
            return f"{RECORD} or its receipt is missing or was changed" if has_shards else None
        for name, rule in self.then.rules.items():
            if name not in self.now.rules and rule.digest == self.now.rules[label.name].digest:
                return f"results go by label, and its rule was stored under {quoted(name)}"
        return None

    def has_our_side_changed(self, label: Label) -> bool:
        """Tells whether offpolicy is another than made a label's shards."""
        assert self.then is not None
        old, new = self.then.rules[label.name], self.now.rules[label.name]
        return self.is_upgrade or (not label.program.user_rule and old.digest != new.digest)

    def why_void(self, label: Label, step: str) -> str | None:
        """Says why a label's stored shards cannot be kept, whatever a sample might show."""
        assert self.then is not None
        if reason := self._changed_setting(step):
            return reason
        if corrections := corrections_of(self.experiment, label, since=self.then.corrections):
            return CORRECTIONS[corrections[0]].reason
        edit = self._changed_measure() or self._changed_rule(label, step)
        return edit or self._changed_data(step)

    def _changed_setting(self, step: str) -> str | None:
        assert self.then is not None
        for key in SETTINGS[step]:
            old, new = self.then.settings.get(key), self.now.settings.get(key)
            if old != new:
                return f"`{key}` has changed from {_shown(old)} to {_shown(new)}"
        return None

    def _changed_rule(self, label: Label, step: str) -> str | None:
        assert self.then is not None
        old, new = self.then.rules[label.name], self.now.rules[label.name]
        if not (label.program.user_rule or old.code):
            return None if old.name == new.name else "`algorithm` has changed"
        edit = self._edit("the rule", old, new, label.sources)
        if old.is_compiled and not new.is_compiled:
            return edit or "the rule now runs uncompiled"
        if old.digest != new.digest:
            return edit or (None if self.is_upgrade else "the rule has changed")
        # It computes the same. But the rerun also compares the kernel with the code as written.
        return edit if step == "rerun" else None

    def _changed_measure(self) -> str | None:
        assert self.then is not None
        custom = self.experiment.measures.custom.values()
        for old, new, measure in zip(self.then.measures, self.now.measures, custom, strict=True):
            if edit := self._edit("a measure", old, new, measure.sources):
                return edit
        return None

    def _edit(self, noun: str, old: Identity, new: Identity, files: dict[str, bytes]) -> str | None:
        """Says that a user's function has changed or may have, unless it is surely the same."""
        if old.code == new.code:
            return None
        if self._digests_are_comparable or (new.name and old.name != new.name):
            return f"{noun} has changed"
        # The upgrade has changed the digests, which leaves only the function's files to go by.
        if new.name and is_self_contained(files):
            return None
        return f"{UPGRADED}, and {noun} may depend on more than the files that the folder keeps"

    def _changed_data(self, step: str) -> str | None:
        assert self.then is not None
        if self.experiment.rollout:
            return None if self._has_rollout or self.keeps_rollout else self.why_rolled_out_again
        if self.then.data.get(step) == self.now.data[step]:
            return None
        if not self.is_upgrade:
            return "the task or its data has changed"
        # The upgrade may have changed the digest, so take it again of the folder's own copy.
        stored = self._stored_task
        if stored and data_keys(stored, source_of(stored))[step] == self.now.data[step]:
            return None
        return None if self._has_the_same_log else "the task or its data is not as it was"

    @cached_property
    def _has_the_same_log(self) -> bool:
        """Compares a log with the folder's copy step by step, since that may be in another form."""
        new, old = self.experiment.data, self._stored_task and self._stored_task.data
        if not (isinstance(new, LoggedStream) and isinstance(old, LoggedStream)):
            return False
        with tempfile.TemporaryDirectory() as name:
            copy = Path(name)
            write_files(self.experiment.record.files, copy, workspace=copy)
            new_key = replace(new, folder=copy).key_as_learned()
        return new_key == replace(old, folder=self.folder.path).key_as_learned()

    @cached_property
    def _stored_task(self) -> Experiment | None:
        try:
            return stored_task(self.folder.path) if self._has_record else None
        except UNREADABLE:
            return None

    @cached_property
    def _has_rollout(self) -> bool:
        rollout = self.experiment.rollout
        return rollout is not None and self.folder.is_current("rollout", rollout.key)

    @cached_property
    def keeps_rollout(self) -> bool:
        """Tells whether an earlier offpolicy's roll-out is good for this experiment."""
        is_in_question = self.is_upgrade and self.experiment.rollout and not self._has_rollout
        return bool(is_in_question) and self.why_rolled_out_again is None

    @cached_property
    def why_rolled_out_again(self) -> str | None:
        """Says why the stored roll-out cannot be kept, given that its key is not today's."""
        from offpolicy.tasks.gymnasium.rolled_out import RolledOut
        from offpolicy.tasks.gymnasium.rolling_out import sample_again

        assert self.then is not None and isinstance(self.experiment.data, RolledOut)
        for correction in CORRECTIONS[self.then.corrections :]:
            if correction.voids_rollouts:
                return correction.reason
        if self.then.data.get("sweep") != self.now.data["sweep"]:
            setting = self._changed_setting("sweep") or self._changed_setting("rerun")
            return setting or "the environment or its functions are not as they were"
        receipt = self.folder.receipt("rollout")
        key = receipt["key"]
        if key and set(receipt["files"]) != set(self.experiment.data.files):
            return "a rule that draws second samples (`t.again`) was added or removed"
        if not (self.is_upgrade and key and self.folder.is_current("rollout", key)):
            return "the stored roll-out is missing or damaged"
        if all(agree(*pair) for pair in sample_again(self.experiment.data, self.folder.path)):
            return None
        return f"{UPGRADED}, and a sample of the roll-out now comes out otherwise"

    def why_sample_differs(self, label: Label, shards: list[tuple[Path, range]]) -> str | None:
        """Simulates a few instances of these shards, each given with its runs, and compares."""
        assert self.then is not None
        if (source := self._stored_source) is None:
            return f"{UPGRADED}, and the folder's copy of the data has too"
        seconds_each = self.costs.sweep_seconds(label, 1, shards[0][1])
        count = int(np.clip(_SAMPLE_SECONDS / seconds_each, 1, _MOST_INSTANCES))
        if seconds_each > _SECONDS_WORTH_SAYING:
            tell(f"Checking a sample of {label.name}'s results, in about {seconds_each:,.0f} s.")
        # Release 0.2 did not note which rules it compiled. A kernel never gives NumPy's last bits.
        is_exact = self.then.rules[label.name].is_compiled is None and bool(label.program.obstacle)
        chosen = spread(shards, min(count, _MOST_SHARDS))
        for file, runs in chosen:
            check = partial(
                why_it_differs, source, label, file, runs, count // len(chosen), is_exact
            )
            try:
                if reason := StoppableThread(check).start().result():
                    return reason
            except Mismatch:
                return f"{UPGRADED}, and the rule's kernel now fails"
        return None

    @cached_property
    def _stored_source(self) -> Source | None:
        """Returns the experiment's runs, with any logged steps read as the folder has them now."""
        experiment = self.experiment
        if isinstance(experiment.data, LoggedStream):
            if self._stored_task is None:
                return None
            experiment = replace(experiment, data=self._stored_task.data)
        return source_of(experiment, self.folder.path)


def _shown(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(value)}]"
    return "its default" if value is None else str(value)
