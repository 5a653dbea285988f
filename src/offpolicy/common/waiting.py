"""Waits for files, since a network file system may be slow to show what another machine wrote."""

import time
from contextlib import suppress
from pathlib import Path


def wait_for(files: list[Path], seconds: float) -> None:
    """Returns once all the files exist, or raises FileNotFoundError after so many seconds."""
    deadline = time.monotonic() + seconds
    while files := [file for file in files if not file.exists()]:
        if time.monotonic() >= deadline:
            raise FileNotFoundError(
                f"{files[0]} did not appear in {seconds:g} s. If the file system is slow to show "
                "new files, raise --latency-wait"
            )
        time.sleep(1)
        for folder in {file.parent for file in files}:
            with suppress(OSError):
                list(folder.iterdir())  # NFS remembers a missing name until its folder is read.
