"""Imported only by the fork server, so that job processes start at once and share its memory."""

import gc
import signal
import tempfile

from sqlalchemy import create_engine
from sqlalchemy.orm import configure_mappers
from threadpoolctl import threadpool_limits

import service.app  # noqa: F401
from building_models.documents import Building
from building_models.documents.example_office import build_example_building
from building_models.thermal.kernels import compile_kernels
from service.db.prepared import compile_statements

# systemd signals the whole process group. The fork server exits when its parent does.
signal.signal(signal.SIGTERM, signal.SIG_IGN)
tempfile.gettempdir()  # It is cached. On a full disk it would select another directory.
compile_kernels()
# Otherwise each child would repeat this work in its first call.
configure_mappers()
compile_statements(create_engine("sqlite://").dialect)  # PostgreSQL's needs a connection.
Building.model_validate(build_example_building())
threadpool_limits(1)  # The processes already fill the cores.
gc.freeze()  # Otherwise each child's first collection would copy every shared page.
gc.set_threshold(50_000)  # Decoded readings are many small objects, and have no cycles.
