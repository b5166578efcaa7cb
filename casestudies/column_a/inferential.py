"""Column A as the high-purity column of Lee (1991), sections 3.6 and 5.5 and appendix B.

The source has constant holdups, and gives neither its temperature law nor the effect of pressure.
Assumed: T = -13.5 x. Fitted to Figure 3.14: common noise of 1 at steady state (0.97 to 1.01 will do).
"""

from collections.abc import Iterator
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

import sosc_pyomo as sp
from sosc_pyomo.casestudies._catalogue import case
from sosc_pyomo.casestudies._published import Citation, Figure, published
from sosc_pyomo.casestudies.column_a import dynamic
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.sampling import Sampling
from sosc_pyomo.plants.uncertain import UncertainPlant, Uncertainty
from sosc_pyomo.plants.weight import Weight
from sosc_pyomo.results.robust_simulation import InferentialSimulation
from sosc_pyomo.solvers.choice import SolverChoice

_STAGES = 41
_ASSUMED_TEMPERATURE_SLOPE = -13.5
_FITTED_NOISE = 1.0
SYMMETRIC_PAIRS = [(f"T{stage}", f"T{42 - stage}") for stage in range(1, 21)]
APPENDIX_B_SETS = [
    names for n in (1, 2) for names in combinations(("T1", "T7", "T17", "T25", "T35", "T41"), n)
]
FILTER = Weight([107.5, 1], np.convolve(np.convolve([100, 1], [7.5, 1]), [2, 1]))


@cache
def constant_holdups() -> DynamicPlant:
    """The 41 compositions of Column A, with its flows settling at once. F and zF are not scaled."""
    full, n = dynamic.plant(), _STAGES
    rates = np.hstack([full.A[:, :n], full.B, full.Bd[:, :2]])
    A, B, Bd = np.hsplit(rates[:n] - full.A[:n, n:] @ np.linalg.solve(full.A[n:, n:], rates[n:]), [n, n + 2])
    return DynamicPlant(
        A=A, B=B, Bd=Bd, C=_ASSUMED_TEMPERATURE_SLOPE * np.eye(n), Cz=full.Cz[:, :n],
        inputs=full.inputs, disturbances=full.disturbances[:2],
        measurements=full.measurements, outputs=full.outputs,
    )  # fmt: skip


@case("column-a", UncertainPlant, "Column A with 20 % input error and pressure noise, whose size is fitted")
def plant() -> UncertainPlant:
    return UncertainPlant(
        constant_holdups(),
        uncertainty=Uncertainty("input", Weight([1, 0.2], [0.5, 1])),
        Wp=Weight([38, 0.38], [10, 0.01]),
        common_noise=Weight(_FITTED_NOISE * np.array([5, 1]), [0.125, 1]),
    )


def appendix_b() -> UncertainPlant:
    """The weights at steady state, which is all that the text gives of them."""
    errors = [Uncertainty("input", 0.1), Uncertainty("output", 0.1)]
    return UncertainPlant(constant_holdups(), uncertainty=errors, Wd=50)


def multirate_run(cascaded: bool, period: int, solver: SolverChoice = "auto") -> InferentialSimulation:
    """Section 5.5 without noise: MPC with analysers that report every `period` minutes, that much late."""
    model = constant_holdups().measuring(["T10", "T32"])
    analysers = dict.fromkeys(model.outputs, Sampling(every=period, delay=period))
    shared: dict[str, Any] = {"dt": 1.0, "noise": 0.1, "disturbance": 0.001**0.5, "analysers": analysers}
    if cascaded:
        estimator: Any = sp.CascadedFilter(model, analyser_gain=sp.filter_gain(1.0), **shared)
    else:
        estimator = sp.KalmanFilter(model, analyser_noise=0.001, **shared)
    mpc = sp.InferentialMPC(
        estimator, horizon=30, control_horizon=10, move_weight=0.1**2, u_min=-1, u_max=1, solver=solver
    )
    feed = np.repeat([[0.2, 0.1], [-0.2, -0.1]], [100, 200], axis=0)
    return sp.simulate_inferential(model, mpc, steps=len(feed), disturbance=feed, input_gain=[1.2, 0.8])


def rms(run: InferentialSimulation) -> float:
    """Of both compositions, over the 200 minutes that the source shows."""
    return float(np.sqrt(np.mean(run.outputs.to_numpy()[:200] ** 2)))


def _names(sets: list[tuple[str, ...]]) -> list[str]:
    return ["/".join(names) for names in sets]


@published("column-a")
def _screening(solver: SolverChoice) -> Iterator[Figure]:
    steady = sp.screen(plant(), sets=SYMMETRIC_PAIRS, tests=["lqg"], solver=solver)
    quantity = f"pairs that LQG can use (mu {steady.table['value'].iloc[0]:.3f}; noise fitted)"
    yield Citation("column-a", "Lee 1991, Figure 3.14", fitted="the pressure noise").subset(
        quantity, ["T7/T35"], _names(steady.kept)
    )
    three = [SYMMETRIC_PAIRS[stage - 1] for stage in (1, 7, 17)]
    imc = sp.screen(plant(), sets=three, tests=[], filter=FILTER, solver=solver)
    quantity = f"robust pairs under IMC (peak mu {imc.table['value'].iloc[0]:.3f}; noise fitted)"
    yield Citation("column-a", "Lee 1991, Figure 3.15", fitted="the pressure noise").subset(
        quantity, ["T7/T35"], _names(imc.kept)
    )
    kept = sp.screen(appendix_b(), sets=APPENDIX_B_SETS, tests=["lqg"], solver=solver).kept
    numbers = sorted(APPENDIX_B_SETS.index(names) + 1 for names in kept)
    yield Citation("column-a", "Lee 1991, Figure B.8").subset(
        "sets kept", ["10", "11", "14", "15"], map(str, numbers)
    )


@published("column-a")
def _multirate(solver: SolverChoice) -> Iterator[Figure]:
    for figure, period in (("5.8", 1), ("5.9", 10)):
        source = Citation("column-a", f"Lee 1991, Figure {figure}")
        cascade, optimal = multirate_run(True, period, solver), multirate_run(False, period, solver)
        yield source.number("offset with the cascaded filter", "0.00000", float(cascade.offset.abs().max()))
        quantity = (
            f"cascade beside multirate filter (rms {rms(cascade):.4f}, {rms(optimal):.4f}; drift assumed)"
        )
        yield source.verdict(quantity, "close", "close" if rms(cascade) < 1.1 * rms(optimal) else "apart")
