"""Every type of result can be drawn, and saved in every format."""

import csv
import json
from html.parser import HTMLParser

import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib import pyplot

import sosc_pyomo as sp
from sosc_pyomo._discovery import import_submodules
from sosc_pyomo.files.sheets import as_name
from tests.report.results import BUILDERS, TAGS, example, hostile_plant
from tests.support import sosc, sosc_json


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def leaves(value):
    if isinstance(value, dict | list):
        return [
            leaf for part in (value.values() if isinstance(value, dict) else value) for leaf in leaves(part)
        ]
    return [value]


def test_every_type_of_result_has_an_example():
    import_submodules("sosc_pyomo.results")

    def family(kind):
        return {kind.__name__}.union(*map(family, kind.__subclasses__()))

    assert family(sp.Result) - {"Result", "LoopResult", "Description"} == set(BUILDERS)


@pytest.mark.parametrize("name", BUILDERS)
def test_a_result_is_drawn_and_saved_whole(name, tmp_path):
    result = example(name)
    assert type(result).__name__ == name
    pyplot.close("all")
    for suffix in ("json", "csv", "xlsx", "html", "txt"):
        sp.write_result(result, tmp_path / f"result.{suffix}")
    assert not pyplot.get_fignums()
    assert json.loads((tmp_path / "result.json").read_text()) == {"format_version": 1, **result.to_dict()}
    assert (tmp_path / "result.txt").read_text("utf-8") == f"{result}\n"

    numbers = {leaf for leaf in leaves(result.to_dict()) if isinstance(leaf, float)}
    with (tmp_path / "result.csv").open(encoding="utf-8-sig", newline="") as file:
        texts = [cell for row in csv.reader(file) for cell in row]
    assert texts[:2] == ["format_version", "1"]
    assert set(map(repr, numbers)) <= set(texts)
    assert not [text for text in texts if text.startswith(("=", "+", "@"))]
    cells = [
        cell for sheet in openpyxl.load_workbook(tmp_path / "result.xlsx") for row in sheet for cell in row
    ]
    assert numbers <= {cell.value for cell in cells}
    assert not [cell for cell in cells if cell.data_type == "f"]

    tags = []
    (parser := HTMLParser()).handle_starttag = lambda tag, attributes: tags.append(tag)
    parser.feed((tmp_path / "result.html").read_text("utf-8"))
    assert not {"script", "b"} & set(tags)
    assert ("img" in tags) == (name != "SolveResult")


def test_tags_survive_in_a_saved_result(tmp_path):
    result = example("CombinationResult")
    sp.write_result(result, tmp_path / "result.xlsx")
    pd.testing.assert_frame_equal(
        pd.read_excel(tmp_path / "result.xlsx", "H", index_col=0),
        result.H,
        check_names=False,
        check_dtype=False,
    )
    sp.write_result(result, tmp_path / "result.csv")
    rows = csv.reader((tmp_path / "result.csv").read_text("utf-8-sig").splitlines())
    assert [as_name(cell) for row in rows if row[:1] == ["selected"] for cell in row[1:]] == TAGS


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_a_plot_is_saved(suffix, start, tmp_path):
    sp.write_result(example("LossResult"), path := tmp_path / f"plot.{suffix}")
    assert path.read_bytes().startswith(start)


def widths(axes):
    return [bar.get_width() for bar in axes.patches]


def test_the_plots_show_the_results_numbers():
    data, law = example("DataResult"), example("SetpointLaw")
    spectrum, coefficients = data.plot().axes
    assert tuple(spectrum.lines[0].get_ydata()) == data.singular_values
    assert widths(coefficients) == data.H.iloc[0].tolist()
    assert [bar.get_height() for bar in law.plot().axes[0].patches] == [law.constant_loss, law.loss]
    assert widths(example("EstimatorResult").plot().axes[0]) == example("EstimatorResult").E.iloc[0].tolist()
    # The gains on the estimates of a state add up to 1, since the fused estimate has no bias.
    assert np.reshape(widths(example("FusionResult").plot().axes[1]), (2, 3)).sum(axis=0) == pytest.approx(1)
    assert widths(example("OperatingPoint").plot().axes[0]) == pytest.approx([211.024, 0.0840584], rel=1e-5)
    (arc,) = example("SingularArcResult").invariants
    powers = {str(x): arc.expression.as_poly(x).degree() for x in arc.expression.free_symbols}
    assert widths(example("SingularArcResult").plot().axes[0]) == [powers[name] for name in arc.measurements]


def test_the_plot_of_a_controller_is_its_frequency_response():
    result = example("SynthesisResult")
    (line,) = result.plot().axes[0].lines
    assert line.get_ydata() == pytest.approx(abs(result.controller.to_control()(1j * line.get_xdata())))


def test_bad_requests(tmp_path):
    with pytest.raises(sp.InputError, match="use sp.write_plant"):
        sp.write_result(hostile_plant(), tmp_path / "plant.json")
    with pytest.raises(sp.InputError, match="'.doc' cannot be written"):
        sp.write_result(example("SolveResult"), tmp_path / "result.doc")
    with pytest.raises(sp.InputError, match="nothing to plot"):
        sp.write_result(example("SolveResult"), tmp_path / "result.png")
    assert not list(tmp_path.iterdir())


def test_a_command_saves_what_it_prints(tmp_path):
    path = tmp_path / "result.json"
    for n in (2, 3):
        printed = sosc_json("select", "evaporator", "-n", n, "--output", path)
        assert json.loads(path.read_text()) == {"format_version": 1, **printed}
    for suffix in ("xlsx", "html"):
        assert sosc("cases", "-o", tmp_path / f"cases.{suffix}").exit_code == 0
    assert "column-a" in set(pd.read_excel(tmp_path / "cases.xlsx", "table")["case"])
    assert "<td>column-a</td>" in (tmp_path / "cases.html").read_text()


@pytest.mark.parametrize("suffix", ["json", "csv", "xlsx", "txt", "html"])
@pytest.mark.parametrize("command", [("select", "evaporator", "-n", 2), ("cases",), ("solvers",)])
def test_a_result_replaces_an_earlier_one(command, suffix, tmp_path):
    (path := tmp_path / f"answer.{suffix}").touch()
    assert [sosc(*command, "-o", path).exit_code for _ in range(2)] == [0, 0]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("draft.csv", "format_version,1\n\nGy,u\ny1,\n"),
        ("draft.json", '{"Gy": [1, 2'),
        ("draft.txt", "Gy\tu\ny1\n"),
        ("log.txt", "time\ta\tb\n1:00\t1\t2\n2:00\t2\t5\n"),
    ],
)
def test_a_result_does_not_replace_an_unfinished_file(name, text, tmp_path):
    (path := tmp_path / name).write_text(text)
    assert (sosc("select", "evaporator", "-n", 2, "-o", path).exit_code, path.read_text()) == (2, text)


def test_a_result_never_replaces_input_data(tmp_path):
    plant, log = tmp_path / "plant.xlsx", tmp_path / "log.csv"
    sp.write_plant(hostile_plant(), plant)
    log.write_text("a,b\n1,2\n2,4.1\n3,5.9\n4,8\n")
    before = plant.read_bytes(), log.read_bytes()
    for arguments in (
        ("select", plant, "-n", 1, "-o", plant),
        ("select", "evaporator", "-n", 2, "-o", plant),
        ("from-data", log, "-o", log),
        ("select", "evaporator", "-n", 2, "-o", log),
    ):
        refused = sosc(*arguments)
        assert (refused.exit_code, "hold input data" in refused.stderr) == (2, True)
    assert (plant.read_bytes(), log.read_bytes()) == before


def test_the_answer_is_printed_even_if_it_cannot_be_saved(tmp_path):
    sp.write_plant(
        hostile_plant().replace(measurements=["a", "\x01", "c", "d"]), plant := tmp_path / "plant.json"
    )
    result = sosc("combine", plant, "-o", tmp_path / "result.xlsx")
    assert (result.exit_code, "Average loss" in result.stdout, "cannot hold" in result.stderr) == (
        1,
        True,
        True,
    )
