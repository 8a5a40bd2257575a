"""The services under load: scale-out, and many clients at once. Run it on an idle machine."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import grpc
import numpy as np
import psutil
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

import varflow
from benchmarks.workloads import case_path

CASE = "case1354pegase"
LEAST_SPEED_UP = 1.6
MOST_GROWTH = 1.1
JOB = {"method": "cpso", "population": 50, "iterations": 20}
SEEDS = 5


@dataclass
class Service:
    address: str
    pid: int
    peak_mb: float = 0.0
    """Of the samples taken, four a second, since it was started or last set to 0."""

    def memory_mb(self) -> float:
        """With its workers, counting what they share once."""
        process, total = psutil.Process(self.pid), 0
        for each in process, *process.children(recursive=True):
            with suppress(psutil.Error):
                total += each.memory_full_info().pss
        return total / 2**20

    def sample_memory(self) -> None:
        with suppress(psutil.Error):
            while True:
                self.peak_mb = max(self.peak_mb, self.memory_mb())
                time.sleep(0.25)

    def confine(self, cores: set[int]) -> None:
        for thread in Path(f"/proc/{self.pid}/task").iterdir():
            with suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread.name), cores)


@contextmanager
def serving(*arguments: str, **options: Any) -> Iterator[Service]:
    flags = ["--listen", "127.0.0.1:0", "--log-level", "warning", "--drain", "0"]
    command = [sys.executable, "-m", "varflow", "serve", *arguments, *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            assert process.stdout
            yield Service(process.stdout.readline().split()[-1], process.pid)
        finally:
            process.terminate()


@contextmanager
def connected(sampled: bool = True) -> Iterator[tuple[varflow.Client, list[Service]]]:
    """A client of one evaluator and one optimizer, and those two."""
    with (
        serving("powerflow") as evaluator,
        serving("optimizer", "--evaluators", evaluator.address) as optimizer,
        varflow.connect(optimizer=optimizer.address, powerflow=evaluator.address) as client,
    ):
        client.optimize("ieee14")  # Loads Ipopt.
        for service in [evaluator, optimizer] if sampled else []:
            threading.Thread(target=service.sample_memory, daemon=True).start()
        yield client, [evaluator, optimizer]


def scale_out(first: Service, second: Service, seconds: float, title: str) -> str:
    study = varflow.load_study(case_path(CASE))
    voltages = np.char.startswith(study.controls.names, "voltage:")
    moves = np.random.default_rng(0).uniform(-0.01, 0.01, (8000, len(voltages)))
    vectors = study.controls.present + moves * voltages
    with (
        varflow.connect(powerflow=first.address) as one,
        varflow.connect(powerflow=f"{first.address},{second.address}") as two,
    ):
        alone, shared = (client.evaluate(study, vectors).loss_mw for client in (one, two))

        def rate(client: varflow.Client) -> float:
            started = time.perf_counter()
            client.evaluate(study, vectors)
            return len(vectors) / (time.perf_counter() - started)

        end, pairs = time.monotonic() + seconds, []
        while time.monotonic() < end:
            pairs.append((rate(one), rate(two)))
    ratios = [both / single for single, both in pairs]
    speed_up, same = statistics.median(ratios), alone.tobytes() == shared.tobytes()
    print(f"{CASE}, {title}; {len(vectors):,} rows a batch, medians of {len(pairs)}:")
    for name, rates in zip(("one evaluator", "two"), zip(*pairs, strict=True), strict=True):
        print(f"  {name}: {statistics.median(rates):,.0f} power flows a second")
    print(f"  ratio {speed_up:.2f} ({min(ratios):.2f} to {max(ratios):.2f}); same bits: {same}")
    return "met" if same and speed_up >= LEAST_SPEED_UP else "missed"


def crowd(services: dict[str, Service], clients: int, seconds: float) -> bool:
    address, study = services["optimizer"].address, varflow.load_study("ieee30")
    with varflow.connect(address) as client:
        expected = [client.optimize(study, seed=seed, **JOB).loss_mw for seed in range(SEEDS)]
    over = threading.Event()

    def work(number: int) -> list[tuple[float, bool]]:
        """For each job, its duration and whether its answer was right."""
        jobs, seed = [], number % SEEDS
        with varflow.connect(address) as client:
            while not over.is_set():
                started = time.monotonic()
                try:
                    right = client.optimize(study, seed=seed, **JOB).loss_mw == expected[seed]
                except varflow.ServiceError as error:
                    print(error, file=sys.stderr)
                    right = False
                jobs.append((time.monotonic() - started, right))
        return jobs

    with ThreadPoolExecutor(clients) as pool:
        futures = [pool.submit(work, number) for number in range(clients)]
        try:
            health_s, memory_mb = observe(list(services.values()), seconds)
        finally:
            over.set()
    durations, right = np.array([job for future in futures for job in future.result()]).T
    print(f"{clients} clients for {seconds:g} s, each job {JOB} on ieee30:")
    print(f"  {len(right):,} jobs, {int((right == 0).sum())} lost or wrong")
    print(f"  a job took {np.median(durations):.2f} s (median), {durations.max():.2f} s at most")
    print(
        f"  {health_s.size:,} health checks, {np.isinf(health_s).sum()} failed; "
        f"{1e3 * np.median(health_s):.1f} ms (median), {1e3 * health_s.max():.0f} ms at most"
    )
    midway, end = memory_mb[len(memory_mb) // 2], memory_mb[-1]
    for name, *figures in zip(services, memory_mb[0], midway, end, strict=True):
        print(
            "  {}: {:.0f} MB at the start, {:.0f} midway, {:.0f} at the end".format(name, *figures)
        )
    return bool(right.all() and np.isfinite(health_s).all() and (end < MOST_GROWTH * midway).all())


def observe(services: list[Service], seconds: float) -> tuple[np.ndarray, np.ndarray]:
    """Health-check times and memory, with a column for each service."""
    options = [("grpc.enable_http_proxy", 0)]
    stubs = [HealthStub(grpc.insecure_channel(each.address, options)) for each in services]

    def check(stub: HealthStub) -> float:
        started = time.monotonic()
        try:
            status = stub.Check(HealthCheckRequest(), timeout=5).status
        except grpc.RpcError:
            return np.inf
        return time.monotonic() - started if status == HealthCheckResponse.SERVING else np.inf

    end, health_s, memory_mb = time.monotonic() + seconds, [], []
    while time.monotonic() < end:
        health_s.append([check(stub) for stub in stubs])
        memory_mb.append([service.memory_mb() for service in services])
        time.sleep(0.2)
    return np.array(health_s), np.array(memory_mb)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="of load; default 60")
    parser.add_argument("--clients", type=int, default=50, help="default 50")
    given = parser.parse_args()
    print(f"{os.cpu_count()} cores, load average {os.getloadavg()[0]:.1f}")
    with (
        serving("powerflow", "--threads", "1") as first,
        serving("powerflow", "--threads", "1") as second,
        tempfile.TemporaryDirectory() as folder,
    ):
        # Unconfined, a lone evaluator moves its messages on a second core while it solves.
        cores = os.sched_getaffinity(0)
        first.confine({min(cores)})
        second.confine({max(cores)})
        confined = scale_out(first, second, given.seconds / 6, "a core for each evaluator")
        first.confine(cores)
        second.confine(cores)
        free = scale_out(first, second, given.seconds / 6, "evaluators on any core")
        both = f"{first.address},{second.address}"
        with serving("optimizer", "--evaluators", both, "--database", f"{folder}/jobs.db") as front:
            services = {"optimizer": front, "evaluator 1": first, "evaluator 2": second}
            held = crowd(services, given.clients, given.seconds)
    print(f"Two evaluators {LEAST_SPEED_UP} times one: {confined} on a core each, {free} on any")
    print(f"No job lost, health answering, memory flat: {'met' if held else 'missed'}")
    sys.exit(0 if confined == "met" and held else 1)


if __name__ == "__main__":
    main()
