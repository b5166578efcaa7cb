import json
from itertools import combinations

import numpy as np
import pytest
import scipy.optimize

import sosc_pyomo as sp
from sosc_pyomo.analysis.feedback import loops
from sosc_pyomo.solvers.scip import Scip
from tests.feedback.plants import process, slycot_norm
from tests.support import solvers

PLANT, STEADY = process()
THREE = sp.combine(STEADY, measurements=["y1", "y2", "y4"])
QUICK = {"starts": 1}


def typed_in(result):
    """The weighted closed loop, built by python-control from the printed settings alone."""
    control = pytest.importorskip("control")
    p, table = result.plant, result.loops
    s = control.tf("s") if p.dt is None else (control.tf([1, 0], [1], p.dt) - 1) / p.dt
    pi = control.append(
        *(control.ss(row.kp * (1 + 1 / (row.integral_time * s))) for row in table.itertuples())
    )
    c = result.H.to_numpy() @ p.C
    out = np.vstack([p.Wz[:, None] * p.Cz, (result.effort * table.kp).to_numpy()[:, None] * c])
    out = np.vstack([out, (result.integral_effort * table.ki).to_numpy()[:, None] * c, -c])
    return control.ss(p.A, np.hstack([p.Bd * p.Wd, p.B]), out, 0, p.dt or 0).lft(pi)


@pytest.mark.parametrize(
    ("form", "norm", "dt"),
    [("parallel", "h2", 0.5), ("parallel", "hinf", None), ("ideal", "h2", None), ("ideal", "hinf", 0.5)],
)
def test_the_printed_settings_give_the_norm_and_keep_the_loss(form, norm, dt):
    result = sp.tune(PLANT, THREE, norm=norm, dt=dt, form=form, starts=0)
    assert slycot_norm(typed_in(result), norm) == pytest.approx(result.norm, rel=1e-6)
    assert result.loss == pytest.approx(THREE.loss, rel=1e-9)
    assert (result.loops.integral_time > 0).all()
    assert (result.loops.integral_time <= 10 * (1 + 1e-9)).all()
    assert result.setpoints.to_numpy() == pytest.approx(result.H @ [1, 2, 4])
    assert "e = setpoint - c" in str(result)
    assert json.loads(json.dumps(result.to_dict()))["loops"][0]["kp"] == result.controller.kp[0]


@pytest.mark.parametrize("form", ["parallel", "ideal"])
@pytest.mark.parametrize("dt", [None, 0.5])
def test_the_augmented_plants_are_the_pi_loops(form, dt):
    result = sp.tune(PLANT, THREE, dt=dt, effort=0.3, integral_effort=0.2 * (form == "parallel"), starts=0)
    pi, effort = result.controller, np.array([result.effort, result.integral_effort])
    P, I = pi.kp[:, None] * pi.H, pi.ki[:, None] * pi.H
    K = -np.vstack([P, I]) if form == "parallel" else -sp.block_diag(P, np.diag(pi.ki / pi.kp)).value
    augmented = loops.with_integrators(loops.weighted(result.plant), form, effort)
    assert sp.system_norm(augmented.closed_loop(K)) == pytest.approx(result.norm)


@pytest.mark.parametrize("solver", solvers("clarabel", "scs", "mosek"))
@pytest.mark.parametrize("form", ["parallel", "ideal"])
def test_the_lmi_method_alone(form, solver):
    options = {"form": form, "effort": 0.5, "integral_effort": 0.5 * (form == "parallel"), "dt": 0.5}
    result = sp.tune(PLANT, THREE, method="lmi", solver=solver, **options)
    assert result.solver == solver
    assert result.loss == pytest.approx(THREE.loss, rel=1e-9)
    if solver != "scs":
        assert result.norm <= result.certificate < 1.1 * result.norm
        assert result.norm < 1.25 * sp.tune(PLANT, THREE, **options, **QUICK).norm


def test_a_single_loop_against_a_general_optimizer():
    plant = sp.DynamicPlant(A=[[-1, 0], [0.1, -0.1]], B=[2, 0], Bd=[0, 0.1], C=[0, -3])
    options = {"effort": 0.1, "integral_effort": 0.1, "norm": "hinf"}

    def norm(logs):
        try:
            return sp.evaluate_pi(
                plant, sp.PIController(H=1, kp=-np.exp(logs[0]), ki=-np.exp(logs[0] - logs[1])), **options
            ).norm
        except sp.InfeasibleError:
            return np.inf

    result = sp.tune(plant, "y1", **options)
    found = scipy.optimize.differential_evolution(
        norm, [(-2, 2), (-1, np.log(10))], popsize=8, tol=1e-3, seed=0, polish=False
    )
    assert 0.995 * found.fun < result.norm <= found.fun * (1 + 1e-5)
    assert list(result.loops.action) == ["direct"]


@pytest.mark.parametrize("A", [[[0.0]], [[0.5]], [[0, 0], [1, -2]]])
def test_integrating_and_unstable_processes(A):
    first, last = np.eye(len(A))[[0, -1]]
    result = sp.tune(sp.DynamicPlant(A=A, B=first, Bd=first, C=last))
    assert result.poles.real.max() < -1e-3
    assert slycot_norm(typed_in(result), "h2") == pytest.approx(result.norm)


def test_more_freedom_gives_a_lower_norm():
    pairs = sp.tune(PLANT, THREE, **QUICK).H
    kept = sp.tune(PLANT, 2 * pairs, keep="H", **QUICK)
    assert kept.H.to_numpy() == pytest.approx(2 * pairs.to_numpy())
    free = sp.tune(PLANT, measurements=THREE.selected, **QUICK)
    assert free.norm < kept.norm == pytest.approx(sp.tune(PLANT, THREE, **QUICK).norm, rel=1e-4)
    assert (kept.loss, free.loss) == (None, None)


@pytest.mark.parametrize("method", ["auto", "lmi"])
def test_sparse_selection_in_the_null_space(method):
    result = sp.tune(PLANT, STEADY, keep="null_space", n=3, method=method, **QUICK)
    assert len(result.selected) == 3
    assert abs(result.H.to_numpy() @ STEADY.F[STEADY.positions(result.selected)]).max() < 1e-10


@pytest.mark.slow
def test_sparse_selection_against_enumeration():
    options = {"keep": "null_space", **QUICK}
    norms = [
        sp.tune(PLANT, STEADY, measurements=m, **options).norm for m in combinations(PLANT.measurements, 3)
    ]
    assert sp.tune(PLANT, STEADY, n=3, **options).norm <= 1.02 * min(norms)


def test_n_with_the_loss_kept_is_the_best_subset():
    result = sp.tune(PLANT, STEADY, n=3, solver="scip", **QUICK)
    subsets = combinations(STEADY.measurements, 3)
    assert result.loss == pytest.approx(min(sp.combine(STEADY, measurements=names).loss for names in subsets))
    assert result.solver == "scip, clarabel, BFGS"


def test_the_choice_of_n_keeps_to_the_limit_on_threads():
    threads = []

    class Recording(Scip):
        def solve(self, problem, options):
            threads.append(options.threads)
            return super().solve(problem, options)

    sp.tune(PLANT, STEADY, n=3, solver=Recording(), threads=1, starts=0)
    assert set(threads) == {1}


@pytest.mark.parametrize("method", ["auto", "lmi"])
def test_a_structured_trade_off(method):
    structure = [["y1", "y2"], ["y3", "y4", "y5"]]
    result = sp.tune(PLANT, STEADY, structure=structure, loss_weight=1.0, method=method, **QUICK)
    assert (result.H.to_numpy() != 0).tolist() == [[True] * 2 + [False] * 3, [False] * 2 + [True] * 3]
    assert result.loss == pytest.approx(sp.loss(STEADY, result.H))
    assert slycot_norm(typed_in(result), "h2") == pytest.approx(result.norm)


def test_the_front_trades_loss_for_norm():
    front = sp.tuning_front(PLANT, THREE, **QUICK)
    table = front.table
    assert len(table) >= 5
    assert table.loss[0] == pytest.approx(THREE.loss)
    assert (np.diff(table.loss) > 0).all()
    assert (np.diff(table.norm) < 0).all()
    for row in table[1:].itertuples():
        assert (table.norm**2 + row.loss_weight * table.loss).idxmin() == row.Index
    assert len(front.plot().axes[0].lines[0].get_xdata()) == len(
        json.loads(json.dumps(front.to_dict()))["results"]
    )


def test_the_lmi_trade_off_gives_up_loss_for_norm():
    options = {"method": "lmi", "form": "ideal", "dt": 0.5, "effort": 0.3, "integral_effort": 0.0}
    careful, bold = (sp.tune(PLANT, THREE, loss_weight=weight, **options) for weight in (10.0, 0.1))
    assert THREE.loss < careful.loss < bold.loss
    assert bold.norm < careful.norm <= careful.certificate


def test_a_negative_pairing_gets_a_note():
    plant = sp.DynamicPlant(A=np.diag([-1, -0.1]), B=np.eye(2), Bd=[1, 1], C=[[1, 0.2], [1, 0.1]])
    for pairs, is_negative in [(["y1", "y2"], True), (["y2", "y1"], False)]:
        notes = sp.tune(plant, pairs, keep="H").notes
        assert any("negative relative gain" in note for note in notes) == is_negative


def test_feedthrough_needs_a_lag():
    direct = PLANT.replace(D=np.outer(np.eye(5)[0], [1, 0]))
    with pytest.raises(sp.InputError, match="y1.*sensor_lag"):
        sp.tune(direct, THREE)
    result = sp.tune(direct, THREE, sensor_lag=0.1, **QUICK)
    assert slycot_norm(typed_in(result), "h2") == pytest.approx(result.norm)
    assert len(result.poles) == 5 + 3 + 2


@pytest.mark.parametrize(
    ("plant", "cv", "options", "error", "message"),
    [
        (STEADY, THREE, {}, sp.InputError, "Expected a DynamicPlant"),
        (PLANT, ["y1", "T7"], {}, sp.InputError, "unknown measurement 'T7'"),
        (PLANT, ["y1", "y1"], {}, sp.InputError, "independent"),
        (PLANT, ["y1"], {}, sp.InputError, "The list has 1 controlled"),
        (PLANT, THREE.H, {"keep": "null_space"}, sp.InputError, "SteadyStatePlant"),
        (PLANT, THREE, {"keep": "loss", "loss_weight": 1}, sp.InputError, "nothing for loss_weight"),
        (PLANT, THREE, {"n": 4}, sp.InputError, "only 3"),
        (PLANT, THREE, {"form": "series"}, sp.InputError, "form"),
        (PLANT, THREE, {"effort": -1}, sp.InputError, "effort"),
        (PLANT.sampled(1), THREE, {"dt": 2}, sp.InputError, "already sampled"),
        (PLANT.replace(Dzd=[1, 0]), THREE, {}, sp.InputError, "feedthrough"),
        (PLANT, STEADY, {"keep": "null_space", "measurements": ["y1", "y2"]}, sp.InfeasibleError, "H F = 0"),
        (PLANT, THREE, {"structure": [["y1"], ["y2", "y4"]]}, sp.InfeasibleError, "in this structure"),
    ],
)
def test_mistakes_are_named(plant, cv, options, error, message):
    with pytest.raises(error, match=message):
        sp.tune(plant, cv, **options)


def test_a_loop_far_faster_than_its_plant_gets_a_note():
    """Behind a second lag the disturbance is smooth, so the effort no longer limits the gain."""
    direct = sp.DynamicPlant(A=-1, B=1, Bd=1, C=1)
    smooth = sp.DynamicPlant(A=[[-1, 1], [0, -1]], B=[[1], [0]], Bd=[[0], [1]], C=[[1, 0]])
    for plant, is_fast in ((direct, False), (smooth, True)):
        result = sp.tune(plant, effort=0.1, starts=0)
        assert (
            any("times faster" in note for note in result.notes) == (result.controller.kp[0] > 20) == is_fast
        )
