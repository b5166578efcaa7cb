"""A written plant reads back equal, and a damaged file gives an `InputError`."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import example, given, settings
from hypothesis import strategies as st

import sosc_pyomo as sp
from tests.files.samples import FIXTURES, FORMATS, PLANT
from tests.support import ROOT

AWKWARD = [
    "=SUM(A1)", "<script>", "@a", "+1", "-u", "'", "'quoted'", "101", "0", "1", "1,5", "1e3", "a,b;c", "a;1",
    "a\tb", 'say "x"', " padded ", "two\nlines", "e\u0301", "\u200b.", "#N/A", "TRUE",
    "Gy", "F", "A", "dt",
    "cost", "value", "sigma", "Zx", "B1", "format_version", "name", "from", "to", "温度",
]  # fmt: skip
NAME = st.sampled_from(AWKWARD) | st.text(
    st.characters(exclude_categories=("C",)), min_size=1, max_size=6
).filter(str.strip)


@st.composite
def plants(draw, kind):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    # Numbers of three decimals could be thousands, and the others need all seventeen digits.
    digits, size = draw(st.sampled_from([(3, 10.0), (400, 1.0), (400, 1e-30), (400, 1e20)]))

    def names(least=1):
        return draw(st.lists(NAME, min_size=least, max_size=least + 2, unique=True))

    def matrix(*axes):
        values = size * rng.normal(size=tuple(map(len, axes)))
        return values.round(digits) if digits < 17 else values

    def positive(axis):
        return size + abs(matrix(axis))

    def sometimes(**values):
        return {name: value for name, value in values.items() if draw(st.booleans())}

    u, d, x, z = names(), names(), names(), names()
    y = names(len(u))
    roles = {"inputs": u, "disturbances": d, "measurements": y}
    if kind is sp.SteadyStatePlant:
        gains = draw(st.sampled_from([{"F": matrix(y, d)}, {"Gyd": matrix(y, d), "Jud": matrix(u, d)}]))
        weights = {"Wd": positive(d), "Wn": positive(y)} | sometimes(
            Wd=abs(matrix(d, d)), Wn=abs(matrix(y, y))
        )
        optional = sometimes(cost=positive(y), nominal=matrix(y))
        return kind(Gy=matrix(y, u), Juu=np.diag(positive(u)), **gains, **weights, **optional, **roles)
    if kind is sp.SensorNetwork:
        z = names(4)
        model = draw(st.sampled_from([{"A": matrix(u, z)}, {"C": matrix(z, u)}]))
        optional = sometimes(W=positive(z), cost=positive(z), nominal=matrix(z), unmeasurable=z[:1])
        return kind(**model, sigma=positive(z), variables=z, **optional)
    shared = {"A": matrix(x, x), "B": matrix(x, u), "C": matrix(y, x), "states": x, "outputs": z, **roles}
    shared |= sometimes(dt=1.125)
    if kind is sp.DynamicPlant:
        optional = sometimes(D=matrix(y, u), Dzd=matrix(z, d), Wd=positive(d), Wz=abs(matrix(z, z)))
        return kind(Bd=matrix(x, d), Cz=matrix(z, x), **shared, **optional)
    if kind is sp.GeneralizedPlant:
        return kind(
            B1=matrix(x, d), C1=matrix(z, x), **shared, **sometimes(D12=matrix(z, u), D21=matrix(y, d))
        )
    optional = sometimes(Zd=matrix(z, d), z_min={z[0]: -size}, Juu=positive(u), profit=-2.5, cost=positive(y))
    return kind(
        G=matrix(x, d), Zx=matrix(z, x), Sigma_d=positive(d), z_nominal=matrix(z), z_max=positive(z),
        Jx=positive(x), sigma_v=positive(y), **shared, **optional,
    )  # fmt: skip


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize(
    "kind", [sp.SteadyStatePlant, sp.SensorNetwork, sp.DynamicPlant, sp.GeneralizedPlant, sp.BackoffPlant]
)
@settings(max_examples=30)
@given(data=st.data())
def test_a_written_plant_reads_back_equal(kind, suffix, tmp_path, data):
    plant = data.draw(plants(kind))
    sp.write_plant(plant, path := tmp_path / f"plant.{suffix}")
    assert sp.read_plant(path).to_dict() == plant.to_dict()


def test_every_built_in_plant_reads_back_equal(tmp_path):
    kinds = (sp.SteadyStatePlant, sp.SensorNetwork, sp.BackoffPlant, sp.UncertainPlant, sp.FirstOrderPlant)
    for kind in kinds:
        for name in set(sp.casestudies.names(kind)) - {"kaibel", "petlyuk"}:
            plant = sp.casestudies.load(name, kind)
            for suffix in ["json"] if kind in kinds[3:] else FORMATS:
                sp.write_plant(plant, path := tmp_path / f"plant.{suffix}")
                assert sp.read_plant(path) == plant, (name, suffix)
    with pytest.raises(sp.InputError, match=r"needs a \.json file"):
        sp.write_plant(sp.casestudies.load("shell-fractionator"), tmp_path / "plant.csv")


@pytest.mark.parametrize("suffix", FORMATS)
def test_files_of_format_1_open(suffix):
    assert sp.read_plant(FIXTURES / f"plant_v1.{suffix}") == PLANT.replace(
        cost=[1, 2, 3], nominal=[80, 90, 1]
    )


def test_the_other_kinds_of_format_1_open():
    files = {path.name: sp.read_plant(path) for path in FIXTURES.glob("*_v1.*")}
    assert (
        files["dynamic_v1.csv"]
        == files["dynamic_v1.json"]
        == sp.DynamicPlant(A=0.5, B=1, Bd=2, C=3, Wd=4, dt=5)
    )
    assert (
        files["feedback_v1.csv"]
        == files["feedback_v1.json"]
        == sp.GeneralizedPlant(A=-1, B1=1, B=2, C1=3, C=4, D12=5)
    )
    assert (
        files["backoff_v1.csv"]
        == files["backoff_v1.json"]
        == sp.BackoffPlant(A=-1, B=1, G=2, Sigma_d=3, Zx=4, z_nominal=5, z_max=6, Jx=-7, profit=8)
    )
    assert files["uncertain_v1.json"] == sp.UncertainPlant(
        files["dynamic_v1.json"],
        uncertainty=sp.Uncertainty("input", sp.Weight([1, 2], [3, 4], delay=5)),
        Wd=6,
        analysers={"y1": 7},
    )


def matlab_sample(compressed):
    variables = {name: getattr(PLANT, name) for name in ("Gy", "Gyd", "Juu", "Jud", "Wd")}
    variables |= {"Wn": scipy.sparse.diags(PLANT.Wn).tocsc(), "inputs": np.array(PLANT.inputs)}
    variables["measurements"] = np.array(PLANT.measurements, dtype=object)
    scipy.io.savemat(
        data := io.BytesIO(), {"plant": variables} if compressed else variables, do_compression=compressed
    )
    return data.getvalue()


SAMPLES = {
    **{path.name: path.read_bytes() for path in sorted((ROOT / "tests").glob("*/fixtures/*"))},
    "plain.mat": matlab_sample(False),
    "compressed.mat": matlab_sample(True),
}
JUNK = st.binary(max_size=4) | st.sampled_from(
    [b",", b",,", b";", b"\n", b"\n\n", b"[", b'"', b"\0", b"-", b"1e999", b"\xff" * 4]
)
DAMAGE = st.lists(
    st.tuples(st.integers(0, 2**16), st.sampled_from([None, None, 0, 1, 9, 60, 9999]), JUNK),
    min_size=1,
    max_size=3,
)


def damaged(data, damage):
    for place, length, junk in damage:
        start = place * 7919 % (len(data) + 1)
        data = data[:start] + junk + data[start + (len(junk) if length is None else length) :]
    return data


def read_or_name_the_file(path):
    """Any exception but an `InputError` fails the test."""
    try:
        outcome = (sp.read_history if path.stem == "history" else sp.read_plant)(path)
    except sp.InputError as error:
        return str(error).startswith(str(path))
    return outcome is not None


@pytest.mark.parametrize("name", SAMPLES)
@settings(max_examples=40)
@given(damage=DAMAGE)
@example(damage=[(0, 10**6, b"")])
def test_a_damaged_file_is_read_or_refused(name, tmp_path, damage):
    (path := tmp_path / name).write_bytes(damaged(SAMPLES[name], damage))
    assert read_or_name_the_file(path)


def test_no_byte_of_a_matlab_file_can_crash_the_reader(tmp_path):
    data, path = SAMPLES["plain.mat"], tmp_path / "plant.mat"
    for place in range(124, len(data)):
        path.write_bytes(data[:place] + bytes([(data[place] + 77) % 256]) + data[place + 1 :])
        assert read_or_name_the_file(path)


@settings(max_examples=40)
@given(damage=DAMAGE, part=st.integers(0, 99))
def test_a_workbook_damaged_inside_its_archive(tmp_path, damage, part):
    with (
        zipfile.ZipFile(FIXTURES / "plant_v1.xlsx") as whole,
        zipfile.ZipFile(path := tmp_path / "plant.xlsx", "w") as copy,
    ):
        names = whole.namelist()
        for name in names:
            is_hit = name == names[part] if part < len(names) else "worksheets" in name
            copy.writestr(name, damaged(whole.read(name), damage) if is_hit else whole.read(name))
    assert read_or_name_the_file(path)


ANYTHING = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.sampled_from(["", "T1", "y1", "1", "input", 10**400]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["T1", "y1", "F1", "numerator"]), inner, max_size=2)
    ),
    max_leaves=6,
)


@pytest.mark.parametrize("name", [name for name in SAMPLES if name.endswith((".json", ".mtc"))])
@settings(max_examples=80)
@given(route=st.lists(st.integers(0, 99), min_size=1, max_size=4), value=ANYTHING)
def test_valid_json_with_any_value_anywhere(name, tmp_path, route, value):
    whole = part = json.loads(SAMPLES[name])
    for turn in route:
        if isinstance(part, dict | list) and part:
            parent, key = part, list(part)[turn % len(part)] if isinstance(part, dict) else turn % len(part)
            part = parent[key]
    parent[key] = value
    (path := tmp_path / name).write_text(json.dumps(whole))
    assert read_or_name_the_file(path)


def test_unknown_json_keys_are_ignored_and_repeated_ones_are_not(tmp_path):
    (path := tmp_path / "plant.json").write_text(json.dumps(PLANT.to_dict() | {"notes": {"by": "QA"}}))
    assert sp.read_plant(path) == PLANT
    path.write_text(path.read_text()[:-1] + ', "Wn": 1}')
    with pytest.raises(sp.InputError, match="'Wn' is given twice"):
        sp.read_plant(path)


def test_a_failed_write_leaves_the_file_as_it_was(tmp_path, monkeypatch):
    (path := tmp_path / "plant.xlsx").write_bytes(b"precious")
    with pytest.raises(sp.InputError, match="cannot hold"):
        sp.write_plant(PLANT.replace(inputs=["L", "\x01"]), path)

    def disk_full(self, data):
        self.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", disk_full)
    with pytest.raises(sp.InputError, match="No space left"):
        sp.write_plant(PLANT, path)
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("plant.xlsx", b"precious")]
