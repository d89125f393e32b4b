"""The real `zoneflow` command, with faults that are enabled by flag files.

Run as a module, this imports the service once, then forks one command for each JSON line on stdin,
which saves seconds at every start.

Flag files in the command's directory:

    pause: A write transaction blocks after the statement that matches this pattern.
    hang: New solves of one-zone buildings never end.
    nan: Solves of one-zone buildings return NaN and report convergence.
    full: SQLite cannot grow, and raises "database or disk is full".

Flag files in the parent directory, for all commands:

    clock: The clock offset in seconds.
    hold: One run of the building `target` renames it to `held`, and publishes once that is deleted.

A triggered fault creates the empty file `triggered-NAME-PID`, which a full disk still allows.
"""

import datetime
import json
import os
import re
import signal
import sys
import threading
import time
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from multiprocessing import util
from pathlib import Path

import numpy as np
from sqlalchemy import Engine, event

from building_models.planning import solve_plan
from building_models.thermal.kernels import compile_kernels
from service import context
from service.cli import main
from service.plans import service
from service.tasks import JOBS

SQLITE_MAX_PAGES = 2**30
# Shorter than the product's, to keep the tests quick.
TICK_S = 0.2
HUNG_RUN_TIMEOUT_S = 4
DIRECTORY_VARIABLE = "FAULT_DIRECTORY"
LAZY_MODULES = ["app", "cli.server", "db.postgres", "jobs.worker"]


def mark_triggered(directory, name):
    (directory / f"triggered-{name}-{os.getpid()}").touch()


def read_flag(directory, name):
    try:
        return (directory / name).read_text()
    except FileNotFoundError:
        return None


def shift_clock(clock_file):
    """Wall time moves for the service and its scheduler alike. Monotonic time does not."""
    original = datetime.datetime

    class AnyDatetime(type):
        def __instancecheck__(cls, value):
            return isinstance(value, original)

    class ShiftedDatetime(original, metaclass=AnyDatetime):
        @staticmethod
        def now(tz=None):
            return original.now(tz) + datetime.timedelta(seconds=float(clock_file.read_text()))

    for name, module in list(sys.modules.items()):
        is_patchable = name.partition(".")[0] in ("service", "apscheduler")
        has_class = is_patchable and vars(module).get("datetime") is original
        if has_class and "datetime.now(" in Path(module.__file__).read_text():
            module.datetime = ShiftedDatetime


def inject_database_faults(directory):
    @event.listens_for(Engine, "after_cursor_execute")
    def pause_statement(_connection, _cursor, statement, *_):
        while (pattern := read_flag(directory, "pause")) and re.match(pattern, statement):
            mark_triggered(directory, "pause")
            time.sleep(0.02)

    @event.listens_for(Engine, "begin")
    def limit_pages(connection):
        if connection.dialect.name == "sqlite":
            # SQLite raises a lower limit to the current page count.
            pages = SQLITE_MAX_PAGES if read_flag(directory, "full") is None else 1
            connection.connection.driver_connection.execute(f"PRAGMA max_page_count = {pages}")

    @event.listens_for(Engine, "handle_error")
    def record_error(error_context):
        if name := getattr(error_context.original_exception, "sqlite_errorname", None):
            mark_triggered(directory, name)


def inject_solver_faults(directory):
    original = solve_plan.solve

    def solve(problem, *arguments):
        if len(problem.zones.handler) > 1:
            return original(problem, *arguments)
        if read_flag(directory, "hang") is not None:
            mark_triggered(directory, "hang")
            threading.Event().wait()
        solution = original(problem, *arguments)
        if read_flag(directory, "nan") is None:
            return solution
        mark_triggered(directory, "nan")
        corrupt_flow_kg_s = solution.schedule.flow_kg_s.copy()
        corrupt_flow_kg_s[:, 0] = np.nan
        return replace(solution, schedule=replace(solution.schedule, flow_kg_s=corrupt_flow_kg_s))

    solve_plan.solve = solve


def shorten_hung_run_timeout(directory):
    """Other runs keep the usual timeout, so that a busy machine kills none of them."""
    get_default_timeout_s = context.Context.hard_limit_s.fget
    context.Context.hard_limit_s = property(
        lambda self: (
            get_default_timeout_s(self)
            if read_flag(directory, "hang") is None
            else HUNG_RUN_TIMEOUT_S
        )
    )


def hold_one_run(directory):
    original = service.publish_plan

    def publish(database, building, *arguments):
        try:
            held = building.id == "target" and (directory / "hold").rename(directory / "held")
        except FileNotFoundError:
            held = None
        if not held:
            return original(database, building, *arguments)
        held.write_text(str(os.getpid()))
        while held.exists():
            time.sleep(0.02)
        published = original(database, building, *arguments)
        mark_triggered(directory, "hold")
        return published

    service.publish_plan = publish


def spawn_by_forking(executable, arguments, passed_fds, spawn=util.spawnv_passfds):
    """Start the first fork server with no `exec`, so it keeps this process's imports and faults."""
    code = arguments[arguments.index("-c") + 1]
    if "forkserver" not in code:
        return spawn(executable, arguments, passed_fds)
    util.spawnv_passfds = spawn  # A replacement is started once this process has threads.
    if pid := os.fork():
        return pid
    try:
        for fd in set(range(3, 256)) - set(passed_fds):
            with suppress(OSError):
                os.close(fd)
        exec(code, {})
    finally:
        os._exit(0)


def run_command(directory, command, environment):
    os.setsid()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    print(os.getpid(), flush=True)
    with Path(os.devnull).open() as devnull, (directory / "output").open("a") as output:
        for fd, file in enumerate([devnull, output, output]):
            os.dup2(file.fileno(), fd)
    os.environ.update(environment)
    os.environ[DIRECTORY_VARIABLE] = str(directory)
    util.spawnv_passfds = spawn_by_forking
    JOBS[:] = [replace(job, period_s=TICK_S) if job.name == "plan" else job for job in JOBS]
    shorten_hung_run_timeout(directory)
    install_faults(directory)
    main(command)
    sys.exit()


def install_faults(directory):
    shift_clock(directory.parent / "clock")
    hold_one_run(directory.parent)
    inject_database_faults(directory)
    inject_solver_faults(directory)


if __name__ == "__mp_main__":  # In a job process of a replacement fork server.
    install_faults(Path(os.environ[DIRECTORY_VARIABLE]))

if __name__ == "__main__":
    for module_name in LAZY_MODULES:
        with suppress(ImportError):  # Some need an extra.
            import_module(f"service.{module_name}")
    compile_kernels()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # So that a killed child is gone at once.
    for line in sys.stdin:
        command_directory, *command_arguments = json.loads(line)
        if os.fork() == 0:
            run_command(Path(command_directory), *command_arguments)
