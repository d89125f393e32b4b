"""`zoneflow worker` with short timeouts, and faults triggered by files in the working directory."""

import os
import signal
import time
from datetime import timedelta
from pathlib import Path

from service.calibrations import service as calibrations
from service.cli import main
from service.context import Context
from service.plans import tasks

real_replan, real_fit = tasks.replan, calibrations._fit_model


def consume_flag(flag_name):
    try:
        Path(flag_name).rename(f"{flag_name}.taken")
    except FileNotFoundError:
        return False
    return True


def replan(context, building_id, **options):
    if consume_flag(f"hang-{building_id}"):
        time.sleep(600)
    while Path(f"hold-{building_id}").exists():
        time.sleep(0.05)
    if consume_flag(f"die-{building_id}"):
        os.kill(os.getpid(), signal.SIGKILL)
    if consume_flag(f"await-stop-{building_id}"):
        while Path(f"await-stop-{building_id}.taken").exists():
            time.sleep(0.05)
    return real_replan(context, building_id, **options)


def fit(context, building, start, end, progress):
    if consume_flag(f"long-fit-{building.id}"):
        while True:
            progress(0)
            time.sleep(0.05)
    return real_fit(context, building, start, end, progress)


def get_hard_limit_s(_context):
    """The timeout is short only while a run is to hang, so that a busy machine kills no other."""
    return 2 if Path("hang-stuck").exists() else 60


# Job processes import this module too, as `__mp_main__`.
tasks.replan, calibrations._fit_model, tasks.RETRY_MARGIN = replan, fit, timedelta(0)
Context.hard_limit_s = property(get_hard_limit_s)
if __name__ == "__main__":
    main()
