"""Manages the output folder: its lock, and the receipts that say which files are current."""

import errno
import fcntl
import json
import os
import re
import shutil
import socket
import tempfile
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import IO, Any

from offpolicy.common.errors import InputError

PRIVATE = ".offpolicy"
RECORDING = "record"  # The receipt of resolved.yaml, which is written before any job.
_held: set[IO[str]] = set()  # The lock files that this process holds.


def _let_go_of_locks() -> None:
    """Closes a fork's copy of each lock, which would otherwise outlive a run that died."""
    while _held:
        _held.pop().close()


os.register_at_fork(after_in_child=_let_go_of_locks)


def _stamp(file: Path) -> list[int] | None:
    """Returns a file's size and time of change, or None if it is missing."""
    try:
        status = file.stat()
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns]


def _checksum(file: Path) -> int | None:
    """Returns a file's CRC-32, or None if it cannot be read."""
    checksum = 0
    try:
        with file.open("rb") as handle:
            while block := handle.read(1 << 20):
                checksum = zlib.crc32(block, checksum)
    except OSError:
        return None
    return checksum


def link_or_copy(original: Path, file: Path) -> None:
    try:
        file.hardlink_to(original)
    except OSError:  # Some file systems have no links.
        shutil.copyfile(original, file)


def is_on_this_machine(owner: str) -> bool:
    return owner.endswith(f" on {socket.gethostname()}")


def _this_process() -> str:
    return f"process {os.getpid()} on {socket.gethostname()}"


def _is_alive(owner: str) -> bool:
    """Says whether the process named in a lock file still runs on this machine."""
    match = re.fullmatch(r"process (\d+) on .*", owner)
    if not match or not is_on_this_machine(owner):
        return False
    try:
        os.kill(int(match[1]), 0)
    except OSError as error:
        return isinstance(error, PermissionError)  # Then it is alive, and someone else's.
    return True


class Folder:
    """Locks a result folder, and publishes each step's files in it with a receipt.

    A receipt lists the files that a step wrote, and the key that says what they were made from.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.private = self.path / PRIVATE
        self.retired = self.private / "retired"  # Shards that an undone edit would need again.
        self.receipts = self.private / "receipts"

    def _unwritable(self, error: OSError) -> InputError:
        return InputError(
            f"{self.path}: cannot be written ({error.strerror}). Free some space, or choose "
            "another folder with --out."
        )

    def create(self) -> None:
        """Makes the folder, or raises an InputError if it cannot be written."""
        try:
            self.private.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self._unwritable(error) from None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Holds the folder for one run. The system frees the lock if the process dies."""
        self.create()
        try:
            lock = (self.private / "lock").open("a+")
        except OSError as error:
            raise self._unwritable(error) from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                lock.seek(0)
                owner = lock.read()
                # Some cluster file systems have no locks. Workspaces keep the results right there.
                is_another = owner != _this_process() and _is_alive(owner)
                if error.errno in (errno.EAGAIN, errno.EACCES) or is_another:
                    raise InputError(
                        f"{self.path}: is locked, since another command is alive there ({owner}). "
                        "Wait for it, stop it, or choose another --out."
                    ) from None
            lock.truncate(0)
            with suppress(OSError):
                os.write(lock.fileno(), _this_process().encode())
            self.remove_workspaces()
            _held.add(lock)
            try:
                yield
            finally:
                _held.discard(lock)
                with suppress(OSError):
                    lock.truncate(0)

    def owner(self) -> str | None:
        """Returns the run that holds the folder, if any. One on another machine may have died."""
        try:
            owner = (self.private / "lock").read_text()
        except OSError:
            return None
        is_dead = is_on_this_machine(owner) and not _is_alive(owner)
        return None if is_dead or not owner else owner

    def new_workspace(self) -> Path:
        """Returns an unused path for one run's plan and unfinished files."""
        return self.private / f"run-{uuid.uuid4().hex[:12]}"

    def remove_workspaces(self) -> None:
        """Removes every workspace, so that a dead command's leftover jobs cannot publish."""
        for workspace in list(self.private.glob("run-*")):
            shutil.rmtree(workspace.rename(self.new_workspace()), ignore_errors=True)

    def published(self) -> list[str]:
        """Returns the steps that have a receipt."""
        return sorted(file.stem for file in self.receipts.glob("*.json"))

    def receipt(self, step: str) -> dict[str, Any]:
        """Returns a step's receipt, or an empty one if the step has published nothing."""
        try:
            return json.loads((self.receipts / f"{step}.json").read_text())
        except (OSError, ValueError):
            return {"key": None, "files": {}, "shards": {}}

    def changed_files(self, step: str) -> Iterator[str]:
        """Yields those of a step's files that are missing, or not as it wrote them."""
        receipt = self.receipt(step)
        return (name for name in receipt["files"] if not self._is_intact(receipt, name))

    def is_current(self, step: str, key: str) -> bool:
        """Says whether a step's files were made under this key, and are unchanged since."""
        return self.receipt(step)["key"] == key and not any(self.changed_files(step))

    def _is_intact(self, receipt: dict[str, Any], name: str) -> bool:
        """Says whether a file is as its receipt says. It is read only if its stamp changed."""
        file = self.path / name
        if _stamp(file) == receipt["files"][name]:
            return True
        return name in receipt.get("sums", {}) and _checksum(file) == receipt["sums"][name]

    def restamp(self) -> None:
        """Notes the new times of intact files, since Snakemake touches all that a job wrote."""
        for file in self.receipts.glob("*.json"):
            receipt = self.receipt(file.stem)
            intact = (name for name in receipt["files"] if self._is_intact(receipt, name))
            stamps = receipt["files"] | {name: _stamp(self.path / name) for name in intact}
            if stamps != receipt["files"]:
                self.amend(file.stem, files=stamps)

    def amend(self, step: str, **changes: Any) -> None:
        """Changes a step's receipt, atomically."""
        file = self.receipts / f"{step}.json"
        file.with_suffix(".new").write_text(json.dumps(self.receipt(step) | changes))
        file.with_suffix(".new").replace(file)

    @cached_property
    def reduced_shards(self) -> dict[str, list[int]]:
        """Returns the stamp of each shard that the tables were last made from."""
        return self.receipt("reduce")["shards"]

    def vouches_for(self, shard: Path) -> bool:
        """Says whether a shard is untouched since it was last read in full."""
        return self.reduced_shards.get(str(shard.relative_to(self.path))) == _stamp(shard)

    def withdraw(self, step: str) -> None:
        """Removes what a step published, and nothing else."""
        self.remove(self.receipt(step)["files"])
        (self.receipts / f"{step}.json").unlink(missing_ok=True)

    def remove(self, names: Iterable[str | Path]) -> None:
        """Removes files, and their directories if that empties them."""
        for name in list(names):
            (self.path / name).unlink(missing_ok=True)
            with suppress(OSError):
                (self.path / name).parent.rmdir()

    @contextmanager
    def draft(self, workspace: Path) -> Iterator[Path]:
        """Yields a new, empty directory in the workspace, and removes it afterwards."""
        directory = Path(tempfile.mkdtemp(dir=workspace))
        try:
            yield directory
        finally:
            shutil.rmtree(directory, ignore_errors=True)

    def place(self, file: Path, name: str) -> None:
        """Moves a finished file to its name in the folder, atomically."""
        (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        file.replace(self.path / name)

    @contextmanager
    def publishing(
        self, workspace: Path, step: str, key: str, shards: tuple[str, ...] = (), **notes: Any
    ) -> Iterator[Path]:
        """Yields a draft, whose files then replace the step's earlier ones.

        `notes` go on the receipt.
        """
        with self.draft(workspace) as draft:
            yield draft
            files = {str(f.relative_to(draft)): f for f in sorted(draft.rglob("*")) if f.is_file()}
            receipt = {
                "key": key,
                "files": {name: _stamp(file) for name, file in files.items()},
                "sums": {name: _checksum(file) for name, file in files.items()},
                "shards": {name: _stamp(self.path / name) for name in shards},
                **notes,
            }
            (draft / PRIVATE).write_text(json.dumps(receipt))
            self.remove(self.receipt(step)["files"].keys() - files.keys())
            # The receipt goes first, so that a crash leaves no file that nothing accounts for.
            self.place(draft / PRIVATE, f"{PRIVATE}/receipts/{step}.json")
            for name, file in files.items():
                self.place(file, name)
