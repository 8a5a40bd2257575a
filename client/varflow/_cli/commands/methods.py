"""`varflow methods`."""

import click

from varflow._cli.options import json_option, server_option


@click.command()
@click.argument("name", required=False)
@server_option("optimizer")
@json_option
def methods(name: str | None, server: str | None, as_json: bool) -> None:
    """List the search methods, or the parameters of one."""
    import varflow
    from varflow._cli import terminal
    from varflow._results.layout.methods import method_blocks, methods_blocks

    with varflow.connect(optimizer=server) as client:
        offered = client.methods()
    chosen = [method for method in offered if name in (None, method.name)]
    if not chosen:
        choices = ", ".join(method.name for method in offered)
        raise varflow.InputError("", f"there is no method {name!r}; choose from {choices}")
    if as_json:
        terminal.show_json({"methods": chosen})
    elif name:
        terminal.show(method_blocks(chosen[0]))
    else:
        terminal.show(methods_blocks(chosen))
