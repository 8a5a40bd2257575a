"""Run an optimizer and N one-thread evaluators on this machine: `make up N=4`.

VARFLOW_LISTEN, VARFLOW_METRICS_PORT and VARFLOW_HEALTH_PORT apply to the optimizer alone.
"""

import argparse
import os
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress

from varflow_runtime.children import own_process_group

OPTIMIZER_ONLY = ("VARFLOW_LISTEN", "VARFLOW_METRICS_PORT", "VARFLOW_HEALTH_PORT")
WINDOWS = sys.platform == "win32"


def start(stack: ExitStack, name: str, env: dict[str, str]) -> "subprocess.Popen[str]":
    command = [sys.executable, "-m", "varflow", "serve", name]
    # In its own process group, so that Ctrl-C stops the optimizer first and its jobs can finish.
    process = subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=env, **own_process_group()
    )
    stack.enter_context(process)
    stack.callback(process.send_signal, signal.CTRL_BREAK_EVENT if WINDOWS else signal.SIGTERM)
    return process


def address_of(process: "subprocess.Popen[str]") -> str:
    assert process.stdout
    if not (line := process.stdout.readline()):
        sys.exit("A service did not start.")
    print(line, end="", flush=True)
    return str(line.split()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("evaluators", type=int, choices=range(1, 257), metavar="N")
    count = parser.parse_args().evaluators
    for each in signal.SIGTERM, signal.SIGBREAK if WINDOWS else signal.SIGHUP:
        signal.signal(each, signal.default_int_handler)

    env = {"VARFLOW_LOG_FORMAT": "text", "VARFLOW_THREADS": "1"} | dict(os.environ)
    shared = {name: value for name, value in env.items() if name not in OPTIMIZER_ONLY}
    shared["VARFLOW_LISTEN"] = "127.0.0.1:0"
    if "VARFLOW_TOKEN" in env:
        env.setdefault("VARFLOW_EVALUATOR_TOKEN", env["VARFLOW_TOKEN"])
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        evaluators = [start(stack, "powerflow", shared) for _ in range(count)]
        env["VARFLOW_EVALUATORS"] = ",".join(map(address_of, evaluators))
        optimizer = start(stack, "optimizer", env)
        print(f"Try: varflow optimize ieee30 --server {address_of(optimizer)}", flush=True)
        sys.exit(optimizer.wait())


if __name__ == "__main__":
    main()
