import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sosc_pyomo as sp


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 4))
def test_the_algebra_agrees_with_numpy(seed, n, k):
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    pattern = rng.random((k, n)) < 0.6
    m.P, m.K = sp.MatrixVar(n, symmetric=True), sp.MatrixVar(k, n, pattern=pattern)
    m.D, m.t, m.p = (
        sp.MatrixVar(k, diagonal=True),
        pyo.Var(initialize=1.5),
        pyo.Param(initialize=3, mutable=True),
    )
    A, B, S = rng.normal(size=(n, n)), rng.normal(size=(n, k)) + 1j, rng.normal(size=(n, n))
    m.P.value = P = S + S.T
    m.K.value = K = rng.normal(size=(k, n)) * pattern
    m.D.value = D = np.diag(rng.normal(size=k))
    X = A.T @ m.P @ A - B @ m.K / 2 + m.t * np.eye(n) + m.p * (m.P + A)
    expected = A.T @ P @ A - B @ K / 2 + 1.5 * np.eye(n) + 3 * (P + A)
    whole = sp.block_matrix([[X, ...], [B.T @ X, 1j * m.D]])
    lower = B.T @ expected
    assert np.allclose(whole.value, np.block([[expected, lower.conj().T], [lower, 1j * D]]))
    assert np.allclose(whole[n:, [0, 0]].value, lower[:, [0, 0]])
    assert np.allclose((A - m.P).value, A - P)
    picks = (2j * np.eye(n + 1, n, 1))[::-1]
    assert np.allclose((picks @ X @ picks.T).value, picks @ expected @ picks.T)
    assert np.allclose(sp.block_diag(m.t, m.K).value[1:, 1:], K)
    assert pyo.value(sp.trace(A @ m.P + m.t * sp.as_matrix(A))) == pytest.approx(np.trace(A @ P + 1.5 * A))
    assert pyo.value(sp.sum_squares(m.K @ A - K)) == pytest.approx(((K @ A - K) ** 2).sum())
    assert pyo.value((m.P @ A)[-1, 0]) == pytest.approx((P @ A)[-1, 0])
    smallest = np.linalg.eigvalsh(expected + expected.conj().T)[0]
    assert pyo.value((X + X.H >> 0).args[1]) == pytest.approx(smallest)


def test_a_matrix_variable_is_a_pyomo_variable():
    m = pyo.ConcreteModel()
    m.P = sp.MatrixVar(3, symmetric=True, bounds=(1, 2))
    m.D = sp.MatrixVar(3, diagonal=True, domain=pyo.Binary)
    assert len(list(m.component_data_objects(pyo.Var))) == 6 + 3
    assert m.P[2, 0] is m.P[0, 2]
    assert (m.P[2, 0].bounds, m.D[0, 1], m.D[1, 1].is_binary()) == ((1, 2), 0, True)
    assert (m.P.value == 1).all()


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_has_its_own_variables(copy):
    m = pyo.ConcreteModel()
    m.P = sp.MatrixVar(2, symmetric=True)
    m.above = sp.LMI(m.P >> np.eye(2))
    m.corner = sp.entrywise(m.P[:1, 1:], equals=1)
    other = copy(m)
    other.size = pyo.Objective(expr=sp.trace(other.P))
    assert sp.solve(other).objective == pytest.approx(4)
    assert not m.P.value.any()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m: m.P @ np.triu(np.ones((2, 2))) >> 0, r"symmetric.*\(1, 0\).*P\["),
        (lambda m: m.K >> 0, "symmetric"),
        (lambda m: m.P >> np.triu(np.ones((2, 2))), "constant part"),
        (lambda m: 1j * m.P >> 0, "Hermitian"),
        (lambda m: m.P @ m.K, "bilinear"),
        (lambda m: m.t * m.P, "bilinear"),
        (lambda m: m.P + m.t**2 * np.eye(2), "nonlinear"),
        (lambda m: m.P * np.eye(2), "Use @"),
        (lambda m: m.P >> 1, "np.eye"),
        (lambda m: m.P >= 0, ">>"),
        (lambda m: m.P.T == 0, "entrywise"),
        (lambda m: m.P @ np.ones((3, 3)), "cannot multiply"),
        (lambda m: m.P + np.full((2, 2), np.nan), "finite"),
        (lambda m: m.K[:1, :] >> 0, "square"),
        (lambda m: sp.LMI(m.P), "matrix inequality"),
        (lambda m: sp.LMI(m.t >= 0), "matrix inequality"),
        (lambda m: sp.LMI(m.P >> 0, margin=-1), "margin"),
        (lambda m: sp.block_matrix([[m.P, np.ones((3, 1))]]), "one height"),
        (lambda m: sp.block_matrix([[m.P, ...], [..., m.P]]), "must be given"),
        (lambda m: sp.MatrixVar(2, 3, symmetric=True), "square"),
        (lambda m: m.P.fix(np.triu(np.ones((2, 2)))), "symmetry"),
        (lambda m: sp.entrywise(m.P), "either"),
    ],
)
def test_mistakes_are_named(mistake, message):
    m = pyo.ConcreteModel()
    m.P, m.K, m.t = sp.MatrixVar(2, symmetric=True), sp.MatrixVar(2), pyo.Var()
    with pytest.raises(sp.InputError, match=message):
        mistake(m)


def test_equal_terms_that_were_written_twice_are_symmetric():
    m = pyo.ConcreteModel()
    m.K, m.t, m.p = sp.MatrixVar(2), pyo.Var(initialize=2), pyo.Param(initialize=3, mutable=True)
    m.K.value = K = np.array([[1.0, 2], [3, 4]])
    scalars = np.array([[0, 2 * m.p * (m.t + 1)], [m.t * m.p * 2 + m.p * 2, m.t / m.p]])
    relation = m.p**2 * m.K + m.K.T * m.p**2 + (m.K / m.p + m.K.T / m.p) + scalars >> 0
    expected = (9 + 1 / 3) * (K + K.T) + [[0, 18], [18, 2 / 3]]
    assert pyo.value(relation.args[1]) == pytest.approx(np.linalg.eigvalsh(expected)[0])
