"""How a sweep shares its time and its bounds among the sizes."""

from dataclasses import replace

import pytest

import sosc_pyomo as sp
from sosc_pyomo.design.selection.exact import ExactSelector


def make_hard(monkeypatch, sizes, seconds):
    """With less time than `seconds`, the search for these sizes ends with no bound."""
    choose = ExactSelector.choose

    def stopping(selector, n, options):
        answer = choose(selector, n, replace(options, time_limit=None))
        is_stopped = n in sizes and options.time_limit < seconds
        return replace(answer, bound=None, timed_out=True) if is_stopped else answer

    monkeypatch.setattr(ExactSelector, "choose", stopping)


def test_the_time_that_easy_sizes_leave_goes_to_the_hard_ones(evaporator, monkeypatch):
    expected = sp.sweep(evaporator, best=2)
    make_hard(monkeypatch, {2, 3}, seconds=4000)
    result = sp.sweep(evaporator, best=2, time_limit=9000)
    assert result.status == "optimal"
    assert all(result.results[n].ranking.equals(each.ranking) for n, each in expected.results.items())


def test_an_unproved_size_takes_the_bound_of_a_larger_one(evaporator, monkeypatch):
    make_hard(monkeypatch, {2, 3}, seconds=float("inf"))
    table = sp.sweep(evaporator, time_limit=9000).table
    assert list(table["status"][:3]) == ["feasible", "feasible", "optimal"]
    assert list(table["bound"][:2]) == pytest.approx([table["loss"][4]] * 2)


def test_it_does_not_where_a_larger_subset_can_be_worse(monkeypatch):
    """The budget buys the one good sensor, or two poor ones."""
    plant = sp.SteadyStatePlant(Gy=[[10], [1], [1]], Juu=1, Wn=1, cost=[2, 1, 1])
    make_hard(monkeypatch, {1}, seconds=float("inf"))
    result = sp.sweep(plant, budget=2, time_limit=9000).results[1]
    assert (result.selected, result.status, result.notes) == (("y1",), "feasible", ())
    assert result.bound == pytest.approx(0.5 / 102)
