"""Run every command on every built-in case that it applies to, from the wheel and outside the checkout.

With the names of some commands as arguments, each of those runs on its first case.
"""

import json
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

from typer.testing import CliRunner

import sosc_pyomo as sp
from sosc_pyomo.casestudies import load, names
from sosc_pyomo.cli import app

# A batch process has no steady state to optimize.
BATCH = {"fed-batch"}
# The elimination needs polynomials, and few unmeasured states.
POLYNOMIAL = {"evaporator", "parallel-cstr", "series-cstr"}
KINDS = {
    sp.SteadyStatePlant: "steady-state",
    sp.SensorNetwork: "sensors",
    sp.DynamicPlant: "dynamic",
    sp.GeneralizedPlant: "feedback",
    sp.BackoffPlant: "backoff",
    sp.UncertainPlant: "uncertain",
    sp.FirstOrderPlant: "first-order",
}
LIMIT = ("--time-limit", 5)


def steady_state_runs(name):
    plant = load(name) if name in names(sp.SteadyStatePlant) else sp.linearize(load(name, sp.NonlinearPlant))
    yield "select", name, "-n", plant.nu + 1
    yield "sweep", name, "--sizes", f"{plant.nu}-{min(plant.nu + 2, plant.ny)}"
    yield "combine", name
    yield "loss", name, *sp.select(plant, plant.nu).selected
    yield "report", name, "--samples", 10, *LIMIT


def nonlinear_runs(name):
    plant = load(name, sp.NonlinearPlant)
    n = sp.linearize(plant).nu + 1
    yield "linearize", name
    yield "control-structure", name, "-n", n
    yield "validate", name, "-n", n, "--samples", 10
    yield "refine", name, "-n", n, "--samples", 8
    yield "regions", name, "--range", next(iter(plant.disturbances)), "--points", 5
    if plant.has_dynamics:
        yield "simulate", name, "-n", n, "--sensor-lag", 1, "--duration", 20
    if name in POLYNOMIAL:
        yield "invariants", name, "--samples", 4


def network_runs(name):
    network = load(name, sp.SensorNetwork)
    yield "sensors", name, "-n", network.degrees_of_freedom + 1
    yield "reconcile", name, *(f"{variable}=1" for variable in network.candidates)


def backoff_runs(name):
    plant = load(name, sp.BackoffPlant)
    yield "backoff", name
    yield "backoff-simulate", name, "--steps", 50
    yield "mpc-weights", name, *(() if plant.dt else ("--dt", 1e-4))
    if plant.measurements:
        yield "backoff-sensors", name, "-n", plant.ny - 1


def runs():
    yield from [("cases",), ("solvers",), ("compile",), ("reproduce",), ("from-data", "log.csv")]
    yield "plan-runs", "plan.xlsx", "--inputs", "u=0:2", "-m", "y"
    yield "from-runs", "runs.csv", "--inputs", "u", "--wn", 0.1
    for name in sorted({*names(sp.SteadyStatePlant), *names(sp.NonlinearPlant)} - BATCH):
        yield from steady_state_runs(name)
    for kind, of_case in (
        (sp.NonlinearPlant, nonlinear_runs),
        (sp.SensorNetwork, network_runs),
        (sp.BackoffPlant, backoff_runs),
    ):
        for name in sorted(set(names(kind)) - BATCH):
            yield from of_case(name)
    yield from (("invariants", name, "--singular-arc") for name in BATCH)
    yield from (("feedback", name, *LIMIT) for name in names(sp.GeneralizedPlant))
    for name in names(sp.DynamicPlant):
        size = ("-n", load(name).nu + 1) if name in names(sp.SteadyStatePlant) else ()
        yield "tune", name, *size, "--starts", 0, *LIMIT
    for name in names(sp.UncertainPlant):
        plant = load(name, sp.UncertainPlant).plant
        yield "screen", name, "--set", ",".join(plant.measurements[:: len(plant.measurements) - 1])
    yield from (("template", name, "--kind", flag) for kind, flag in KINDS.items() for name in names(kind))


def failure(arguments):
    """What went wrong with a run, or nothing."""
    command = arguments[0]
    with TemporaryDirectory() as folder:
        files = {"--output": Path(folder) / ("page.html" if command == "report" else "answer.json")}
        files = {} if command == "plan-runs" else files
        if command not in ("plan-runs", "cases", "solvers", "compile", "reproduce", "template"):
            files["--plot"] = Path(folder) / "plot.svg"
        started = time.perf_counter()
        options = [part for pair in files.items() for part in pair]
        result = CliRunner().invoke(app, [*map(str, (*arguments, *options)), "--json"])
        title = "sosc " + " ".join(map(str, arguments))
        print(f"{time.perf_counter() - started:5.1f} s  {title[:100]}", flush=True)
        if result.exit_code:
            return f"{title}: {result.stderr}"
        answer = json.loads(result.stdout)
        if missing := [option for option, file in files.items() if not file.exists()]:
            return f"{title}: no file for {missing}"
        return f"{title}: {answer['omitted']}" if command == "report" and answer["omitted"] else ""


def main():
    if "site-packages" not in sp.__file__ or find_spec("gurobipy") or find_spec("mosek"):
        sys.exit("This needs an environment with the wheel, and no commercial solver.")
    Path("log.csv").write_text("a,b\n1,2\n3,6.1\n2,3.9\n5,10\n")
    Path("runs.csv").write_text("u,cost,y\n" + "".join(f"{u},{u * u},{2 * u}\n" for u in range(-3, 4)))
    planned = list(runs())
    if untried := {command.name for command in app.registered_commands} - {run[0] for run in planned}:
        sys.exit(f"No run for: {sorted(untried)}")
    if sys.argv[1:]:
        planned = [next(run for run in planned if run[0] == command) for command in sys.argv[1:]]
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        failures = list(filter(None, pool.map(failure, planned)))
    print(f"{len(planned) - len(failures)} of {len(planned)} runs work.", *failures, sep="\n")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
