"""What is known of the solvers that users name: what they take, and what they call the common limits."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sosc_pyomo.modeling.problem import ALGEBRAIC_CLASSES

LINEAR = frozenset({"LP", "MILP"})
CONVEX_QUADRATIC = LINEAR | {"QP", "MIQP", "SOCP", "MISOCP"}
_CONTINUOUS = frozenset({"LP", "QP", "SOCP", "QCQP", "NLP"})


@dataclass(frozen=True)
class Family:
    """All interfaces to one solver. The names of options are those of Pyomo's older interfaces.

    `strict` tightens its tolerances to those of the check, and `careful` is for a second attempt.
    `cost_range` is the ratio of two costs beyond which it loses the smaller one, whatever their unit.
    """

    accepts: frozenset[str] = ALGEBRAIC_CLASSES
    accepts_sos: bool = True
    is_global: bool = False
    gap: str | None = None
    threads: str | None = None
    seconds: str | None = None
    strict: Mapping[str, Any] = field(default_factory=dict)
    careful: Mapping[str, Any] = field(default_factory=dict)
    cost_range: float | None = None


_FAMILIES = {
    "gurobi": Family(
        CONVEX_QUADRATIC | {"QCQP", "MIQCQP"},
        is_global=True,
        gap="MIPGap",
        threads="Threads",
        seconds="TimeLimit",
        strict={"FeasibilityTol": 1e-8, "IntFeasTol": 1e-8, "BarQCPConvTol": 1e-8, "MIPGapAbs": 0.0},
        careful={
            "NumericFocus": 3,
            "FeasibilityTol": 1e-9,
            "IntFeasTol": 1e-9,
            "OptimalityTol": 1e-9,
            "Presolve": 0,
        },
    ),
    "cplex": Family(
        CONVEX_QUADRATIC,
        gap="mip_tolerances_mipgap",
        threads="threads",
        seconds="timelimit",
        strict={
            "mip_tolerances_absmipgap": 0.0,
            "mip_tolerances_integrality": 1e-9,
            "simplex_tolerances_feasibility": 1e-8,
            "barrier_qcpconvergetol": 1e-9,
        },
        careful={"emphasis_numerical": 1, "simplex_tolerances_optimality": 1e-9, "preprocessing_presolve": 0},
    ),
    "xpress": Family(
        CONVEX_QUADRATIC,
        gap="mipgap",
        threads="threads",
        seconds="timelimit",
        strict={"mipabsstop": 0.0, "feastol": 1e-8, "miptol": 1e-8},
        careful={"presolve": 0, "optimalitytol": 1e-9, "feastol": 1e-9, "miptol": 1e-9},
    ),
    # Given an MIQP, HiGHS reports that nothing is feasible.
    "highs": Family(
        LINEAR | {"QP"},
        accepts_sos=False,
        gap="mip_rel_gap",
        threads="threads",
        seconds="time_limit",
        strict={"mip_abs_gap": 0.0, "mip_feasibility_tolerance": 1e-8},
        careful={"presolve": "off", "primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    ),
    "scip": Family(
        is_global=True,
        gap="limits/gap",
        threads="lp/threads",
        seconds="limits/time",
        strict={"numerics/feastol": 1e-7},
        careful={"presolving/maxrounds": 0, "numerics/feastol": 1e-8},
    ),
    "cbc": Family(
        LINEAR,
        gap="ratioGap",
        threads="threads",
        seconds="sec",
        strict={"allowableGap": 0.0, "increment": 1e-9, "integerTolerance": 1e-9},
        careful={"presolve": "off", "preprocess": "off", "primalTolerance": 1e-9, "dualTolerance": 1e-9},
    ),
    "glpk": Family(LINEAR, accepts_sos=False, gap="mipgap", cost_range=1e5),
    "mosek": Family(
        CONVEX_QUADRATIC,
        gap="dparam.mio_tol_rel_gap",
        threads="iparam.num_threads",
        seconds="dparam.optimizer_max_time",
    ),
    "baron": Family(is_global=True, gap="EpsR", threads="threads", seconds="MaxTime"),
    "couenne": Family(is_global=True),
    "maingo": Family(is_global=True),
    "ipopt": Family(_CONTINUOUS, accepts_sos=False, seconds="max_cpu_time"),
}
UNKNOWN = Family()


def family_of(*names: object) -> Family:
    """By a word of a solver's name, such as "appsi_highs", or of its class's name."""
    words = {
        word.casefold() for name in names for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", str(name))
    }
    return next(
        (family for word, family in _FAMILIES.items() if word in words or f"{word}shell" in words), UNKNOWN
    )
