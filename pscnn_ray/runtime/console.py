"""What the user sees: a bar while a stage works, and one line when it ends."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import rich.console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

PLAIN_UPDATE_S = 30


class Console:
    """Holds on to the terminal, as `sys.stdout` goes to the log while Ray runs."""

    def __init__(self) -> None:
        self.terminal = rich.console.Console(
            file=sys.stdout, markup=False, highlight=False, emoji=False, soft_wrap=True
        )
        self.warnings: list[str] = []

    def say(self, line: str) -> None:
        self.terminal.print(line)

    def warn(self, line: str) -> None:
        self.warnings.append(line)
        self.terminal.print(f"Warning: {line}", style="yellow")

    @contextmanager
    def bar(self, title: str) -> Iterator[Callable[[float], None]]:
        """Yields a function to call with the share that is done. A log gets a line now and then."""
        if self.terminal.is_terminal:
            columns = TextColumn(title), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
            with Progress(
                *columns,
                console=self.terminal,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            ) as bars:
                task = bars.add_task(title, total=1)
                yield lambda share: bars.update(task, completed=share)
            return
        last = time.monotonic()

        def update(share: float) -> None:
            nonlocal last
            if time.monotonic() - last > PLAIN_UPDATE_S:
                last = time.monotonic()
                self.say(f"{title}: {share:.0%}")

        yield update


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
