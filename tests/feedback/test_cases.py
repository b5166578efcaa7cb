import numpy as np
import pytest

import sosc_pyomo as sp
from sosc_pyomo.casestudies.column_a import dynamic as column
from sosc_pyomo.casestudies.dividing_wall import _shared, kaibel, petlyuk
from tests.feedback.plants import slycot_norm


def test_column_a_has_the_published_gain_and_time_constant(column_a):
    plant = column.plant()
    gains = -np.linalg.solve(plant.A, np.hstack([plant.B, plant.Bd]))
    assert plant.Cz @ gains[:, :2] == pytest.approx(
        np.array([[0.8754, -0.8618], [1.0846, -1.0982]]), abs=1e-4
    )
    assert -1 / np.linalg.eigvals(plant.A).real.max() == pytest.approx(194, abs=0.5)
    assert plant.C @ gains == pytest.approx(np.hstack([column_a.Gy, column_a.Gyd]), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("c_EL", 0.1188),
        ("c_NS1", 0.0720),
        pytest.param("c_NS2", 0.0598, marks=pytest.mark.slow),
        pytest.param("c_NS3", 0.0452, marks=pytest.mark.slow),
    ],
)
def test_column_a_benchmark(name, target, column_a):
    published, local = column.published_loops(name), column.finite_difference_plant()
    names = published.measurements
    if name == "c_EL":
        best = sp.combine(column_a, measurements=names)
        result = sp.tune(column.plant(), best, **column.H2_BENCHMARK)
        assert result.loss == pytest.approx(best.loss, rel=1e-10)
    else:
        result = sp.tune(column.plant(), local, measurements=names, keep="null_space", **column.H2_BENCHMARK)
        assert abs(result.H.to_numpy() @ local.F[local.positions(names)]).max() < 1e-11
    assert slycot_norm(result.closed_loop, "h2") <= 1.01 * target
    assert result.norm < sp.evaluate_pi(column.plant(), published, **column.H2_BENCHMARK).norm


@pytest.mark.slow
def test_column_a_trade_off_by_algorithm_7_reaches_the_published_design(column_a):
    published = sp.evaluate_pi(
        column.plant(), column.published_loops("c_B4"), steady_state=column_a, **column.HINF_BENCHMARK
    )
    options = {"measurements": published.selected, "loss_weight": 1.0, "dt": 1.0, **column.HINF_BENCHMARK}
    result = sp.tune(column.plant(), column_a, method="lmi", **options)
    assert result.norm**2 + result.loss <= published.norm**2 + published.loss


def test_the_petlyuk_column_is_on_specification_at_least_boilup():
    state = petlyuk.COLUMN.operating_point
    assert [purity(state) for purity in petlyuk.PURITIES.values()] == pytest.approx([0.97] * 3)
    plant = petlyuk.dynamic_plant()
    neutral = np.linalg.svd(plant.Cz @ np.linalg.solve(plant.A, plant.B))[2][-1]
    assert plant.nx == 150
    assert abs(neutral[plant.inputs.index("V")]) < 1e-4


def test_the_kaibel_column_balances_at_least_impurity():
    model = kaibel.COLUMN
    x = model.fractions(model.operating_point)
    flows = np.array([2.1 - model.nominal["L"], model.nominal["S1"], model.nominal["S2"]])
    assert x[:, [64, 39, 47, 65]] @ [*flows, 1 - flows.sum()] == pytest.approx([0.25] * 4)
    assert (
        abs(_shared.steady_slope(model, kaibel.impurity_flow, model.nominal, ["RL", "L", "S1", "S2"])).max()
        < 1e-4
    )
    assert (kaibel.dynamic_plant().nx, kaibel.plant().ny) == (264, 64)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "options"),
    [(petlyuk, {"keep": "null_space", "sensor_lag": 1.0}), (kaibel, {"form": "ideal", "dt": 1.0})],
)
def test_dividing_wall_columns_get_stable_designs(case, options):
    plant = case.dynamic_plant()
    result = sp.tune(plant, case.plant(), measurements=case.PUBLISHED_SENSORS, norm="hinf", **options)
    assert len(result.poles) >= plant.nx + 4
    assert slycot_norm(result.closed_loop, "hinf") == pytest.approx(result.norm, rel=1e-6)
    assert not any("barely stable" in note for note in result.notes)


def test_published_figures_are_explained():
    figures = [*column._interaction("auto"), *column._loops("auto"), *sp.casestudies.reproduce("petlyuk")]
    assert [figure for figure in figures if not figure.is_explained] == []
    assert sum(figure.status == "matches" for figure in figures) >= 12
