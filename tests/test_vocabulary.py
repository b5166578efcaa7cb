"""One name each for the loss, the noise and the disturbances' matrix works beside the sources' names."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import sosc_pyomo as sp

ECONOMICS = {"z_nominal": [0, 0], "z_min": [-9, -2], "z_max": [0, 2], "Jx": -1}
TANK = sp.DynamicPlant(A=-1, B=1, Bd=0.5, C=1, Cz=[[1], [0]], Dz=[[0], [1]], Wd=2)


def test_the_loss(column_a):
    held = ["T12", "T30"]
    worst = sp.loss(column_a, held, kind="worst_case")
    assert sp.loss(column_a, held, loss="worst_case") == worst < sp.loss(column_a, held)
    assert sp.evaluate(column_a, held, loss="worst_case").loss == worst
    with pytest.raises(sp.InputError, match="two names for one thing"):
        sp.loss(column_a, held, loss="average", kind="worst_case")


def test_the_noise():
    network = sp.SensorNetwork(A=[[1, -1]], Wn=[1, 2])
    assert (network, network.Wn.tolist()) == (sp.SensorNetwork(A=[[1, -1]], sigma=[1, 2]), [1, 2])
    prices = sp.casestudies.load("column-with-prices")
    exact, new, old = (
        sp.setpoint_law(prices, measured=["p"], **k).loss for k in ({}, {"Wn": 1}, {"noise": 1})
    )
    assert exact < new == old
    tank = sp.DynamicPlant(A=-0.1, B=0.1, Bd=0.1, C=1, Cz=1)
    for kind in (sp.KalmanFilter, sp.CascadedFilter):
        controllers = {
            name: sp.LQG(kind(tank, dt=1, **{name: 0.3}), move_weight=1) for name in ("Wn", "noise")
        }
        new, old = (
            sp.simulate_inferential(tank, each, steps=5, **{name: 1}) for name, each in controllers.items()
        )
        assert new.inputs.equals(old.inputs)
        assert new.inputs.to_numpy().any()
        with pytest.raises(sp.InputError, match="Give Wn"):
            kind(tank, dt=1)


def test_the_disturbances_matrix():
    plant = sp.GeneralizedPlant(A=-1, Bd=2, B=1, C1=1, C=1)
    assert plant == sp.GeneralizedPlant(A=-1, B1=2, B=1, C1=1, C=1)
    assert plant.replace(Bd=3).B1 == plant.replace(B1=3).Bd == 3


@pytest.mark.parametrize("suffix", [".csv", ".json", ".mat"])
@pytest.mark.parametrize(
    ("plant", "names"),
    [
        (sp.SensorNetwork(A=[[1, -1]], Wn=[1, 2]), {"sigma": "Wn"}),
        (sp.GeneralizedPlant(A=-1, Bd=2, B=1, C1=1, D12=1, C=1), {"B1": "Bd"}),
        (sp.BackoffPlant.from_dynamic(TANK, Wn=0.1, **ECONOMICS), {"G": "Bd", "sigma_v": "Wn"}),
    ],
    ids=["network", "feedback", "back-off"],
)
def test_files_take_the_same_names(plant, names, suffix, tmp_path):
    path = tmp_path / f"plant{suffix}"
    if suffix == ".mat":
        blocks = {names.get(key, key): value for key, value in plant.to_dict().items()}
        blocks = {key: list(v.values()) if isinstance(v, dict) else v for key, v in blocks.items()}
        savemat(
            path,
            {key: np.array(v, object) if np.array(v).dtype.kind == "U" else v for key, v in blocks.items()},
        )
    else:
        sp.write_plant(plant, path)
        for old, new in names.items():
            text, count = re.subn(rf'(^|"){old}\b', rf"\g<1>{new}", path.read_text("utf-8-sig"), flags=re.M)
            assert count == 1
            path.write_text(text, "utf-8")
    assert sp.read_plant(path) == sp.read_plant(path, type(plant)) == plant


def test_a_file_may_give_the_hessian_of_a_back_off_plant(tmp_path):
    plant = sp.BackoffPlant.from_dynamic(TANK, hessian=4, **ECONOMICS)
    blocks = {key: value for key, value in plant.to_dict().items() if key != "Juu"}
    (path := tmp_path / "plant.json").write_text(json.dumps(blocks | {"hessian": 4}))
    assert sp.read_plant(path) == plant


def test_a_workspace_s_other_variables_do_not_pass_for_these_names(tmp_path):
    path, tank = tmp_path / "all.mat", {"A": -1.0, "B": 1.0, "Bd": 0.5}
    savemat(path, tank | {"C": 1.0, "C1": 7.0, "wn": 3.0})
    assert isinstance(sp.read_plant(path), sp.DynamicPlant)
    savemat(
        path,
        tank | {"G": 2.0, "Sigma_d": 1.0, "Zx": 1.0, "z_nominal": 0.0, "z_max": 0.0, "Jx": -1.0, "wn": 3.0},
    )
    assert ((plant := sp.read_plant(path)).Bd, plant.Wn) == (2, None)


def test_a_stream_table_takes_the_noise_as_wn(tmp_path):
    table = pd.DataFrame({"name": ["in", "out"], "from": ["", "tank"], "to": ["tank", ""], "Wn": [1.0, 2.0]})
    table.to_csv(path := tmp_path / "streams.csv", index=False)
    assert sp.read_plant(path).Wn.tolist() == sp.stream_network(table).Wn.tolist() == [1, 2]


def test_a_back_off_plant_from_a_dynamic_one():
    plant = sp.BackoffPlant.from_dynamic(TANK, hessian=4, Wn=0.1, **ECONOMICS)
    names = {
        axis: getattr(TANK, axis) for axis in ("states", "inputs", "disturbances", "outputs", "measurements")
    }
    by_hand = sp.BackoffPlant(
        A=-1,
        B=1,
        G=0.5,
        Sigma_d=4,
        Zx=[[1], [0]],
        Zu=[[0], [1]],
        Juu=2,
        C=1,
        sigma_v=0.1,
        **ECONOMICS,
        **names,
    )
    assert plant == by_hand
    # In open loop the variance is 1 / 2, and the steady state has u = x.
    distance = np.sqrt(0.5)
    assert sp.back_off(plant, gain=0).loss == pytest.approx(distance + 4 * distance**2 / 2)
    assert plant.replace(hessian=6).Juu == 3


@pytest.mark.parametrize(
    ("plant", "given", "cause"),
    [
        (TANK, {"Juu": 1}, "half of that"),
        (TANK.replace(input_delay=1), {}, "delay"),
        (TANK.replace(Dd=1), {"Wn": 1}, "follows a disturbance at once"),
    ],
)
def test_what_a_back_off_plant_cannot_take(plant, given, cause):
    with pytest.raises(sp.InputError, match=cause):
        sp.BackoffPlant.from_dynamic(plant, **ECONOMICS, **given)


def test_a_misspelt_column_in_a_list_of_instruments_is_mentioned(tmp_path, caplog):
    blocks = "Gy,u\na,1\nb,2\n\nJuu,u\nu,2\n\ntag,Wn,nomnal,range\na,1,80,5\nb,1,60,5\n"
    (path := tmp_path / "plant.csv").write_text(blocks)
    assert sp.read_plant(path).nominal is None
    assert [message.partition(": ")[2] for message in caplog.messages] == [
        "The column 'nomnal' at cell C8 is not read. Did you mean 'nominal'?"
    ]
