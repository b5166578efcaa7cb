import numpy as np
import sosc_pyomo as sp


def simulate(split, hot1, hot2):
    T1 = 60 + (hot1 - 60) * (1 - np.exp(-0.6 / split))
    T2 = 60 + (hot2 - 60) * (1 - np.exp(-0.9 / (1 - split)))
    return {"cost": -(split * T1 + (1 - split) * T2), "T1": T1, "T2": T2, "limits": {"T2 <= 130": T2 - 130}}


def study():
    return sp.from_simulator(
        simulate,
        inputs={"split": (0.1, 0.9)},                 # the operating range
        disturbances={"hot1": 120.0, "hot2": 140.0},  # the nominal values
        Wd=10,
        Wn={"T1": 0.5, "T2": 0.5, "hot1": 0.5, "hot2": 0.5, "split": 0.02},
        save="runs.csv",
    )
