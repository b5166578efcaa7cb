"""The time to derive an invariant, beside a Groebner basis."""

from functools import partial

import sympy

import sosc_pyomo as sp
from benchmarks._timing import cpu_timed, header, row, seconds
from sosc_pyomo.analysis.invariants.deadline import within
from sosc_pyomo.casestudies import parallel_cstr, series_cstr
from sosc_pyomo.design.invariants.symbolic import SymbolicPlant

PATIENCE = 30


def groebner(plant, active, invariant):
    """The members of a lexicographic basis that have no unknown, given the same reduced gradient."""
    symbolic = SymbolicPlant(plant, None)
    limits = [symbolic.rational(symbolic.model.limits[name].body, name) for name in active]
    system = [*symbolic.equations, *limits, invariant.condition]
    unknowns = [s for s in (*symbolic.d.values(), *symbolic.x.values()) if s not in symbolic.y.values()]
    basis = sympy.groebner(system, *unknowns, *symbolic.y.values(), *symbolic.values, order="lex")
    return [member for member in basis if not member.free_symbols & set(unknowns)]


def main():
    header("Plant", "Terms", "Resultants", "Sparse resultant", "SymPy Groebner, elimination only")
    sp.invariants(series_cstr.plant(), samples=2)
    for name, plant, ranges in (
        ("Series CSTR", series_cstr.plant(), None),
        ("Parallel CSTR, flow", parallel_cstr.plant(), {"k1": (0.4, 0.6)}),
        ("Parallel CSTR, heat", parallel_cstr.plant(), {"k1": (0.9, 1.2)}),
    ):
        if ranges:
            plant.model.k1.set_value(ranges["k1"][0])
        (ours, result), (sparse, other) = (
            cpu_timed(partial(sp.invariants, plant, ranges=ranges, samples=3, method=method))
            for method in ("resultants", "sparse_resultant")
        )
        (invariant,), active = result.invariants, result.regions[result.nominal_region].active
        assert invariant.expression == other.invariants[0].expression
        try:
            theirs, members = cpu_timed(
                partial(within, PATIENCE, partial(groebner, plant, active, invariant))
            )
            assert members
            assert all(sympy.div(member, invariant.expression)[1] == 0 for member in members)
            peer = f"{seconds(theirs)} ({theirs / ours:.2g}x)"
        except TimeoutError:
            peer = f"stopped after {PATIENCE} s"
        row(name, len(invariant.expression.args), seconds(ours), seconds(sparse), peer)
