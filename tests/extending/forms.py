"""The ways in which a block can come to stand in a model. Each gives the model and the block."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

from tests.selection.oracle import random_plant


def assigned(build):
    m = pyo.ConcreteModel()
    m.cv = build()
    return m, m.cv


def nested(build):
    m = pyo.ConcreteModel()
    m.site = pyo.Block(["a"])
    m.site["a"].unit = pyo.Block()
    m.site["a"].unit.cv = build()
    return m, m.site["a"].unit.cv


def indexed(build):
    m = pyo.ConcreteModel()
    m.cv = pyo.Block(["summer"], rule=_Rule(build))
    return m, m.cv["summer"]


def from_rule(build):
    m = pyo.ConcreteModel()
    m.cv = pyo.Block(rule=_Rule(build))
    return m, m.cv


def cloned(build):
    m = indexed(build)[0].clone()
    return m, m.cv["summer"]


def pickled(build):
    m = pickle.loads(pickle.dumps(indexed(build)[0]))
    return m, m.cv["summer"]


class _Rule:
    """A rule that can be pickled, whatever it calls."""

    def __init__(self, build=None):
        self.build = build

    def __call__(self, block, *index):
        return self.build()

    def __reduce__(self):
        return _Rule, ()


FORMS = [assigned, nested, indexed, from_rule, cloned, pickled]


def seeds(quick, total):
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= quick)) for seed in range(total)]


def in_any_units(seed, **changes):
    """A random plant, with measurements in units from 1e-4 to 1e4 and the cost in one from 1e-6 to 1e6."""
    p, random = random_plant(seed, **changes), np.random.default_rng([seed, 1])
    y, cost = 10 ** random.uniform(-4, 4, (p.ny, 1)), 10.0 ** random.choice([-6, 0, 6])
    return p.replace(Gy=p.Gy * y, Gyd=p.Gyd * y, Wn=p.Wn * y[:, 0], Juu=p.Juu * cost, Jud=p.Jud * cost)
