"""The tuning for loads, beside the SIMC and BLT rules and beside the tuning by norm."""

from functools import partial

import numpy as np

import sosc_pyomo as sp
from benchmarks._timing import cpu_timed, header, row, seconds
from tests.feedback.test_load_tuning import REFERENCES

# kp and the integral time (Luyben 1986).
BLT = {
    "Wood-Berry": ([0.375, -0.075], [8.29, 23.6]),
    "Vinante-Luyben": ([-1.07, 1.97], [7.1, 2.58]),
    "Ogunnaike-Ray": ([1.51, -0.295, 2.63], [16.4, 18, 6.61]),
}


def by_rule(name, plant, design):
    kp, ki = design.margins["simc_kp"].to_numpy(), design.margins["simc_ki"].to_numpy()
    if name in BLT:
        kp, ki = BLT[name][0], np.divide(*BLT[name])
    if np.isnan(ki).any():
        return "-", "-", "-"
    rule = sp.evaluate_pi(plant, sp.PIController(H=np.eye(len(kp)), kp=kp, ki=ki))
    return "BLT" if name in BLT else "SIMC", f"{rule.load_cost:.4g}", f"{rule.Ms:.2f}"


def main():
    header("Plant", "J", "Ms", "J over the best known", "Time", "Rule", "Its J", "Its Ms")
    for name, (plant, reference, _) in REFERENCES.items():
        time, design = cpu_timed(partial(sp.tune, plant, keep="H", Ms=1.6))
        own = f"{design.load_cost:.4g}", f"{design.Ms:.2f}", f"{design.load_cost / reference:.3f}"
        row(name, *own, seconds(time), *by_rule(name, plant, design))
    print()
    dynamic = sp.casestudies.load("column-a", sp.DynamicPlant)
    cv = sp.combine(sp.casestudies.load("column-a"), measurements=["T12", "T30", "T31"])
    (by_norm, _), (time, design) = (cpu_timed(partial(sp.tune, dynamic, cv, delay=d), 3) for d in (None, 1.0))
    header("Column A", "J", "Ms", "Time", "Tuning by norm, with no delay", "Ratio")
    own = f"{design.load_cost:.4g}", f"{design.Ms:.2f}", seconds(time)
    row("T12, T30, T31, delay 1 min", *own, seconds(by_norm), f"{time / by_norm:.1f}")
