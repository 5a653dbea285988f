"""The progress bar, which counts estimated seconds of work."""

import sys
from typing import Any


def progress_bar(total: float, show: bool = True) -> Any:
    from tqdm import tqdm

    return tqdm(
        total=total,
        disable=not show,
        bar_format="{desc:8}{percentage:3.0f}% |{bar}| {elapsed}, {remaining} left",
        # In a log file, each update stays.
        mininterval=0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10,
        miniters=0,
        smoothing=0,
    )
