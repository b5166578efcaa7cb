import json

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_are
from scipy.optimize import minimize

import sosc_pyomo as sp
from tests.support import solvers

SLOW = dict.fromkeys(["z1", "z2"], sp.Sampling(every=5, delay=3))
STEP = [1.0, -0.5]


def process(seed=0, ny=2, nu=2, nd=2):
    r = np.random.default_rng(seed).normal
    A = r(size=(4, 4))
    A *= 0.7 / abs(np.linalg.eigvals(A)).max()
    Cz, B = np.eye(2, 4), np.eye(4, nu) + 0.2 * r(size=(4, nu))
    return sp.DynamicPlant(A=A, B=B, Bd=r(size=(4, nd)), C=r(size=(ny, 4)), Cz=Cz, dt=1.0)


def measured(p):
    return p.replace(C=p.Cz, D=None, Dd=None, measurements=p.outputs)


def run(controller, plant=None, steps=40, **options):
    return sp.simulate_inferential(
        plant or process(), controller, steps=steps, **({"disturbance": STEP} | options)
    )


def same_inputs(one, other, tolerance=1e-9):
    assert abs(one.inputs).max(axis=None) > 0.01
    assert one.inputs.to_numpy() == pytest.approx(other.inputs.to_numpy(), abs=tolerance)


FILTERS = {
    "multirate": lambda p: sp.KalmanFilter(p, noise=0.1, analysers=SLOW, analyser_noise=0.1),
    "cascaded": lambda p: sp.CascadedFilter(p, noise=0.1, analysers=SLOW),
    "ramp": lambda p: sp.CascadedFilter(p, noise=0.1, analysers=SLOW, ramp=True, analyser_gain=0.3),
    "output": lambda p: sp.OutputFilter(
        p,
        gain=0.3,
        estimator=sp.robust_estimator(sp.UncertainPlant(p), method="least_squares"),
        analysers=SLOW,
    ),
}
CONTROLLERS = {
    "lqg": lambda f: sp.LQG(f, move_weight=0.5),
    "imc": lambda f: sp.IMC(f, filter=sp.Weight(1, [2, 1]), move_weight=0.5),
    "mpc": lambda f: sp.InferentialMPC(f, horizon=15, control_horizon=5, move_weight=0.5),
}


@pytest.mark.parametrize("controller", CONTROLLERS)
@pytest.mark.parametrize("kind", FILTERS)
def test_no_offset_after_a_step_also_with_an_analyser_failed(kind, controller):
    loop = CONTROLLERS[controller](FILTERS[kind](process()))
    wrong = {"input_gain": [1.05, 0.95], "setpoint": [0.2, 0.0], "steps": 600}
    assert abs(run(loop, **wrong).offset).max() < 1e-7
    failed = run(loop, **wrong, failed_analysers={"z1": 0}).offset
    assert abs(failed["z1"]) > 1e-4
    assert abs(failed["z2"]) < 1e-7
    assert abs(run(loop, steps=600, failed_analysers={"z1": 0}).offset).max() < 1e-7


@pytest.mark.parametrize("solver", ["auto", *solvers("clarabel", "scs", "highs", "mosek")])
def test_unconstrained_mpc_equals_lqg(solver):
    estimator, weights = FILTERS["multirate"](process()), {"move_weight": [0.1, 0.3], "output_weight": [2, 1]}
    lqg, mpc = (
        sp.LQG(estimator, **weights),
        sp.InferentialMPC(estimator, horizon=25, solver=solver, **weights),
    )
    assert mpc.gain == pytest.approx(lqg.gain, abs=1e-9)
    options = {"noise": 0.1, "analyser_noise": 0.1, "setpoint": [1, 2], "steps": 8}
    same_inputs(run(lqg, **options), run(mpc, **options), 1e-8 if solver == "auto" else 1e-4)


def test_imc_equals_lqg():
    p, f = measured(process()), np.array([0.2, 0.6])
    lags = [sp.Weight(1, [-1 / np.log(1 - share), 1]) for share in f]
    imc = sp.IMC(sp.OutputFilter(p, gain=1), filter=lags, move_weight=0.1, u_max=0.5, u_min=-0.5)
    lqg = sp.LQG(sp.OutputFilter(p, gain=f), move_weight=0.1, u_max=0.5, u_min=-0.5)
    same_inputs(*(run(loop, p, noise=0.1, input_gain=1.2) for loop in (imc, lqg)), 1e-12)


def test_one_gain_sets_a_first_order_response():
    p = sp.DynamicPlant(A=0.8, B=1, Bd=0, C=1, Dd=1, dt=1)
    outputs = run(sp.LQG(sp.OutputFilter(p, gain=0.3), move_weight=0), p, disturbance=1, steps=8).outputs
    assert outputs["y1"].tolist() == pytest.approx([0, *0.7 ** np.arange(7)])


@pytest.mark.parametrize("ratio", [0.01, 1, 30])
@pytest.mark.parametrize("ramp", [False, True])
def test_the_tuned_gains_are_kalman_gains(ramp, ratio):
    p = sp.DynamicPlant(A=0.5, B=1, Bd=0, C=1, dt=1)
    tuned = sp.OutputFilter(p, gain=sp.filter_gain(ratio, ramp=ramp), ramp=ramp)
    A = np.array([[1, 1], [0, 1]]) if ramp else np.eye(1)
    P = solve_discrete_are(A.T, np.eye(len(A), 1), np.diag([0, ratio][-len(A) :]), 1)
    assert tuned.gains[0][0][1 : 1 + len(A), 0] == pytest.approx(P[:, 0] / (P[0, 0] + 1))


@pytest.mark.parametrize("controller", ["lqg", "mpc"])
def test_a_ramp_filter_leaves_no_offset_on_a_ramp(controller):
    p, ramp = process(), np.outer(0.01 * np.arange(500), STEP)
    for plant, build in (
        (measured(p), lambda on: sp.OutputFilter(measured(p), gain=0.4, ramp=on)),
        (p.replace(Dzd=np.eye(2)), lambda on: sp.CascadedFilter(p, noise=0.1, analysers=SLOW, ramp=on)),
    ):
        loop = {"lqg": sp.LQG, "mpc": lambda f, **w: sp.InferentialMPC(f, horizon=40, **w)}[controller]
        with_ramp, without = (
            run(loop(build(on), move_weight=0.1), plant, 500, disturbance=ramp) for on in (True, False)
        )
        assert abs(with_ramp.offset).max() < 0.2 * abs(without.offset).max()
        if plant.measurements == plant.outputs:
            assert abs(with_ramp.offset).max() < 1e-9


def test_the_periodic_filter_equals_the_lifted_riccati_solution():
    p, N = process(nd=4), 6
    f = sp.KalmanFilter(
        p, noise=[0.3, 0.2], sampling={"y2": sp.Sampling(every=2, delay=1)}, analyser_noise=0.1,
        analysers={"z1": sp.Sampling(every=3, delay=2), "z2": sp.Sampling(every=6)},
    )  # fmt: skip
    n, variances = len(f.Phi), np.array([0.3, 0.2, 0.1, 0.1]) ** 2
    Gd = np.pad(np.vstack([p.Bd, p.Cz @ p.Bd, p.C @ p.Bd]), ((0, n - 8), (0, 0)))
    # The state and the readings of one period, as functions of its first state and its disturbances.
    state, rows, noises = np.eye(n, n + 4 * N), [], []
    for k in range(N):
        due = k % np.array([1, 2, 3, 6]) == 0
        rows.append(f.Xi[due] @ state)
        noises.append(np.diag(variances[due]))
        state = f.Phi @ state + Gd @ np.eye(4, n + 4 * N, n + 4 * k)
    (A, B), (C, D) = np.hsplit(state, [n]), np.hsplit(np.vstack(rows), [n])
    P = solve_discrete_are(A.T, C.T, B @ B.T, D @ D.T + block_diag(*noises), s=B @ D.T)
    assert f.gains[0][0] == pytest.approx(
        P @ f.Xi.T @ np.linalg.inv(f.Xi @ P @ f.Xi.T + np.diag(variances)), abs=1e-8
    )


def test_after_a_failure_the_multirate_filter_is_the_one_for_the_other_sensors():
    p, options = process(nd=4), {"noise": 0.1, "analyser_noise": 0.1}
    both, one = (
        sp.KalmanFilter(p, analysers=analysers, **options) for analysers in (SLOW, {"z2": SLOW["z2"]})
    )
    for move, y, late in np.random.default_rng(2).normal(size=(12, 3, 2)):
        assert both.update(move, y, {"z2": late[0]}) == pytest.approx(one.update(move, y, late[:1]), abs=1e-7)


def test_the_cascade_is_the_main_filter_and_a_correction_of_the_outputs():
    p, rng = process(), np.random.default_rng(1)
    both = sp.CascadedFilter(p, noise=0.1, analysers={"z2": sp.Sampling(every=2, delay=2)}, analyser_gain=0.4)
    main, correction = sp.KalmanFilter(p, noise=0.1), 0.0
    smoothed = sp.CascadedFilter(
        p, noise=0.1, analysers={"z2": sp.Sampling(every=2, delay=2)}, analyser_gain=0
    )
    for k in range(12):
        move, y, late = rng.normal(size=2), rng.normal(size=2), rng.normal()
        alone = main.update(move, y)
        assert smoothed.update(move, y, [late]) == pytest.approx(alone, abs=1e-7)
        correction += 0.4 * (k % 2 == 0) * (late - (smoothed.Xi @ smoothed.state)[-1] - correction)
        assert both.update(move, y, {"z2": late}) == pytest.approx(np.add(alone, [0, correction]), abs=1e-7)


def test_disturbances_that_the_measurements_cannot_see():
    p, d = process(ny=1, nd=3), np.array([1.0, -2.0, 0.5])
    blind = sp.CascadedFilter(p, noise=0.1)
    settled = np.linalg.solve(np.eye(4) - p.A, p.Bd)
    Gzd, Gyd = p.Cz @ settled, p.C @ settled
    assert blind.unseen.to_numpy() == pytest.approx(Gzd - Gzd @ np.linalg.pinv(Gyd) @ Gyd)
    offset = run(sp.LQG(blind, move_weight=1), p, 200, disturbance=d).offset
    assert offset.to_numpy() == pytest.approx(blind.unseen.to_numpy() @ d)
    helped = sp.LQG(sp.CascadedFilter(p, noise=0.1, analysers=SLOW), move_weight=1)
    assert abs(run(helped, p, 300, disturbance=d).offset).max() < 1e-9


@pytest.mark.parametrize("noise", [0, 0.1])
def test_more_sensors_than_disturbances(noise):
    p = process(ny=3, nd=1)
    loop = sp.LQG(sp.CascadedFilter(p, noise=noise, input_noise=0.3), move_weight=1)
    assert abs(run(loop, p, 600, disturbance=1, input_gain=[1.1, 0.9]).offset).max() < 1e-6


def test_with_too_few_inputs_the_weighted_offset_is_least():
    p = measured(process(nu=1))
    G, Gd = (p.Cz @ np.linalg.solve(np.eye(4) - p.A, B) for B in (p.B, p.Bd))
    root = np.sqrt([[1.0], [9.0]])
    least = Gd @ STEP - G @ np.linalg.lstsq(root * G, root * Gd @ STEP)[0]
    loop = sp.LQG(sp.OutputFilter(p, gain=0.5), move_weight=1, output_weight=[1, 9])
    assert run(loop, p, 300).offset.to_numpy() == pytest.approx(least)


def test_anti_windup_keeps_the_direction_and_recovers_at_once():
    estimator = sp.OutputFilter(measured(process()), gain=1)
    free, limited = (sp.LQG(estimator, move_weight=0.1, u_min=-size, u_max=size) for size in (np.inf, 0.2))
    wanted = free.step([3, -1])
    assert limited.step([3, -1]) == pytest.approx(0.2 * wanted / abs(wanted).max())
    setpoints = np.repeat([[50.0, 0], [0, 0]], [200, 30], axis=0)
    result = run(limited, measured(process()), 230, disturbance=0, setpoint=setpoints)
    assert abs(result.inputs).max(axis=None) == pytest.approx(0.2)
    assert abs(result.offset).max() < 1e-6


def test_the_filter_follows_the_inputs_that_were_applied():
    p = sp.DynamicPlant(A=0.5, B=1, Bd=1, C=1, dt=1)
    loop = sp.LQG(sp.OutputFilter(p, gain=0.0), move_weight=1)
    loop.step([0], setpoint=5)
    loop.step([np.nan], applied=[0.25])
    assert loop.estimator.outputs_now == pytest.approx([0.25])


def test_a_known_change_of_setpoint_is_acted_on_in_advance():
    p, steps = sp.DynamicPlant(A=0.8, B=0.5, Bd=1, C=1, dt=1), 60
    targets = np.repeat([0.0, 1.0, -1.0], [2, 2, steps - 4])
    response = np.tril(2.5 * (1 - 0.8 ** (1.0 + np.subtract.outer(np.arange(steps), np.arange(steps)))))
    moves = np.linalg.solve(response.T @ response + 2 * np.eye(steps), response.T @ targets)
    loop = sp.LQG(sp.OutputFilter(p, gain=1), move_weight=2)
    assert loop.step([0], setpoint=targets[:5, None]) == pytest.approx(moves[:1])


@pytest.mark.parametrize("horizon", [2, 6])
def test_constrained_mpc_solves_its_problem(horizon):
    p = process()
    # With many states and a short horizon, the QP is stated in the predicted outputs.
    A, B = np.pad(p.A, (0, 8)) + 0.01, np.pad(p.B, ((0, 8), (0, 0)))
    big = sp.DynamicPlant(A=A, B=B, Bd=np.ones((12, 2)), C=np.eye(2, 12), dt=1)
    plant = big if horizon == 2 else measured(p)

    def cost(moves):
        x, total = np.zeros(plant.nx), 0.1 * moves @ moves
        for k in range(horizon):
            x = plant.A @ x + plant.B @ moves.reshape(2, 2)[: k + 1].sum(axis=0)
            total += ((plant.Cz @ x - [2, -0.2]) ** 2).sum()
        return total

    within = {"type": "ineq", "fun": lambda moves: 0.8 - moves.reshape(2, 2).cumsum(axis=0).ravel()}
    best = minimize(cost, np.zeros(4), bounds=[(-0.5, 0.5)] * 4, constraints=within, tol=1e-12).x
    options = {"horizon": horizon, "control_horizon": 2, "move_weight": 0.1, "max_move": 0.5, "u_max": 0.8}
    mpc = sp.InferentialMPC(sp.OutputFilter(plant, gain=1), **options)
    assert mpc.step([0, 0], setpoint=[2, -0.2]) == pytest.approx(best[:2], abs=1e-4)


def test_mpc_keeps_an_output_limit_and_makes_up_for_a_failed_actuator():
    p = measured(process(nu=3))
    mpc = sp.InferentialMPC(
        sp.OutputFilter(p, gain=1), horizon=10, control_horizon=4, move_weight=0.1, z_max={"z1": 0.7}
    )
    result = run(
        mpc, p, 120, disturbance=0, setpoint={"z1": np.repeat([1, -1], 60)}, failed_inputs={"u1": 30}
    )
    assert result.outputs["z1"].max() == pytest.approx(0.7, abs=1e-4)
    assert result.inputs["u1"].iloc[29:].nunique() == 1
    assert abs(result.offset).max() < 1e-4


def test_step_response_mpc_with_a_gain_of_one_is_dmc():
    p = measured(process())
    S = np.cumsum([p.Cz @ np.linalg.matrix_power(p.A, k) @ p.B for k in range(70)], axis=0)
    step_model = sp.StepResponseFilter(S, dt=1, inputs=p.inputs, outputs=p.outputs)
    options = {"horizon": 8, "control_horizon": 3, "move_weight": 0.2}
    dmc = run(sp.InferentialMPC(step_model, **options), p, 20, input_gain=1.1)
    same_inputs(
        dmc, run(sp.InferentialMPC(sp.OutputFilter(p, gain=1), **options), p, 20, input_gain=1.1), 1e-8
    )


def test_the_gain_for_an_integrator_follows_the_one_parameter_rule():
    K = sp.StepResponseFilter(np.arange(1.0, 7), dt=1, gain=0.36, poles=[1]).gains[0][0]
    assert K[:, 0] == pytest.approx(0.36 + np.arange(6) * (2 - 0.36 - 2 * np.sqrt(1 - 0.36)))


@pytest.mark.parametrize("pole", [1.0, 1.1])
def test_integrating_and_unstable_plants_are_held(pole):
    p = sp.DynamicPlant(A=np.diag([pole, 0.2]), B=[[1], [1]], Bd=[[1], [0]], C=[[1, 0.5]], dt=1)
    S = np.cumsum([(p.C @ np.linalg.matrix_power(p.A, k) @ p.B).item() for k in range(20)])
    step_model = sp.StepResponseFilter(S, dt=1, gain=0.6, poles={"y1": [pole]}, inputs=["u1"], outputs=["y1"])
    mpc = sp.InferentialMPC(step_model, horizon=25, control_horizon=5, move_weight=0.1)
    for loop in (mpc, sp.LQG(sp.KalmanFilter(p, noise=0.1), move_weight=0.1)):
        assert abs(run(loop, p, 150, disturbance=1, setpoint=1).offset).max() < 1e-8


def test_the_run_can_be_read_and_drawn():
    result = run(CONTROLLERS["lqg"](FILTERS["cascaded"](process())))
    assert json.loads(json.dumps(result.to_dict()))["rms"] == pytest.approx(result.rms.to_dict())
    assert "40 steps of LQG" in repr(result)
    assert [axes.get_ylabel() for axes in result.plot().axes] == ["z1", "z2", "Inputs"]
    assert "unstable" in run(CONTROLLERS["lqg"](FILTERS["cascaded"](process())), input_gain=-1e9).notes[0]


FLIPPING = sp.DynamicPlant(A=-1, B=1, Bd=1, C=1, dt=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda p: sp.KalmanFilter(FLIPPING, noise=1, sampling={"y1": sp.Sampling(every=2)}),
            r"scheme \(y1 every 2\) is undetectable: .* mode at -1",
        ),
        (lambda p: sp.CascadedFilter(FLIPPING.replace(A=2, C=0), noise=1), "undetectable: .* mode at 2"),
        (
            lambda p: sp.KalmanFilter(p, noise=1, analysers=SLOW, analyser_noise=1, drift=0),
            "would leave an offset",
        ),
        (lambda p: sp.KalmanFilter(p, noise=1, analysers=SLOW), "Give analyser_noise"),
        (lambda p: sp.KalmanFilter(p.replace(dt=None), noise=1), "sampling time as dt"),
        (lambda p: sp.CascadedFilter(p, noise=1, analysers={"z1": 10}), "sp.Sampling"),
        (lambda p: sp.OutputFilter(p, gain=0.5), "give an estimator"),
        (lambda p: sp.OutputFilter(measured(p), gain=2), "at most 1"),
        (lambda p: sp.LQG(p, move_weight=1), "takes a filter"),
        (lambda p: sp.LQG(FILTERS["cascaded"](p), move_weight=1, u_min=1), "exclude zero for u1, u2"),
        (
            lambda p: sp.LQG(FILTERS["cascaded"](p.replace(B=np.ones((4, 2)))), move_weight=1),
            "No feedback holds",
        ),
        (lambda p: sp.IMC(FILTERS["cascaded"](p), filter=0.964, move_weight=1), "steady-state gain of 0.964"),
        (
            lambda p: sp.InferentialMPC(sp.StepResponseFilter([0, 0, 1], dt=1), horizon=2, move_weight=1),
            "longer",
        ),
        (lambda p: CONTROLLERS["lqg"](FILTERS["cascaded"](p)).step([1, 2, 3]), "needs 2 finite readings"),
        (
            lambda p: run(CONTROLLERS["lqg"](FILTERS["cascaded"](p)), failed_analysers={"y1": 3}),
            "unknown analyser",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(sp.InputError, match=message):
        call(process())
