"""PI loops around a dynamic plant: as a static gain on a larger plant, and closed directly."""

from dataclasses import replace
from typing import Any

import numpy as np

from sosc_pyomo._tolerances import TINY
from sosc_pyomo.analysis.feedback.frequency import frequency_response
from sosc_pyomo.analysis.feedback.seen_modes import SeenModes
from sosc_pyomo.analysis.feedback.stability import speeds
from sosc_pyomo.analysis.matrices import weight_matrix
from sosc_pyomo.errors import InputError, require_choice
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.generalized import GeneralizedPlant
from sosc_pyomo.plants.labelled import Array, Axis
from sosc_pyomo.plants.pi_controller import PIController
from sosc_pyomo.plants.sensed import SensedPlant
from sosc_pyomo.plants.state_space import StateSpace

FORMS = ("parallel", "ideal")


def weighted(plant: DynamicPlant) -> GeneralizedPlant:
    """The plant from w = Wd^-1 d and u to Wz z and y, without any feedthrough from u to y."""
    Wd, Wz = weight_matrix(plant.Wd), weight_matrix(plant.Wz)
    return GeneralizedPlant(
        A=plant.A, B1=plant.Bd @ Wd, B=plant.B, C1=Wz @ plant.Cz, C=plant.C,
        D11=Wz @ plant.Dzd @ Wd, D12=Wz @ plant.Dz, D21=plant.Dd @ Wd, dt=plant.dt,
    )  # fmt: skip


def efforts(sensed: SensedPlant, effort: Any, integral_effort: Any) -> Array:
    """The weights of each loop's proportional action and of the rate of its integral action, as two rows.

    The defaults ask for loops about ten times faster than the plant, whatever its units.
    """
    plant = sensed.plant
    if not isinstance(plant, DynamicPlant):
        plant = replace(sensed, lag=0.0, dt=None).rational(2)
    whole = plant._system().system
    into, out = (
        np.linalg.norm(M, axis=side, keepdims=True) + TINY for M, side in ((whole.B, 0), (whole.C, 1))
    )
    slowest = SeenModes(StateSpace(plant.A, whole.B / into, whole.C / out, 0 * whole.D, plant.dt)).slowest(
        1e-9
    )
    axis, slowest = Axis("input", plant.inputs), slowest or next(iter(speeds(plant.A, plant.dt)), 1.0)
    if effort is None:
        process = weighted(plant)
        system = StateSpace(process.A, process.B, process.C1, process.D12, plant.dt)
        # Slightly off the slowest mode, which may be an undamped one.
        gain = frequency_response(system, np.array([0.9 * slowest]))[0]
        size = np.linalg.norm(gain, axis=0)
        size = np.where(size > 0, size, size.max() or 1.0)
        effort = 0.1 * size * max(np.linalg.svd(gain / size, compute_uv=False)[-1], 1e-3)
    proportional = labelled.magnitudes("effort", effort, axis)
    integral = proportional * 0.1 / slowest if integral_effort is None else integral_effort
    return np.array([proportional, labelled.magnitudes("integral_effort", integral, axis)])


def with_integrators(process: GeneralizedPlant, form: str, effort: Array) -> GeneralizedPlant:
    """The plant on which PI loops are a static gain (Klemets 2019, (7.88), (7.94), (7.108), (7.114)).

    "parallel": the gain is -[Kp H; Ki H], whose second half drives integrators that add to u.
    "ideal": the gain is -diag(Kp H, Ki / Kp), and the integrators of Kp H y are measured too. The rate of
    the integral action is not linear in that gain, so it has no weight in this form.
    """
    require_choice("form", form, FORMS)
    nx, nu, ny, step = process.nx, process.nu, process.ny, process.dt or 1.0
    I, O = np.eye(nu), np.zeros((nu, nu))
    held, apart = (O if process.dt is None else I), np.zeros((nu, nx))
    A, B, C1, D12 = process.A, process.B, process.C1, process.D12
    if form == "parallel":
        A, B = np.block([[A, B], [apart, held]]), np.block([[B, 0 * B], [O, step * I]])
        C1, D12, weights = np.hstack([C1, D12]), np.hstack([D12, 0 * D12]), np.diag(effort.ravel())
        C = np.pad(process.C, ((0, 0), (0, nu)))
    else:
        A, B = np.block([[A, 0 * B], [apart, held]]), np.block([[B, B], [-step * I, O]])
        C1, D12, weights = np.hstack([C1, 0 * D12]), np.hstack([D12, D12]), np.hstack([np.diag(effort[0]), O])
        C = np.block([[process.C, np.zeros((ny, nu))], [apart, I]])

    def with_rows(matrix: Array, count: int) -> Array:
        return np.pad(matrix, ((0, count), (0, 0)))

    return GeneralizedPlant(
        A=A, B1=with_rows(process.B1, nu), B=B, C1=with_rows(C1, len(weights)), C=C, dt=process.dt,
        D11=with_rows(process.D11, len(weights)), D12=np.vstack([D12, weights]),
        D21=with_rows(process.D21, len(C) - ny),
    )  # fmt: skip


def signals(plant: DynamicPlant, controller: PIController) -> StateSpace:
    """The closed loop from d to [z; c; u]. The plant has the controller's measurements and sampling time."""
    nx, nu = plant.nx, plant.nu
    Ac, Bc, Cc, Dc, _ = controller.state_space()
    direct = np.eye(nu) - Dc @ plant.D
    if np.linalg.cond(direct) > 1e12:
        raise InputError("The loops and the plant's feedthrough D form an algebraic loop with no solution.")
    # Each signal is a matrix times [x; integrals; d].
    x, q, d = np.vsplit(np.eye(nx + nu + len(plant.disturbances)), [nx, nx + nu])
    u = np.linalg.solve(direct, Cc @ q + Dc @ (plant.C @ x + plant.Dd @ d))
    y = plant.C @ x + plant.D @ u + plant.Dd @ d
    change = np.vstack([plant.A @ x + plant.B @ u + plant.Bd @ d, Ac @ q + Bc @ y])
    shown = np.vstack([plant.Cz @ x + plant.Dz @ u + plant.Dzd @ d, controller.H @ y, u])
    (A, B), (C, D) = np.hsplit(change, [nx + nu]), np.hsplit(shown, [nx + nu])
    return StateSpace(A, B, C, D, plant.dt)


def performance(plant: DynamicPlant, controller: PIController, effort: Array) -> StateSpace:
    """The closed loop from w = Wd^-1 d to [Wz z; effort[0] kp c; effort[1] ki c]."""
    A, B, C, D, dt = signals(plant, controller)
    nz, Wd = len(plant.outputs), weight_matrix(plant.Wd)
    z, c, _ = np.vsplit(np.eye(len(C)), [nz, nz + plant.nu])
    actions = effort * [controller.kp, controller.ki]
    weights = np.vstack([weight_matrix(plant.Wz) @ z, *(action[:, None] * c for action in actions)])
    return StateSpace(A, B @ Wd, weights @ C, weights @ D @ Wd, dt)
