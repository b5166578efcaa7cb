import json

import numpy as np
import pyomo.environ as pyo
import pytest

import sosc_pyomo as sp
from tests.nonlinear.models import toy
from tests.support import solvers


def box():
    """The point of a box that is nearest to (a, b); the box is empty for b > 3."""
    m = pyo.ConcreteModel()
    m.a, m.b = (pyo.Param(initialize=0.5, mutable=True) for _ in range(2))
    m.u, m.v = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.ceiling = pyo.Constraint(expr=m.v <= 1)
    m.floor = pyo.Constraint(expr=m.v >= m.b - 2)
    m.profit = pyo.Objective(expr=1 - (m.u - m.a) ** 2 - (m.v - m.b) ** 2, sense=pyo.maximize)
    return sp.NonlinearPlant(m, disturbances=[m.a, m.b], measurements=[m.u, m.v], Wd=[0.4, 0], Wn=1)


@pytest.mark.parametrize("solver", solvers("ipopt", "highs"))
def test_a_map_over_two_disturbances(solver):
    result = sp.map_regions(box(), ranges={"b": (0.1, 3.7), "a": (-0.45, 1.55)}, points=5, solver=solver)
    for (b, a), (region, objective) in result.grid.iterrows():
        if b > 3:
            assert (region, np.isnan(objective)) == (-1, True)
            continue
        if abs(b - 1) > 1e-9:
            expected = ["ceiling"] * (b > 1) + ["u >= 0"] * (a < 0) + ["u <= 1"] * (a > 1)
            assert list(result.regions[int(region)]) == expected
        assert objective == pytest.approx(1 - (np.clip(a, 0, 1) - a) ** 2 - max(b - 1, 0) ** 2, abs=1e-7)
    assert result.regions[0] == ()
    assert result.table["points"].sum() == 25
    assert "no optimum found" in str(result)
    assert len(json.loads(json.dumps(result.to_dict(), allow_nan=False))["grid"]) == 25
    assert result.plot().axes[0].get_xlabel() == "b"


def test_boundaries_are_found_even_of_a_region_between_grid_points():
    result = sp.map_regions(box(), ranges={"a": (-0.7, 1.7)}, points=2)
    assert list(result.boundaries["at"]) == pytest.approx([0, 1], abs=1e-5)
    assert [result.describe(k) for k in result.boundaries["above"]] == ["none active", "u <= 1"]
    assert len(result.plot().axes[0].patches) == 3


def test_the_evaporators_boundary_is_where_the_pressure_reaches_its_limit():
    plant = sp.casestudies.load("evaporator", sp.NonlinearPlant)
    result = sp.map_regions(plant, ranges={"X1": (5, 5.5)}, points=3)
    assert result.regions[1] == ("X2 >= 35.5", "P100 <= 400", "P2 <= 80")
    (plant.model.X1,) = result.boundaries["at"]
    plant.model.P2.setub(None)
    assert sp.operating_point(plant).values["P2"] == pytest.approx(80, abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ranges": ["c"]}, "unknown disturbance 'c'"),
        ({"ranges": []}, "one or two disturbances, not 0"),
        ({"ranges": {"a": (2, 1)}}, "low < high"),
        ({"ranges": {"a": 2}}, "low < high"),
        ({"ranges": {"a": "wide"}}, "real numbers"),
        ({}, "Wd is zero for b"),
        ({"points": 1}, "points must be"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(sp.InputError, match=message):
        sp.map_regions(box(), **arguments)


def test_a_nominal_point_on_a_boundary_can_be_mapped():
    plant = toy()
    plant.model.u.setlb(0)
    assert list(sp.map_regions(plant, points=4).boundaries["at"]) == pytest.approx([0], abs=1e-4)


def test_a_linear_program_can_be_mapped():
    plant = toy(lambda m: (m.d - 1) * m.u, inputs=None)
    plant.model.u.bounds = (-1, 2)
    result = sp.map_regions(plant, points=5)
    assert (result.regions[0], result.describe(result.grid["region"].iloc[-1])) == (("u <= 2",), "u >= -1")
    assert list(result.boundaries["at"]) == pytest.approx([1] * len(result.boundaries), abs=1e-4)


def test_a_default_range_stays_short_of_zero():
    """A rate constant of 0.9 +- 0.6 is mapped from 0.09, and the source's two boundaries are all there is."""
    result = sp.map_regions(sp.casestudies.load("parallel-cstr"), points=5)
    assert result.grid.index[[0, -1]].tolist() == pytest.approx([0.09, 2.7])
    assert result.boundaries["at"].tolist() == pytest.approx([0.68953, 0.82539], abs=1e-4)


def test_bisection_gives_up_where_the_region_keeps_changing():
    m = pyo.ConcreteModel()
    m.d, m.u = pyo.Param(initialize=0.0, mutable=True), pyo.Var(range(7), bounds=(0, None))
    m.cost = pyo.Objective(expr=sum((m.u[k] - k - 0.5 + m.d) ** 2 for k in m.u))
    plant = sp.NonlinearPlant(m, disturbances=[m.d], measurements=[m.u], Wd=1, Wn=1)
    coarse, fine = (sp.map_regions(plant, ranges={"d": (0, 8)}, points=points) for points in (2, 3))
    assert (coarse.boundaries["at"].tolist(), "only the midpoint" in coarse.notes[0]) == ([4], True)
    assert (fine.boundaries["at"].tolist(), fine.notes) == (
        pytest.approx([k + 0.5 for k in range(7)], abs=1e-3),
        (),
    )
