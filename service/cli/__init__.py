"""The `zoneflow` command. Each subcommand's module is imported lazily."""

import gc
import sys
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

# Each command's `module.attribute` in this package, and its help summary.
COMMANDS = {
    "demo": ("demo.run_demo", "Run the service with a simulated office."),
    "serve": ("serve.run_server", "Run the service."),
    "worker": ("worker.start_worker", "Run a worker of a fleet."),
    "bacnet": ("bacnet.run_gateway", "Be a BACnet/IP device for one building."),
    "bacnet-client": ("bacnet_client.run_client", "Read and command a building's own controllers."),
    "plan": ("plan.plan_from_files", "Plan from files, with no server."),
    "compare": ("compare.compare_methods", "Compare the solver's methods."),
    "import": ("imports.import_file", "Read prices, weather or readings from a file."),
    "import-trends": ("imports.import_trends", "Propose a trend export's mapping, and import it."),
    "import-zones": ("imports.import_zones", "Turn a box schedule into a building document."),
    "import-tariff": ("imports.import_tariff", "Read a utility's rate into a building's tariff."),
    "undo-import": ("imports.undo_import", "Undo an import."),
    "faults": ("faults.report_faults", "Find equipment faults in a trend export."),
    "calibrate": ("calibrate.calibrate_building", "Fit a building's model to its readings."),
    "simulate": ("simulate.simulate_building", "Estimate the saving on a building's model."),
    "backup": ("backup.backup_database", "Copy the database to a file."),
    "restore": ("backup.restore_database", "Replace the database with a backup."),
    "keys": ("keys.app", "Make, list and revoke keys."),
}
# Rich help is slow to import, and shows a type for every flag.
_PLAIN_HELP: dict[str, Any] = {"add_completion": False, "rich_markup_mode": None}


class _LazyGroup(TyperGroup):
    def list_commands(self, ctx: Any) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if cmd_name not in COMMANDS:
            self.commands = dict.fromkeys(COMMANDS, self)  # for "Did you mean"
            return None
        module, name = COMMANDS[cmd_name][0].split(".")
        gc.disable()  # Modules are never garbage, so collections would only slow the startup.
        command = getattr(import_module(f"{__name__}.{module}"), name)
        gc.freeze()
        gc.enable()
        if not isinstance(command, typer.Typer):
            function, command = command, typer.Typer(**_PLAIN_HELP)
            command.command(cmd_name)(function)
        return typer.main.get_command(command)

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in COMMANDS.items()])


app = typer.Typer(
    cls=_LazyGroup,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    **_PLAIN_HELP,
)


def _show_version(is_requested: bool) -> None:
    if is_requested:
        from importlib.metadata import version

        print(f"zoneflow {version('zoneflow')}")
        raise typer.Exit


@app.callback()
def _handle_global_options(
    _version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Supervisory model predictive control for multi-zone VAV buildings."""


def main(arguments: list[str] | None = None) -> None:
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(arguments, prog_name="zoneflow")
    except Exception as error:
        from pydantic import ValidationError

        from service.cli.terminal import show_faults
        from service.core.errors import FieldError, ServiceError, convert_validation_errors

        if isinstance(error, ServiceError):
            show_faults([FieldError.from_text(error.field, error.detail, error.remedy)])
        elif isinstance(error, ValidationError):
            show_faults(convert_validation_errors(error.errors()))
        else:
            raise
        sys.exit(1)
