"""A small result of every type, with names that a page or a spreadsheet must keep as text."""

from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import sosc_pyomo as sp
from sosc_pyomo.casestudies import load

TAGS = ["<script>document.title='ran'</script>", "=SUM(A1)", "Té & $x$", "@cost"]


def hostile_plant():
    return sp.SteadyStatePlant(
        Gy=[[0.1], [20], [10], [1]], Gyd=[[-0.1], [0], [-5], [0]], Juu=2, Jud=-2, Wd=1, Wn=1,
        measurements=TAGS, inputs=["<b>u</b>"], disturbances=["+d"], cost=[1, 5, 4, 1], nominal=[1, 2, 3, 4],
    )  # fmt: skip


def hostile_dynamics():
    p = hostile_plant()
    return sp.DynamicPlant(
        A=-np.eye(4), B=p.Gy, Bd=p.Gyd, C=np.eye(4),
        measurements=TAGS, inputs=p.inputs, disturbances=p.disturbances,
    )  # fmt: skip


def _generalized():
    return sp.GeneralizedPlant(
        A=[[0, 1], [2, -0.5]], B1=[[0, 0], [1, 0]], B=[[0], [1]], C1=[[1, 0], [0, 0]], D12=[[0], [0.5]],
        C=[[1, 0]], D21=[[0, 0.1]],
    )  # fmt: skip


def _uncertain():
    process = sp.FirstOrderPlant(
        outputs=["z"], measurements=TAGS[:2], inputs=["u"], disturbances=["d"],
        gain=[[2, 1], [1.5, 1], [6, 0.5]], time_constant=[[10, 8], [3, 2], [3, 2]],
    )  # fmt: skip
    return sp.UncertainPlant(process, uncertainty=sp.Uncertainty("input", 0.2), Wp=0.5, Wn=0.1, Wu=0.1)


def _inferential():
    process = _uncertain().plant
    controller = sp.LQG(sp.KalmanFilter(process, dt=1.0, noise=0.1), move_weight=1.0)
    return sp.simulate_inferential(process, controller, steps=30, disturbance=1.0)


def _history():
    rng = np.random.default_rng(0)
    samples = np.outer(rng.normal(size=30), [1, 2, -1]) + 0.01 * rng.normal(size=(30, 3))
    return pd.DataFrame(samples + np.outer(rng.normal(size=30), [1, 0, 1]), columns=TAGS[:3])


def _solved():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 2))
    m.cost = pyo.Objective(expr=m.x)
    return sp.solve(m)


def _reactor():
    return load("reversible-cstr", sp.NonlinearPlant)


def _two_modes(plant, n):
    return sp.formulations.selection.several_modes({TAGS[0]: plant, TAGS[1]: plant.replace(Wd=2)}, n)


def _runs():
    u, d, y = TAGS[:3]
    runs = sp.plan_runs(inputs={u: (-1, 1)}, disturbances={d: 0.0}, Wd=0.1)
    runs = runs.assign(cost=(runs[u] - runs[d]) ** 2 + 1e-4 * np.sin(runs.index), **{y: runs[u] + runs[d]})
    return sp.from_runs(runs, inputs=[u], disturbances=[d], Wd=0.1, Wn={y: 0.1, u: 0.1})


def _loop():
    return sp.PIController(H=[[1, 0], [0, 1]], kp=[-0.2, 0.2], ki=[-0.01, 0.01], measurements=["T30", "T12"])


BUILDERS = {
    "CombinationResult": lambda: sp.combine(hostile_plant()),
    "SelectionResult": lambda: sp.select(hostile_plant(), 2, best=3),
    "ModesResult": lambda: sp.select(hostile_plant(), 2, formulation=_two_modes),
    "SweepResult": lambda: sp.sweep(hostile_plant()),
    "LossResult": lambda: sp.evaluate(hostile_plant(), [TAGS[1]]),
    "StudyResult": lambda: sp.study(hostile_plant(), dynamic=hostile_dynamics(), title=TAGS[0]),
    "SetpointLaw": lambda: sp.setpoint_law(load("column-with-prices"), measured=["p"]),
    "DataResult": lambda: sp.from_data(_history()),
    "RunsFit": _runs,
    "RunsCheck": lambda: example("RunsFit").check(1),
    "FeedbackResult": lambda: sp.output_feedback(_generalized(), norm="hinf", max_gain=5, starts=0),
    "TuningResult": lambda: example("StudyResult").tuning,
    "FrontResult": lambda: sp.tuning_front(hostile_dynamics(), hostile_plant(), loss_weights=[1.0], starts=0),
    "PoleZeroResult": lambda: sp.poles_and_zeros(hostile_dynamics(), example("TuningResult")),
    "RgaResult": lambda: sp.rga(hostile_dynamics(), example("TuningResult")),
    "ResponseResult": lambda: sp.step_response(example("TuningResult")),
    "SensorResult": lambda: sp.design_sensors(load("splitter"), 3),
    "SensorSweepResult": lambda: sp.sweep_sensors(load("splitter")),
    "ReconciliationResult": lambda: sp.reconcile(load("splitter"), {"F1": 101, "F2": 60, "F3": 38}),
    "BackoffResult": lambda: sp.back_off(load("mass-spring-damper-discrete")),
    "BackoffSensorsResult": lambda: sp.back_off_sensors(load("evaporator", sp.BackoffPlant), 4, alpha=2),
    "BackoffSimulation": lambda: sp.simulate_back_off(example("BackoffResult"), steps=30),
    "MPCWeightsResult": lambda: sp.mpc_weights(
        example("BackoffResult").plant, gain=example("BackoffResult").L
    ),
    "OperatingPoint": lambda: sp.operating_point(load("evaporator", sp.NonlinearPlant)),
    "ValidationResult": lambda: example("RefinementResult").validation,
    "ControlStructure": lambda: sp.control_structure(load("williams-otto"), 3),
    "RefinementResult": lambda: sp.refine(_reactor(), sp.select(load("reversible-cstr"), 2).H, samples=8),
    "RegionMap": lambda: sp.map_regions(load("parallel-cstr"), ranges={"k1": (0.4, 1.2)}, points=5),
    "LoopSimulation": lambda: sp.simulate_loops(
        load("column-a", sp.NonlinearPlant), _loop(), disturbances={"F": 0.05}, duration=20, points=11
    ),
    "InvariantsResult": lambda: sp.invariants(load("parallel-cstr"), samples=6),
    "SingularArcResult": lambda: sp.singular_arc(load("fed-batch")),
    "FusionResult": lambda: sp.fuse(
        [sp.Estimate([1, 2], [1, 4], states=TAGS[:2]), sp.Estimate([1.5, 3], [2, 1], states=TAGS[1:3])]
    ),
    "MuResult": lambda: sp.robust_performance(
        _uncertain(), filter=sp.Weight(1, [2, 1]), frequencies=[0.1, 1]
    ),
    "LoopShapingResult": lambda: sp.loop_shaping_bounds(_uncertain(), frequencies=[0.1, 1]),
    "ScreeningResult": lambda: sp.screen(_uncertain(), 1, tests=["lqg"]),
    "EstimatorResult": lambda: sp.robust_estimator(_uncertain()),
    "SynthesisResult": lambda: sp.hinf_synthesis(_generalized()),
    "InferentialSimulation": _inferential,
    "SolveResult": _solved,
}


@cache
def example(name):
    return BUILDERS[name]()
