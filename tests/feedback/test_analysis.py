import json

import numpy as np
import pytest
import scipy.signal

import sosc_pyomo as sp
from sosc_pyomo.casestudies.column_a import dynamic as column
from tests.feedback.plants import process, random_plant

PLANT, STEADY = process()


def transfer(plant, H, s):
    return H @ (plant.C @ np.linalg.solve(s * np.eye(plant.nx) - plant.A, plant.B) + plant.D)


@pytest.mark.parametrize("seed", range(6))
def test_zeros_depend_on_h_but_not_on_mixing_its_rows(seed):
    control = pytest.importorskip("control")
    rng = np.random.default_rng(seed)
    plant = PLANT.replace(D=np.outer(rng.normal(size=5), [seed % 2, 0]))
    H, Q = rng.normal(size=(2, 5)), rng.normal(size=(2, 2))
    found, mixed = sp.poles_and_zeros(plant, H), sp.poles_and_zeros(plant, Q @ H)
    expected = control.ss(plant.A, plant.B, H @ plant.C, H @ plant.D).zeros()
    for zeros in (found.zeros, mixed.zeros):
        assert np.poly(zeros) == pytest.approx(np.poly(expected), rel=1e-6)
    assert len(found.unstable_zeros) == (expected.real > 0).sum()
    for zero, into, out in zip(
        found.zeros, found.zero_input_directions, found.zero_output_directions, strict=True
    ):
        G = transfer(plant, H, zero)
        assert max(abs(G @ into).max(), abs(out.conj() @ G).max()) < 1e-7 * abs(G).max()
    U, _, Vh = np.linalg.svd(transfer(plant, H, found.poles[0] + 1e-9))
    assert abs(U[:, 0].conj() @ found.pole_output_directions[0]) == pytest.approx(1)
    assert abs(Vh[0] @ found.pole_input_directions[0]) == pytest.approx(1)


def test_the_rga_of_two_loops_in_closed_form():
    H = np.eye(2, 5)
    result = sp.rga(PLANT, ["y1", "y2"], frequencies=[0.0, 0.7])
    for array, frequency in zip(result.rga, [0.0, 0.7], strict=True):
        G = transfer(PLANT, H, 1j * frequency)
        gain = 1 / (1 - G[0, 1] * G[1, 0] / (G[0, 0] * G[1, 1]))
        assert array == pytest.approx(np.array([[gain, 1 - gain], [1 - gain, gain]]))
        assert result.number[frequency] == pytest.approx(4 * abs(gain - 1))
    assert sp.rga(PLANT.sampled(0.3), H).steady_state.to_numpy() == pytest.approx(result.rga[0].real)
    for function in (sp.rga, sp.poles_and_zeros):
        with pytest.raises(sp.InputError, match="singular"):
            function(PLANT, ["y1", "y1"])


@pytest.mark.parametrize("dt", [None, 0.5])
def test_a_step_response_against_scipy_and_the_steady_state_loss(dt):
    design = sp.tune(PLANT, sp.combine(STEADY, measurements=["y1", "y2"]), dt=dt, starts=0)
    table = sp.step_response(design).responses["d1"]
    loop = design.closed_loop
    if dt is None:
        weighted = scipy.signal.step(loop[:4], T=table.index.to_numpy())[1]
    else:
        weighted = scipy.signal.dstep(loop, n=len(table))[1][0]
    assert table["outputs"].to_numpy() * [1, 2] == pytest.approx(weighted[:, :2], abs=1e-8)
    assert (table["controlled"].iloc[-1].abs() < 0.03 * table["controlled"].abs().max()).all()
    final = sp.step_response(design, duration=5000).responses["d1"].iloc[-1]
    assert (final["outputs"] ** 2).sum() / 2 == pytest.approx(
        sp.evaluate(STEADY, design.H).by_disturbance.sum()
    )


def test_loops_with_the_wrong_sign_are_refused():
    loops = column.published_loops("c_EL")
    with pytest.raises(sp.InfeasibleError, match="unstable.*signs"):
        sp.evaluate_pi(column.plant(), sp.PIController(**(loops.to_dict() | {"H": -loops.H})))


def test_every_result_prints_converts_and_plots():
    from matplotlib import pyplot

    design = sp.output_feedback(random_plant(0), starts=0)
    results = {
        design: 4,
        sp.step_response(design, disturbances=["w2"]): 2,
        sp.rga(PLANT, ["y1", "y2"]): 2,
        sp.poles_and_zeros(PLANT.sampled(1), ["y1", "y2"]): 1,
    }
    for result, panels in results.items():
        assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["status"] == "feasible"
        assert str(result).endswith(" s")
        assert len(result.plot().axes) == panels
    pyplot.close("all")


def test_given_loops_are_scored_as_tune_scored_them():
    design = sp.tune(PLANT, STEADY, sensor_lag=0.5, starts=0)
    again = sp.evaluate_pi(PLANT, design.controller, sensor_lag=design.sensor_lag, steady_state=STEADY)
    assert (again.norm, again.loss) == pytest.approx((design.norm, sp.loss(STEADY, design)))
    assert sp.evaluate_pi(PLANT, design.controller).norm != pytest.approx(design.norm)
    with pytest.raises(sp.InputError, match="names alone"):
        sp.step_response(design, disturbances={PLANT.disturbances[0]: 3})


@pytest.mark.parametrize("seed", range(5))
def test_nearly_parallel_rows_are_printed_with_the_digits_that_they_need(seed):
    a, names = np.random.default_rng(seed).uniform(0.1, 0.9), ["y1", "y2"]
    H, nominal = np.array([[1, a], [1, 1.001 * a]]), np.array([0.5, 380])
    steady = sp.SteadyStatePlant(Gy=np.eye(2), Juu=np.eye(2), Wn=0.1, nominal=nominal)
    plant = sp.DynamicPlant(A=-np.eye(2), B=np.linalg.inv(H), Bd=[[1], [1]], C=np.eye(2), measurements=names)
    loops = sp.PIController(H=H, kp=[1, 1], ki=[1, 1], measurements=names)
    result = sp.evaluate_pi(plant, loops, steady_state=steady)
    typed = [[1, float(equation.split()[-2])] for equation in result.equations]
    setpoints = [float(line.split()[-1]) for line in str(result).splitlines() if "reverse" in line]
    offset = np.linalg.solve(typed, setpoints) - nominal
    assert offset @ offset / 2 < 0.02 * result.loss


def test_signals_of_very_different_sizes_get_axes_of_their_own():
    plant = sp.GeneralizedPlant(A=-1, B1=1, B=1, C1=[[1e5], [1], [2]], C=1, outputs=["P", "T1", "T2"])
    figure = sp.output_feedback(plant, max_gain=1, starts=0).plot()
    labels = [[line.get_label() for line in axes.lines] for axes in figure.axes]
    assert labels[:2] == [["P"], ["T1", "T2"]]
