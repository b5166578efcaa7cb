"""The values behind the verdicts of Lee (1991). The source prints few; the rest were computed separately."""

import numpy as np
import pytest

import sosc_pyomo as sp
from sosc_pyomo.casestudies import step_response_examples as examples
from sosc_pyomo.casestudies.column_a import inferential as column_a
from sosc_pyomo.casestudies.multicomponent_column import estimation as multicomponent
from sosc_pyomo.casestudies.shell_fractionator import screening as shell


def values_of(plant, sets, **options):
    table = sp.screen(plant, sets=sets, **options).table
    return [dict(zip(table["selected"], table["value"], strict=True))[names] for names in sets]


@pytest.mark.parametrize(
    ("letter", "method", "expected"),
    [
        ("A", "least_squares", [0.0253441, 0.03747, 0.0389798, 0.0402939, 0.0428529]),
        ("B", "optimal", [0.038714, 0.0353864, 0.0334029, 0.0323119, 0.0322852]),
        ("A", "optimal", [0.0253441, 0.0330491, 0.0324706, 0.0320484, 0.0322852]),
        ("B", "least_squares", [0.0389639, 0.0406678, 0.0403811, 0.0407215, 0.0428529]),
    ],
)
def test_the_multicomponent_column(letter, method, expected):
    assert multicomponent.errors(letter, method) == pytest.approx(expected, abs=1e-7)


def test_the_fractionator():
    peaks = values_of(shell.plant(), shell.SETS, tests=[], filter=shell.FILTER, frequencies=shell.FREQUENCIES)
    assert peaks[1:3] == pytest.approx([0.926, 0.951], abs=5e-4)
    # It is 1.055 with the first analyser's lag of 25.78 minutes rounded to 26, as the source prints it.
    assert peaks[0] == pytest.approx(1.0525, abs=5e-4)
    assert peaks[3:] == pytest.approx([2.61, 2.3, 2.0], abs=0.05)
    assert values_of(shell.plant(), [()], tests=["dead_time"]) == pytest.approx([1.07], abs=0.005)


def test_the_high_purity_column_has_the_known_gains():
    p = column_a.constant_holdups()
    gains = -p.Cz @ np.linalg.solve(p.A, np.hstack([p.B, p.Bd]))
    assert gains == pytest.approx(
        np.array([[0.875, -0.862, 0.394, 0.881], [1.085, -1.098, 0.586, 1.119]]), abs=6e-4
    )
    assert -1 / np.linalg.eigvals(p.A).real.max() == pytest.approx(194, abs=0.5)


def test_the_symmetric_pairs():
    plant, pairs = column_a.plant(), column_a.SYMMETRIC_PAIRS
    assert values_of(plant, pairs[5:8], tests=["lqg"]) == pytest.approx([1.0188, 0.9945, 1.0326], abs=2e-4)
    assert sorted(sp.screen(plant.replace(common_noise=0), sets=pairs, tests=["lqg"]).kept) == sorted(
        pairs[:8]
    )
    three = [pairs[0], pairs[6], pairs[16]]
    assert values_of(plant, three, tests=[], filter=column_a.FILTER) == pytest.approx(
        [3.98, 0.99, 1.87], abs=0.01
    )


def test_appendix_b():
    values = np.array(values_of(column_a.appendix_b(), column_a.APPENDIX_B_SETS, tests=["lqg"]))
    assert (np.flatnonzero(values < 1) + 1).tolist() == [10, 11, 14, 15]
    assert values[values < 1] == pytest.approx([0.6323, 0.1, 0.7371, 0.7408], abs=2e-4)
    assert values[values > 1].min() == pytest.approx(1.4608, abs=2e-4)


def test_the_cascade_is_free_of_offset():
    result = column_a.multirate_run(True, 10)
    assert column_a.rms(result) == pytest.approx(0.0043, abs=5e-5)
    assert abs(result.offset).max() < 1e-6


def test_the_step_response_examples():
    radii = [examples.spectral_radius(gain, delay) for gain in (0.1, 0.2) for delay in (1, 0.5, 1.5)]
    assert radii == pytest.approx([0.94868, 0.97915, 0.99496, 0.93038, 1.09159, 1.06306], abs=1e-5)
    assert examples.error_after_slow_step(ramp=False) == pytest.approx(0.163, abs=5e-4)
    assert abs(examples.error_after_slow_step(ramp=True)) < 0.0011
    for gain, settles in ((0.1, True), (0.2, False)):
        result = sp.simulate_inferential(
            examples.level(1.5), examples.level_controller(gain), steps=1500, disturbance=1
        )
        assert (abs(result.offset).max() < 0.01) == settles


@pytest.mark.parametrize(
    "case", ["multicomponent-column", "shell-fractionator", "column-base-level", "slow-disturbance"]
)
def test_the_published_figures(case):
    figures = sp.casestudies.reproduce(case)
    assert figures
    assert all(
        figure.status == "matches" or ("Table 4.1" in figure.source and figure.reason) for figure in figures
    )


@pytest.mark.slow
def test_the_published_figures_of_column_a():
    figures = [*column_a._screening("auto"), *column_a._multirate("auto")]
    assert [figure.status for figure in figures] == ["matches"] * 7
