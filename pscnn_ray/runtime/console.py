"""The user sees a bar while a stage works, and one line when it ends."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress

import rich.console
from rich.progress import (
    BarColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from pscnn_ray import files
from pscnn_ray.errors import InputError, counted

log = logging.getLogger(__name__)

# Such a function takes the share of a stage that is done.
Report = Callable[[float], None]
MESSAGES_SHOWN = 10
TICK_S = 1
# A log has no bar, so it gets a line after these seconds.
FIRST_LINE_S, LATER_LINES_S = 3, 15


class Bar:
    """The share of a stage that is done. It never goes back, though a resumed stage may."""

    share: float | None = None

    def __call__(self, share: float) -> None:
        self.share = max(self.share or 0, share)


class Console:
    """The user's terminal. It is held on to, as `sys.stdout` goes to the log while Ray runs."""

    def __init__(self) -> None:
        self.terminal = rich.console.Console(
            file=sys.stdout, markup=False, highlight=False, emoji=False, soft_wrap=True
        )
        self.warnings: list[str] = []

    def say(self, line: str) -> None:
        self.terminal.print(line)

    def warn(self, line: str) -> None:
        """Show a warning, and keep it for the report."""
        self.warnings.append(line)
        self.terminal.print(f"Warning: {line}", style="yellow")

    def warn_of_rejected(self, rejected: Mapping[str, str]) -> None:
        """Show why the first few files were left out, and count the others."""
        for message in list(rejected.values())[:MESSAGES_SHOWN]:
            self.warn(f"left out {message}")
        if len(rejected) > MESSAGES_SHOWN:
            self.warn(f"left out {counted(len(rejected) - MESSAGES_SHOWN, 'more file')}")

    @contextmanager
    def bar(self, title: str, progress_file: str | None = None) -> Iterator[Bar]:
        """Show a bar. Call it with the share that is done, or have a worker `report_to` the file."""
        bar, finished, started = Bar(), threading.Event(), time.monotonic()
        with ExitStack() as stack:
            show = self._drawing(title, stack) if self.terminal.is_terminal else self._logging(title)

            def tick() -> None:
                while not finished.wait(TICK_S):
                    if progress_file:
                        with suppress(InputError, OSError):  # Not written yet.
                            bar(float(files.read(progress_file)))
                    show(bar.share)

            ticking = threading.Thread(target=tick, daemon=True)
            ticking.start()
            stack.callback(ticking.join, 2 * TICK_S)
            stack.callback(finished.set)
            yield bar
        log.debug("%s took %.1f s", title, time.monotonic() - started)

    def _drawing(self, title: str, stack: ExitStack) -> Callable[[float | None], None]:
        columns = (
            TextColumn(title),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            TextColumn("left:"),
            TimeRemainingColumn(),
        )
        bars = Progress(
            *columns, console=self.terminal, transient=True, redirect_stdout=False, redirect_stderr=False
        )
        task = stack.enter_context(bars).add_task(title, total=None)
        return lambda share: None if share is None else bars.update(task, total=1, completed=share)

    def _logging(self, title: str) -> Callable[[float | None], None]:
        started = time.monotonic()
        due = started + FIRST_LINE_S

        def show(share: float | None) -> None:
            nonlocal due
            if time.monotonic() >= due:
                due = time.monotonic() + LATER_LINES_S
                self.say(progress_line(title, share, time.monotonic() - started))

        return show


def progress_line(title: str, share: float | None, spent_s: float) -> str:
    """Say how far a stage is and how long is left at its pace so far, or else how long it has taken."""
    if not share:
        return f"{title}: {_duration(spent_s)} so far"
    return f"{title}: {share:.0%}, about {_duration(spent_s * (1 - share) / share)} left"


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def report_to(progress_file: str) -> Report:
    """Return a worker's end of a bar, which may be called as often as it likes."""
    due = 0.0

    def report(share: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + 2 * TICK_S
            files.write(progress_file, str(share).encode())

    return report
