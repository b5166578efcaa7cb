"""Plants with dead times, and an oracle for them that shares no code with the product."""

import control
import numpy as np
import scipy.linalg
import scipy.optimize

import sosc_pyomo as sp

F = sp.FirstOrderPlant
WOOD_BERRY = F(
    gain=[[12.8, -18.9], [6.6, -19.4]], time_constant=[[16.7, 21], [10.9, 14.4]], delay=[[1, 3], [7, 3]]
)
VINANTE_LUYBEN = F(
    gain=[[-2.2, 1.3], [-2.8, 4.3]], time_constant=[[7, 7], [9.5, 9.2]], delay=[[1, 0.3], [1.8, 0.35]]
)
OGUNNAIKE_RAY = F(
    gain=[[0.66, -0.61, -0.0049], [1.11, -2.36, -0.01], [-34.68, 46.2, 0.87]],
    time_constant=[[6.7, 8.64, 9.06], [3.25, 5, 7.09], [8.15, 10.9, 3.89]],
    delay=[[2.6, 3.5, 1], [6.5, 3, 1.2], [9.2, 9.4, 1]],
    lead=np.diag([0, 0, 11.61]),
    second_time_constant=np.diag([0, 0, 18.8]),
)


def loaded(A, B, C, **more):
    """A state-space plant whose disturbances are loads on its inputs."""
    return sp.DynamicPlant(A=A, B=B, Bd=B, C=C, **more)


def response(plant, s):
    """From the inputs to the measurements."""
    s = np.asarray(s)[:, None, None]
    if isinstance(plant, F):
        lags = (plant.time_constant * s + 1) * (plant.second_time_constant * s + 1) * s**plant.integrating
        table = plant.gain * (plant.lead * s + 1) * np.exp(-plant.delay * s) / lags
        return table[:, len(plant.outputs) :, : len(plant.inputs)]
    G = plant.C @ np.linalg.solve(s * np.eye(plant.nx) - plant.A, plant.B[None]) + plant.D
    return G * np.exp(-s * (plant.measurement_delay[:, None] + plant.input_delay))


def late(delay):
    """Three sections of a sixth-order Pade approximation."""
    if not delay:
        return control.ss([], [], [], [[1.0]])
    A, B, C, D = control.ssdata(control.ss(control.tf(*control.pade(1.0, 6))))
    section = control.ss(3 * A / delay, 3 * B / delay, C, D)
    return section * section * section


def pade_model(plant):
    if not isinstance(plant, F):
        before, after = (control.append(*map(late, d)) for d in (plant.input_delay, plant.measurement_delay))
        return after * control.ss(plant.A, plant.B, plant.C, plant.D) * before
    (ny, nu), parts = plant.gain.shape, []
    for i, j in np.ndindex(ny, nu):
        bottom = np.convolve([plant.time_constant[i, j], 1], [plant.second_time_constant[i, j], 1])
        bottom = np.convolve(bottom, [1, 0] if plant.integrating[i, j] else [1])
        element = control.ss(control.tf(plant.gain[i, j] * np.array([plant.lead[i, j], 1]), bottom))
        parts.append(element * late(plant.delay[i, j]))
    A, B, C, D = control.ssdata(control.append(*parts))
    into, out = np.tile(np.eye(nu), (ny, 1)), np.repeat(np.eye(ny), nu, axis=1)
    return control.ss(A, B @ into, out @ C, out @ D @ into)


def closed(plant, loops):
    """From loads on the inputs to c = H y."""
    n = len(loops.H)
    law = control.ss(np.zeros((n, n)), np.eye(n), np.diag(loops.ki), np.diag(loops.kp))
    A, B, C, D = control.ssdata(pade_model(plant))
    return control.feedback(control.ss(A, B, loops.H @ C, loops.H @ D), law)


def growth(plant, loops):
    return closed(plant, loops).poles().real.max()


def load_cost(plant, loops, duration, steps=20_000):
    """J, from a simulation of the Pade model."""
    A, B, C, D = control.ssdata(closed(plant, loops))
    step, x = duration / steps, np.linalg.solve(A, B)
    advance, x = scipy.linalg.expm(A * step), scipy.linalg.expm(A * step / 2) @ x
    iae = np.zeros(D.shape)
    for _ in range(steps):
        iae, x = iae + step * abs(C @ x), advance @ x
    return permanent(iae) ** (1 / len(iae))


def permanent(A):
    return sum(A[0, j] * permanent(np.delete(A[1:], j, axis=1)) for j in range(len(A))) if len(A) else 1.0


def scaled_peak(M):
    """The largest, over a stack, of the least norm of D M inv(D)."""
    if M.shape[-1] == 1:
        return abs(M).max()
    if M.shape[-1] == 2:
        ratio = np.sqrt((abs(M[:, 1, 0]) + 1e-200) / (abs(M[:, 0, 1]) + 1e-200))
        scaled = M * np.stack([np.ones(len(M)), ratio, 1 / ratio, np.ones(len(M))], axis=1).reshape(-1, 2, 2)
        return np.linalg.norm(scaled, 2, axis=(1, 2)).max()

    def norm(x, M):
        d = np.exp(np.append(x, 0))
        return np.linalg.norm(M * d[:, None] / d, 2, axis=(-2, -1))

    bounds, best, x = np.linalg.norm(M, 2, axis=(1, 2)), 0.0, np.zeros(M.shape[-1] - 1)
    while bounds.max() > best * (1 + 1e-4):
        found = scipy.optimize.minimize(norm, x, (M[bounds.argmax()],), "Powell")
        found = scipy.optimize.minimize(norm, found.x, (M[bounds.argmax()],), "Nelder-Mead")
        best, x = max(best, found.fun), found.x
        bounds = np.minimum(bounds, norm(x, M))
    return best


def peaks(plant, loops, on=None, frequencies=None):
    """Ms and Mt from a dense sweep, with only the loops `on` in automatic."""
    on = list(range(len(loops.H)) if on is None else on)
    s = 1j * (np.geomspace(1e-5, 1e2, 12_000) if frequencies is None else frequencies)
    L = (loops.kp + loops.ki / s[:, None])[:, :, None] * (loops.H @ response(plant, s))
    S = np.linalg.inv(np.eye(len(on)) + L[:, on][:, :, on])
    return np.array([scaled_peak(S), scaled_peak(np.eye(len(on)) - S)])


def random_plant(rng, kind, n):
    """A plant with delays that is "plain", "resonant", "integrating", "unstable" or a "table"."""
    if kind == "table":
        gain = rng.normal(size=(n, n)) * 0.5 + 1.5 * np.eye(n)
        lags = 10 ** rng.uniform(-0.5, 1.3, (n, n))
        lead = lags * rng.uniform(-0.5, 0.5, (n, n)) * (rng.random((n, n)) < 0.3)
        second = lags * rng.uniform(0, 0.5, (n, n)) * (lead != 0)
        return F(
            gain=gain,
            time_constant=lags,
            delay=rng.uniform(0.2, 3, (n, n)),
            lead=lead,
            second_time_constant=second,
        )
    blocks = [[[-rate]] for rate in 10 ** rng.uniform(-1.3, 0.3, n + 1)]
    if kind == "resonant":
        frequency, damping = 10 ** rng.uniform(-0.7, 0.5), 10 ** rng.uniform(-3.5, -1)
        blocks.append(frequency * np.array([[-damping, 1], [-1, -damping]]))
    elif kind != "plain":
        blocks.append([[0.0 if kind == "integrating" else 10 ** rng.uniform(-2, -1.2)]])
    A = scipy.linalg.block_diag(*blocks)
    B, C = rng.normal(size=(len(A), n)), rng.normal(size=(n, len(A)))
    B[: n + 1] *= -A.diagonal()[: n + 1, None]
    B[n + 1 :] *= 0.05 if kind != "resonant" else 10 ** rng.uniform(-3, -1)
    R = np.linalg.qr(rng.normal(size=A.shape))[0]
    delays = {
        "input_delay": rng.uniform(0.1, 1.5, n),
        "measurement_delay": rng.uniform(0, 1, n) * (rng.random(n) < 0.5),
    }
    return loaded(R @ A @ R.T, R @ B, C @ R.T, **delays)


def dense_frequencies(plant, loops):
    """Fine enough for every pole of the Pade model's closed loop."""
    poles = closed(plant, loops).poles()
    near = [pole.imag + abs(pole.real) * np.linspace(-4, 4, 161) for pole in poles if pole.imag > 0]
    grid = np.concatenate([np.geomspace(1e-5, 60, 6000), *near])
    return np.unique(grid[grid > 0])
