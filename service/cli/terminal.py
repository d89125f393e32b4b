"""Terminal output. Users' text is never interpreted as markup or control codes."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from rich import box
from rich.console import Console
from rich.table import Table

from service.core.errors import FieldError
from service.core.logs import escape_control_characters

UNWRAPPED_WIDTH = 400
_COMPILE_MODEL_SCRIPT = (
    "import gc; gc.disable(); import service.app, building_models.thermal.kernels as kernels;"
    "kernels.compile_model_kernels()"
)


def print_stdout(text: str = "") -> None:
    print(escape_control_characters(text), flush=True)


def print_stderr(text: str) -> None:
    """Print a diagnostic, which must stay out of piped output."""
    print(escape_control_characters(text), file=sys.stderr, flush=True)


def show_faults(faults: Iterable[FieldError], source: str = "Error") -> None:
    for fault in faults:
        print_stderr(f"{source}: {fault.format_with_field()} {fault.remedy}")


@contextmanager
def show_progress(label: str) -> Iterator[Callable[[float], None]]:
    """Show a progress bar on standard error, and yield a setter for the completed fraction."""
    from rich.progress import Progress  # slow to load, and few commands show one

    with Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(label, total=1)
        yield lambda fraction: bar.update(task, completed=fraction)


def show_table(headers: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int) -> None:
    """Print a table with the first `text_columns` left-aligned and the others right-aligned."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, header in enumerate(headers):
        justify_left = index < text_columns
        table.add_column(
            escape_control_characters(header),
            justify="left" if justify_left else "right",
            overflow="fold",
        )
    for row in rows:
        table.add_row(*map(escape_control_characters, row))
    width = None if sys.stdout.isatty() else UNWRAPPED_WIDTH
    Console(markup=False, emoji=False, highlight=False, width=width).print(table)


def compile_solver() -> None:
    """Compile the kernels, with progress on standard error. Silent if they are cached."""
    from numba.core import event

    from building_models.thermal.kernels import compile_model_kernels
    from solver import planning

    class ProgressListener(event.Listener):  # type: ignore[misc]
        has_started = False
        can_start_child = (os.process_cpu_count() or 1) > 1

        def on_start(self, _: object) -> None:
            if not self.has_started:
                self.has_started = True
                opening = "Compiling the solver, once only. It takes up to a minute: "
                print(opening, end="", file=sys.stderr, flush=True)
                if self.can_start_child:
                    children.enter_context(_compile_model_in_child())

        def on_end(self, _: object) -> None:
            print(".", end="", file=sys.stderr, flush=True)

    with event.install_listener("numba:compile", progress := ProgressListener()):
        with ExitStack() as children:
            planning.compile_kernels()
        progress.can_start_child = False
        compile_model_kernels()
    if progress.has_started:
        print(file=sys.stderr)


@contextmanager
def _compile_model_in_child() -> Iterator[None]:
    """Fill numba's cache during the block. If the child fails, the caller compiles the rest."""
    command = [sys.executable, "-P", "-c", _COMPILE_MODEL_SCRIPT]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as child:
        try:
            yield
            child.wait()
        finally:
            child.kill()
