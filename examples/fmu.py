"""A local model from an FMU, which any of the usual modelling tools can export. It needs: pip install fmpy"""

import sys
from functools import partial

import fmpy

import sosc_pyomo as sp


def steady_state(path, stop_time, outputs, **values):
    """The outputs once they have settled.

    What is left of the transient counts as noise, so wait long enough.
    """
    end = fmpy.simulate_fmu(
        path, start_values=values, stop_time=stop_time, output_interval=stop_time / 200, output=outputs
    )[-1]
    return {name: end[name] for name in outputs}


def fit(path):
    """For a reactor with the feed rate F, the rate constant k, and the outputs cost, cA and cB."""
    return sp.from_simulator(
        partial(steady_state, str(path), 40.0, ["cost", "cA", "cB"]),
        inputs={"F": (0.1, 2.0)},
        disturbances={"k": 1.0},
        Wd={"k": 0.1},
        Wn={"cA": 0.005, "cB": 0.005, "F": 0.02},
    )


if __name__ == "__main__":
    fitted = fit(sys.argv[1])
    print(fitted, sp.select(fitted.plant, 2), fitted.check(2), sep="\n\n")
