"""The command line. Commands import what they need when they run, so that help is quick."""

import atexit
import errno
import gc
import importlib
import io
import logging
import os
import pkgutil
import sys
from typing import Any

import click

from varflow._cli import commands
from varflow._status import Exit

_CANNOT_WRITE = errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.EPIPE


class _Commands(click.Group):
    def main(self, *arguments: Any, **options: Any) -> Any:
        """A character that the output's encoding lacks is escaped, as on a Windows code page."""
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        atexit.register(gc.freeze)  # Python's last collections would only delay the prompt.
        try:
            try:
                return super().main(*arguments, **options)
            finally:
                sys.stdout.flush()
        except OSError as error:
            if error.filename or error.errno not in _CANNOT_WRITE:
                raise
            # Python flushes standard output once more as it exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            if error.errno != errno.EPIPE:
                click.echo(f"Error: cannot write the output: {error.strerror}", err=True)
            sys.exit(Exit.ERROR)

    def invoke(self, ctx: click.Context) -> Any:
        """Give each error that we expect as a message, with its exit status."""
        # gRPC would log what our own messages say better. BLAS threads would only spin.
        os.environ.setdefault("GRPC_VERBOSITY", "NONE")
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # Matplotlib complains of a home that it cannot write, and then manages without one.
        logging.getLogger("matplotlib").setLevel(logging.ERROR)
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            sys.exit(Exit.INTERRUPTED)
        except (click.ClickException, click.exceptions.Exit, ImportError):
            raise
        except Exception as error:
            from varflow._cli.terminal import printable
            from varflow_model.errors import InputError, VarflowError

            if not isinstance(error, VarflowError):
                raise
            for line in str(error).splitlines():
                click.echo(f"Error: {printable(line)}", err=True)
            sys.exit(Exit.BAD_INPUT if isinstance(error, InputError) else Exit.ERROR)


@click.group(
    cls=_Commands,
    commands=[
        getattr(importlib.import_module(f"{commands.__name__}.{module.name}"), module.name)
        for module in pkgutil.iter_modules(commands.__path__)
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="varflow")
def main() -> None:
    """Find the generator voltages, taps and shunts that give least losses within every limit.

    Exit status: 0 done; 1 error; 2 wrong usage or bad input; 3 done, but unsolved or outside
    limits.

    A flag can be set in the environment: `optimize --seed` is VARFLOW_OPTIMIZE_SEED.
    """


def _name_variables(command: click.Command, prefix: str) -> None:
    for option in command.params:
        if isinstance(option, click.Option):
            flag = max(option.opts, key=len).lstrip("-")
            option.envvar = f"{prefix}_{flag}".replace("-", "_").upper()
    if isinstance(command, click.Group):
        for subcommand in command.commands.values():
            _name_variables(subcommand, prefix)


for _name, _command in main.commands.items():
    # A container runs one service, so its variables need no command in their names.
    _name_variables(_command, "VARFLOW" if _name == "serve" else f"VARFLOW_{_name}")
