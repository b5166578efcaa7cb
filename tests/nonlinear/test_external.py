"""Pyomo's ExternalFunctions, against the same models written out."""

import gc
import math
import shutil
import subprocess
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pyomo.environ as pyo
import pytest

import sosc_pyomo as sp
from tests.nonlinear.models import distance

LIBRARY = r"""
#include <math.h>
typedef struct { int n, nr, *at; double *ra; const char **sa; double *derivs, *hes; } arglist;
typedef void adder(const char *, double (*)(arglist *), int, int, void *, void *);
typedef struct { void *err; adder *add; } exports;

/* f(a, "name", k, b) = a^k log(b) */
static double rate(arglist *al) {
    double a = al->ra[0], k = al->ra[1], b = al->ra[2];
    if (al->derivs) {
        al->derivs[0] = k * pow(a, k - 1) * log(b); al->derivs[1] = 0; al->derivs[2] = pow(a, k) / b;
    }
    if (al->hes) {
        for (int i = 0; i < 6; i++) al->hes[i] = 0;
        al->hes[0] = k * (k - 1) * pow(a, k - 2) * log(b);
        al->hes[3] = k * pow(a, k - 1) / b; al->hes[5] = -pow(a, k) / b / b;
    }
    return pow(a, k) * log(b);
}
void funcadd_ASL(exports *ae) { ae->add("rate", rate, 1, 4, 0, ae); }
"""


def in_python(args, order, fixed):
    a, name, k, b = args
    assert name == "water"
    log, power = math.log(b), math.pow(a, k)
    hessian = [k * (k - 1) * power / a**2 * log, *[0] * 5, k * power / a / b, 0, 0, -power / b**2]
    return power * log, [k * power / a * log, 0, 0, power / b], hessian


def plant(function=None):
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(1)
    m.d = pyo.Param(initialize=2.0, mutable=True)
    m.u, m.v, m.x = (pyo.Var(initialize=1.5, bounds=(0.2, 9)) for _ in range(3))
    if function is not None:
        m.f = function

    def f(a, b):
        return a**1.5 * pyo.log(b) if function is None else m.f(a, "water", 1.5, b)

    m.balance = pyo.Constraint(expr=m.x == f(m.u, 1 + f(m.v, m.d)))
    m.cost = pyo.Objective(expr=m.u**4 + m.v**2 - 4 * m.x + f(m.x, m.d + 1) / 4 + f(2, 3))
    y = {"u": m.u, "v": m.v, "x": m.x, "f": f(m.x, m.u + 2)}
    return sp.NonlinearPlant(m, inputs=[m.u, m.v], disturbances=[m.d], measurements=y, Wd=0.1, Wn=0.01)


@pytest.fixture(params=["python", "compiled"])
def function(request, tmp_path):
    if request.param == "python":
        return pyo.ExternalFunction(fgh=in_python)
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    (tmp_path / "rate.c").write_text(LIBRARY)
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "rate.so", "rate.c", "-lm"], cwd=tmp_path, check=True)
    return pyo.ExternalFunction(library=str(tmp_path / "rate.so"), function="rate")


def test_derivatives_scenarios_and_solves_are_those_of_the_written_model(function):
    ours, theirs = plant(function), plant()
    local, expected = sp.linearize(ours), sp.linearize(theirs)
    gc.collect()
    assert max(distance(getattr(local, k), getattr(expected, k)) for k in ("Juu", "Jud", "Gy", "Gyd")) < 1e-11
    with ThreadPoolExecutor(2) as threads:
        losses = [sp.validate(p, ["x", "v"], samples=60, executor=threads).loss for p in (ours, theirs)]
    assert losses[0] == pytest.approx(losses[1], rel=1e-8)
    refined = [sp.refine(p, measurements=["u", "v", "f"], samples=8).loss for p in (ours, theirs)]
    assert refined[0] == pytest.approx(refined[1], rel=1e-4)
    solved = [sp.solve(p.model, solver="ipopt").objective for p in (ours, theirs)]
    assert solved[0] == pytest.approx(solved[1])


@pytest.mark.parametrize(
    "work", [lambda *a, **k: sp.validate(*a, ["x", "v"], **k), sp.study, sp.refine, sp.map_regions]
)
def test_other_processes_are_refused_before_any_work(work, monkeypatch):
    monkeypatch.setattr("sosc_pyomo.design.nonlinear.nominal.OptimumSearch", None)
    with ProcessPoolExecutor(1) as pool, pytest.raises(sp.InputError, match=r"external functions \(f\)"):
        work(plant(pyo.ExternalFunction(fgh=in_python)), executor=pool)


def test_a_function_without_derivatives_is_named():
    with pytest.raises(sp.InputError, match="f is an external function that gives no first and second"):
        sp.linearize(plant(pyo.ExternalFunction(lambda a, name, k, b: a * b)))
