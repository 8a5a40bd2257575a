"""`varflow study`."""

from pathlib import Path

import click

from varflow._cli.options import OutputPath


@click.group()
def study() -> None:
    """Work with study files."""


@study.command()
@click.argument("source", metavar="STUDY")
@click.option("--case", metavar="FILE", help="A snapshot, in place of the study file's own case.")
@click.option("--json", is_flag=True, hidden=True, expose_value=False)
def export(source: str, case: str | None) -> None:
    """Print a study or a case file as the gRPC API's Study message, in JSON."""
    from google.protobuf import json_format

    import varflow
    from varflow._cli import terminal

    loaded = varflow.load_study(source, case=case)
    terminal.warn(loaded.warnings)
    terminal.show_json(json_format.MessageToDict(loaded.export(), preserving_proto_field_name=True))


@study.command()
@click.argument("source", metavar="CASE")
@click.option(
    "--output",
    "-o",
    type=OutputPath(),
    metavar="STUDY.toml",
    help="Default: the case's name with .toml, in this folder. It is never overwritten.",
)
def init(source: str, output: Path | None) -> None:
    """Write a commented study for a case file or a bundled grid, to edit."""
    from varflow._cli.terminal import say
    from varflow._files.output import check_extension
    from varflow._files.studies import study_template
    from varflow_model.errors import InputError

    path = output or Path(f"{Path(source).stem}.toml")
    check_extension(path, ".toml")
    text = study_template(source, path.parent)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(str(path), "already exists: name another file with --output") from None
    except OSError as error:
        raise InputError(str(path), f"cannot be written: {error.strerror}") from None
    say(f"Wrote {path}. Edit it, then run: varflow optimize {path}")
