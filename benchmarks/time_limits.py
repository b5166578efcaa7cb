"""How long calls take under a time limit, on plants far too large to finish."""

from functools import partial

import sosc_pyomo as sp
from benchmarks._timing import compile_kernels, header, row, timed
from tests.time_limits import plants

LIMITS = (1, 2, 8)


def calls():
    def select(ny, correlation=0.0, **how):
        return lambda: partial(sp.select, plants.candidates(ny, correlation=correlation), 20, **how)

    def sensors(streams, n, **how):
        return lambda: partial(sp.design_sensors, plants.flows(streams), n, **how)

    return {
        "`select`, 800 candidates with correlated noise": select(800, 0.6),
        "`select`, 2,000 candidates on SCIP": select(2000, solver="scip"),
        "`select`, 3,000 candidates by `l1`": select(3000, method="l1"),
        "`design_sensors`, 800 of 1,000 streams": sensors(1000, 800),
        "`design_sensors`, 500 of 600 streams, one failure": sensors(600, 500, failures=1),
        "`design_sensors`, 195 of 200 streams, two failures": sensors(200, 195, failures=2),
        "`design_sensors`, 150 streams by LMIs": sensors(150, 110, formulation="lmi"),
        "`back_off`, 100 states": lambda: partial(sp.back_off, plants.tube_for_back_off(100, 3)),
        "`output_feedback`, 150 states": lambda: partial(
            sp.output_feedback, plants.tube_for_feedback(150, 4)
        ),
        "`tune`, 300 states and 6 loops": lambda: partial(sp.tune, plants.tube_for_loops(300, 6)),
        "`mu`, 60 blocks": lambda: partial(sp.mu, plants.complex_matrix(60), [(1, 1)] * 60),
        "`fuse`, 8 estimates of 60 states": lambda: partial(
            sp.fuse, plants.estimates(8, 60), method="covariance_intersection"
        ),
    }


def answered(call, limit):
    try:
        call(time_limit=limit)
    except sp.SolverError:
        return False
    return True


def main():
    compile_kernels()
    # These pay for the imports.
    sp.select(plants.candidates(6), 4, solver="scip")
    sp.tune(plants.tube_for_loops(12, 2))
    header("Call", *(f"Limit {limit} s" for limit in LIMITS))
    for title, make in calls().items():
        runs = (timed(partial(answered, make(), limit)) for limit in LIMITS)
        row(title, *(f"{time:.1f}{'' if has_answer else ', refused'}" for time, has_answer in runs))
