from itertools import combinations, product

import numpy as np
import pytest
import sympy
from scipy.spatial import ConvexHull

import sosc_pyomo as sp

X = x, y, z = sympy.symbols("x y z")


def polynomial(support, coefficients):
    return sum(
        c * sympy.prod(v ** int(p) for v, p in zip(X, powers, strict=False))
        for powers, c in zip(support, coefficients, strict=False)
    )


def test_a_newton_polytope_keeps_only_its_corners():
    assert sp.newton_polytope((1 + x + y) ** 3, variables=[x, y]) == [(0, 0), (0, 3), (3, 0)]
    assert sp.newton_polytope(z * (x + y) ** 2, variables=[x, y]) == [(0, 2), (2, 0)]
    assert sp.newton_polytope(x * y, variables=[x, y]) == [(1, 1)]


@pytest.mark.parametrize(("n", "seed"), list(product([2, 3], range(4))))
def test_the_mixed_volume_is_the_alternating_sum_of_volumes(n, seed):
    rng = np.random.default_rng(seed)
    supports = [np.vstack([np.zeros(n), np.eye(n), rng.integers(0, 4, (3, n))]) for _ in range(n)]
    expected = sum(
        (-1) ** (n - k) * ConvexHull([sum(points) for points in product(*chosen)]).volume
        for k in range(1, n + 1)
        for chosen in combinations(supports, k)
    )
    assert sp.mixed_volume([polynomial(s, [1] * 9) for s in supports], variables=X[:n]) == round(expected)


def test_flat_polytopes():
    assert sp.mixed_volume([x**3 + 1, y**2 + 1], variables=[x, y]) == 6
    assert sp.mixed_volume([x + 1, x**2 + 1], variables=[x, y]) == 0
    assert sp.mixed_volume([x**4 + x], variables=[x]) == 3


def test_the_sparse_resultant_generalizes_sylvester_and_the_determinant():
    a = sympy.symbols("a:9")
    f, g = a[0] + a[1] * x + a[2] * x**2, a[3] + a[4] * x + a[5] * x**3
    assert sympy.cancel(sp.sparse_resultant([f, g], variables=[x]) / sympy.resultant(f, g, x)) in (1, -1)
    M = sympy.Matrix(3, 3, a)
    assert sympy.cancel(
        sp.sparse_resultant(list(M * sympy.Matrix([1, x, y])), variables=[x, y]) / M.det()
    ) in (1, -1)


@pytest.mark.parametrize("seed", range(3))
def test_the_resultant_vanishes_just_where_there_is_a_common_root(seed):
    rng = np.random.default_rng(seed)
    supports = [[(1, 0), (1, 1)], [(0, 1), (2, 0)], [(1, 0), (0, 1)]]
    system = [polynomial(support, rng.integers(1, 9, 2).tolist()) for support in supports]
    system = [f - f.subs({x: 2, y: 3}) for f in system]
    resultant = sp.sparse_resultant([system[0] + z, *system[1:]], variables=[x, y])
    assert resultant.subs(z, 0) == 0 != resultant.subs(z, 1)


@pytest.mark.parametrize(
    ("system", "message"),
    [([x, x + 1, x], "need 2"), ([sympy.exp(x), x], r"exp\(x\) is not"), ([x, x**2], "too few dimensions")],
)
def test_bad_systems_are_named(system, message):
    with pytest.raises(sp.InputError, match=message):
        sp.sparse_resultant(system, variables=[x])
