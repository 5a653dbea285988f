"""The output folder: its lock, and the receipts that say which files are ours and current."""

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
_held: set[IO[str]] = set()


def _let_go_of_locks() -> None:
    """Or a forked job would keep the folder locked after its run has died."""
    while _held:
        _held.pop().close()


os.register_at_fork(after_in_child=_let_go_of_locks)


def _stamp(file: Path) -> list[int] | None:
    try:
        status = file.stat()
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns]


def _checksum(file: Path) -> int | None:
    checksum = 0
    try:
        with file.open("rb") as stream:
            while block := stream.read(1 << 20):
                checksum = zlib.crc32(block, checksum)
    except OSError:
        return None
    return checksum


def _is_alive(owner: str) -> bool:
    """Only a process on this machine can be asked."""
    match = re.fullmatch(r"process (\d+) on (.*)", owner)
    if not match or match[2] != socket.gethostname() or int(match[1]) == os.getpid():
        return False
    try:
        os.kill(int(match[1]), 0)
    except OSError:
        return False
    return True


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.private = self.path / PRIVATE
        self.retired = self.private / "retired"
        self.drawn = self.private / "drawn"  # Copies of the latest figures.
        self.receipts = self.private / "receipts"

    def _unwritable(self, error: OSError) -> InputError:
        return InputError(
            f"{self.path}: cannot be written ({error.strerror}). Free some space, or choose "
            "another folder with --out."
        )

    def create(self) -> None:
        try:
            self.private.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self._unwritable(error) from None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The system frees the lock when its process dies, so a dead run leaves none."""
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
                if error.errno in (errno.EAGAIN, errno.EACCES) or _is_alive(owner):
                    raise InputError(
                        f"{self.path}: is locked, since another run is alive there ({owner}). "
                        "Wait for it, stop it, or choose another --out."
                    ) from None
            lock.truncate(0)
            with suppress(OSError):
                os.write(lock.fileno(), f"process {os.getpid()} on {socket.gethostname()}".encode())
            self.remove_workspaces()
            _held.add(lock)
            try:
                yield
            finally:
                _held.discard(lock)
                with suppress(OSError):
                    lock.truncate(0)

    def new_workspace(self) -> Path:
        """A name for one run's plan and unfinished files."""
        return self.private / f"run-{uuid.uuid4().hex[:12]}"

    def remove_workspaces(self) -> None:
        """Every file is published from a workspace, so this also stops a dead run's orphans."""
        for workspace in list(self.private.glob("run-*")):
            shutil.rmtree(workspace.rename(self.new_workspace()), ignore_errors=True)

    def published(self) -> list[str]:
        """The stages that have a receipt."""
        return sorted(file.stem for file in self.receipts.glob("*.json"))

    def receipt(self, stage: str) -> dict[str, Any]:
        try:
            return json.loads((self.receipts / f"{stage}.json").read_text())
        except (OSError, ValueError):
            return {"key": None, "files": {}, "shards": {}}

    def is_current(self, stage: str, key: str) -> bool:
        receipt = self.receipt(stage)
        return receipt["key"] == key and all(self._is_intact(receipt, f) for f in receipt["files"])

    def _is_intact(self, receipt: dict[str, Any], name: str) -> bool:
        """A file that was only touched or copied still is. Its time stamp saves reading it."""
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
                file.with_suffix(".new").write_text(json.dumps(receipt | {"files": stamps}))
                file.with_suffix(".new").replace(file)

    @cached_property
    def reduced_shards(self) -> dict[str, list[int]]:
        """The shards that the tables were last made from."""
        return self.receipt("reduce")["shards"]

    def vouches_for(self, shard: Path) -> bool:
        """Is the shard untouched since it was last read in full?"""
        return self.reduced_shards.get(str(shard.relative_to(self.path))) == _stamp(shard)

    def withdraw(self, stage: str) -> None:
        """Removes what a stage published, and nothing else."""
        self.remove(self.receipt(stage)["files"])
        (self.receipts / f"{stage}.json").unlink(missing_ok=True)

    def remove(self, names: Iterable[str | Path]) -> None:
        """Removes files, and their directories if that empties them."""
        for name in list(names):
            (self.path / name).unlink(missing_ok=True)
            with suppress(OSError):
                (self.path / name).parent.rmdir()

    @contextmanager
    def draft(self, workspace: Path) -> Iterator[Path]:
        """An empty directory on the same file system, whose name no other process has."""
        directory = Path(tempfile.mkdtemp(dir=workspace))
        try:
            yield directory
        finally:
            shutil.rmtree(directory, ignore_errors=True)

    def place(self, file: Path, name: str) -> None:
        """Gives a finished file its name, in one step."""
        (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        file.replace(self.path / name)

    @contextmanager
    def publishing(
        self, workspace: Path, stage: str, key: str, shards: tuple[str, ...] = ()
    ) -> Iterator[Path]:
        """Yields a draft, whose files then replace the stage's earlier ones."""
        with self.draft(workspace) as draft:
            yield draft
            files = {str(f.relative_to(draft)): f for f in sorted(draft.rglob("*")) if f.is_file()}
            receipt = {
                "key": key,
                "files": {name: _stamp(file) for name, file in files.items()},
                "sums": {name: _checksum(file) for name, file in files.items()},
                "shards": {name: _stamp(self.path / name) for name in shards},
            }
            (draft / PRIVATE).write_text(json.dumps(receipt))
            self.remove(self.receipt(stage)["files"].keys() - files.keys())
            # The receipt goes first, so that a crash leaves no file that nothing accounts for.
            self.place(draft / PRIVATE, f"{PRIVATE}/receipts/{stage}.json")
            for name, file in files.items():
                self.place(file, name)
