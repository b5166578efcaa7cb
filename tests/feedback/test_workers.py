import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import sosc_pyomo as sp
from sosc_pyomo.design.feedback.run import FeedbackRun
from sosc_pyomo.solvers import run
from sosc_pyomo.solvers.base import SolveOptions
from tests.feedback.plants import process, random_plant
from tests.feedback.test_files_and_commands import PENDULUM, TANKS
from tests.support import sosc_json


class Pickling(ThreadPoolExecutor):
    """Sends each task through pickle, as a worker process would get it, and counts them."""

    tasks = 0

    def submit(self, function, item):
        self.tasks += 1
        return super().submit(*pickle.loads(pickle.dumps((function, item))))


def gain(**options):
    return sp.output_feedback(random_plant(2, nx=3), norm="hinf", starts=3, **options).K


def loops(**options):
    plant, steady = process()
    result = sp.tune(plant, steady, measurements=["y1", "y2", "y4"], starts=3, **options)
    return np.column_stack([result.H, result.loops.kp, result.loops.ki])


@pytest.mark.parametrize("design", [gain, loops])
def test_the_starts_run_on_an_executor_with_the_same_answer(design):
    with Pickling(2) as executor:
        assert np.array_equal(design(executor=executor), design())
    assert executor.tasks >= 3


@pytest.mark.slow
def test_worker_processes_give_the_same_designs():
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as executor:
        for design in (gain, loops):
            assert np.array_equal(design(executor=executor), design())
    for arguments in (["feedback", PENDULUM, "--max-gain", 3], ["tune", TANKS, "-m", "LT2"]):
        assert sosc_json(*arguments, "--jobs", 2)["norm"] == sosc_json(*arguments)["norm"]


def test_a_worker_with_another_clock_has_the_time_that_is_left(monkeypatch):
    monkeypatch.setattr(run, "time", lambda: 1000.0)
    monkeypatch.setattr(run, "perf_counter", lambda: 5.0)
    sent = pickle.dumps(FeedbackRun(SolveOptions(time_limit=10), 0, None))
    monkeypatch.setattr(run, "time", lambda: 1004.0)
    monkeypatch.setattr(run, "perf_counter", lambda: 700.0)
    received = pickle.loads(sent)
    monkeypatch.setattr(run, "perf_counter", lambda: 705.0)
    received.check_time()
    monkeypatch.setattr(run, "perf_counter", lambda: 707.0)
    with pytest.raises(sp.SolverError, match="stopped"):
        received.check_time()


def test_what_is_no_executor_is_named():
    with pytest.raises(sp.InputError, match="executor must be"):
        gain(executor=2)
