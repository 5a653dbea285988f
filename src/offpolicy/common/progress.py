"""Shows progress in estimated seconds of work: as a bar, or as plain lines in a log file."""

import sys
import time

_SECONDS_BETWEEN_LINES = 30


class Progress:
    """Shows how many of the estimated `total` seconds of work are done, and in which step."""

    def __init__(self, total: float, show: bool = True) -> None:
        self.total, self.done, self.step = total, 0.0, ""
        self.started = self.last_line = time.monotonic()
        self.show = show and total > 0
        self.bar = None
        if self.show and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            from tqdm import tqdm

            tqdm.monitor_interval = 0  # Its thread would make forking unsafe.
            layout = "{desc:8}{percentage:3.0f}% |{bar}| {elapsed}, {remaining} left"
            self.bar = tqdm(total=total, bar_format=layout, miniters=0, smoothing=0)

    def advance(self, seconds: float, step: str) -> None:
        """Counts so many more seconds as done. In a log, it prints a line only now and then."""
        seconds = min(seconds, self.total - self.done)
        is_news, self.step = step != self.step, step
        self.done += seconds
        now = time.monotonic()
        if self.bar is not None:
            self.bar.set_description_str(step, refresh=False)
            self.bar.update(seconds)
        elif self.show and (is_news or (seconds and now > self.last_line + _SECONDS_BETWEEN_LINES)):
            self.last_line = now
            share = self.done / self.total
            print(f"{step:8}{share:4.0%} after {now - self.started:,.0f} s", file=sys.stderr)

    def make_room(self) -> None:
        """Wipes the bar, so that other text can be printed. The next advance draws it below."""
        if self.bar is not None:
            self.bar.clear()

    def close(self, finished: bool) -> None:
        if finished:
            self.advance(self.total, "done")
        if self.bar is not None:
            self.bar.close()
