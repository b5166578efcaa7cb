import io
import math
import os
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

import sosc_pyomo as sp
from sosc_pyomo import _progress
from sosc_pyomo.cli import parallel as options
from sosc_pyomo.design import parallel
from sosc_pyomo.design.parallel import map_in_order
from tests.nonlinear.workers import LosingAWorker
from tests.support import sosc, sosc_json


def answers(executor):
    plant = sp.casestudies.load("evaporator", sp.NonlinearPlant)
    results = [
        sp.validate(plant, [["F3", "F200"], ["T2", "T201"]], samples=220, executor=executor),
        sp.map_regions(plant, ranges={"X1": (4.6, 5.8), "T200": None}, points=11, executor=executor),
        sp.refine(plant, measurements=["F2", "F100", "F200"], samples=24, executor=executor),
    ]
    return [result.to_dict() | {"seconds": 0} for result in results]


@pytest.fixture(scope="module")
def serial():
    return answers(None)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_threads_give_identical_results(serial):
    with ThreadPoolExecutor(3) as executor:
        assert answers(executor) == serial


def test_processes_give_identical_results_and_report_a_lost_worker(serial, tmp_path):
    with options.Workers(2, None).executor() as executor:
        assert answers(executor) == serial
        with pytest.raises(sp.SolverError, match="A worker was lost"):
            map_in_order(abs, range(5), executor=LosingAWorker(executor, tmp_path / "lost"), title="")


def test_dask_gives_identical_results_though_a_worker_is_lost_midway(serial, client, tmp_path):
    workers = set(client.run(os.getpid).values())
    assert answers(LosingAWorker(client.get_executor(), tmp_path / "lost")) == serial
    lost = int((tmp_path / "lost").read_text())
    assert lost in workers - set(client.run(os.getpid).values())
    with pytest.raises(sp.InputError, match=r"pass client.get_executor\(\)"):
        answers(client)


def test_a_command_runs_on_the_scheduler(client):
    command = ("validate", "evaporator", "-m", "F3,F200", "--samples", 120)
    before = client.cluster.scheduler.n_tasks
    assert (
        sosc_json(*command, "--scheduler", client.scheduler.address)["table"] == sosc_json(*command)["table"]
    )
    assert client.cluster.scheduler.n_tasks == before + 6


def test_bad_options_are_explained(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(options, "_SECONDS_TO_CONNECT", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        for arguments, status, message in [
            (["--jobs", 0], 2, "--jobs must be"),
            (["--jobs", 2, "--scheduler", address], 2, "not both"),
            (["--scheduler", " "], 2, "--scheduler is empty"),
            (["--scheduler", address], 1, "No Dask scheduler answers"),
        ]:
            result = sosc("regions", "evaporator", *arguments)
            assert (result.exit_code, message in result.stderr) == (status, True), result.stderr


def test_order_and_the_first_error_do_not_depend_on_the_executor():
    with ThreadPoolExecutor(2) as threads:
        for executor in (None, threads):
            assert map_in_order(math.sqrt, [9, 4, 1], executor=executor, title="") == [3, 2, 1]
            assert map_in_order(math.sqrt, [], executor=executor, title="") == []
            with pytest.raises(TypeError):
                map_in_order(math.sqrt, [1, "two", -3], executor=executor, title="")


def test_progress_is_shown_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    monkeypatch.setattr(parallel, "progress", lambda title: _progress.progress(title, delay=0))
    sp.validate(sp.casestudies.load("evaporator", sp.NonlinearPlant), ["F3", "F200"], samples=60)
    assert "Closing the loops" in terminal.getvalue()
    assert "1 of 2" in terminal.getvalue()
