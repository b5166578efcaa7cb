"""The nonlinear plant under PI control, as differential and algebraic equations, and their integration."""

from collections.abc import Iterator

import casadi
import numpy as np

from sosc_pyomo.design.nonlinear.dynamics import Dynamics
from sosc_pyomo.errors import InputError
from sosc_pyomo.modeling.casadi_bridge import flat
from sosc_pyomo.modeling.newton import System, compile_system
from sosc_pyomo.plants.labelled import Array, Axis
from sosc_pyomo.plants.pi_controller import PIController

_INTEGRATOR = {
    "reltol": 1e-8,
    "abstol": 1e-10,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}


class LoopEquations:
    """ds/dt = f(s, w, p) and 0 = g(s, w, p), in scaled deviations from the nominal optimum.

    s holds the plant's states, the integral part of each input, and any lagged controlled variables.
    w holds the algebraic variables, the rates and the inputs. p holds the disturbances, a flag that is 1
    while sampled loops hold their inputs, and those inputs.
    """

    def __init__(self, dynamics: Dynamics, loops: PIController, setpoints: Array | None, lag: float) -> None:
        nominal, inputs = dynamics.nominal, list(dynamics.inputs.values())
        optimum, nu, self._dt = nominal.optimum, len(inputs), loops.dt
        rows = Axis("measurement", tuple(nominal.plant.measurements)).positions(loops.measurements, "loops")
        sizes = {"states": len(dynamics.states), "integral": nu, "lagged": nu if lag else 0}
        sizes |= {"algebraic": len(dynamics.algebraic), "rate": len(dynamics.rate_size), "u": nu}
        sizes |= {"d": len(nominal.d), "holding": 1, "held": nu}
        parts = [casadi.SX.sym(name, size) for name, size in sizes.items()]
        states, integral, lagged, algebraic, rate, u, d, holding, held = parts
        s, w, p = (casadi.vertcat(*parts[start : start + 3]) for start in (0, 3, 6))

        order = np.argsort([*dynamics.states, *dynamics.algebraic, *inputs]).tolist()
        x = casadi.DM(optimum.x) + casadi.DM(optimum.size) * casadi.vertcat(states, algebraic, u)[order, 0]
        residual, y, z, cost, limits = dynamics.function(x, rate * casadi.DM(dynamics.rate_size), d)
        change = casadi.mtimes(casadi.DM(loops.H), (y - casadi.DM(nominal.y))[rows, 0])
        offset = casadi.DM(np.zeros(nu) if setpoints is None else setpoints - loops.H @ nominal.y[rows])
        error = offset - (lagged if lag else change)
        kp, ki = (casadi.DM(gain / optimum.size[inputs]) for gain in (loops.kp, loops.ki))

        f = casadi.vertcat(
            rate[dynamics.rates, 0], (1 - holding) * ki * error, (change - lagged) / lag if lag else lagged
        )
        g = casadi.vertcat(residual, u - holding * held - (1 - holding) * (kp * error + integral))
        self._equations = {"x": s, "z": w, "p": p, "ode": f, "alg": g}
        self._system = System(compile_system(g, w, casadi.vertcat(s, p), f))
        self._report = casadi.Function("report", [s, w, p], [x[inputs, 0], offset - change, z, cost, limits])
        self._integrals = slice(sizes["states"], sizes["states"] + nu)
        self._rest = np.zeros(s.numel()), np.zeros(w.numel()), np.append(nominal.d, np.zeros(1 + nu))

    def poles(self) -> Array:
        """The real parts of the poles of the loop at the nominal point, without any sampling."""
        s, w, p, f, g = self._equations.values()
        blocks = [casadi.jacobian(rows, columns) for rows in (f, g) for columns in (s, w)]
        fs, fw, gs, gw = (block.full() for block in casadi.Function("slopes", [s, w, p], blocks)(*self._rest))
        try:
            return np.asarray(np.linalg.eigvals(fs - fw @ np.linalg.solve(gw, gs)).real)
        except np.linalg.LinAlgError:
            raise InputError(
                "The gains kp cancel the plant's feedthrough, so the inputs are undefined."
            ) from None

    def respond(self, d: Array, interval: float, count: int) -> Iterator[list[Array]]:
        """The inputs, errors, outputs, cost and limits at `count` times, or until the solver fails."""
        advance = casadi.integrator("advance", "idas", self._equations, 0.0, interval, _INTEGRATOR)
        s, w, p = self._rest
        nu = self._integrals.stop - self._integrals.start
        free = np.append(d, np.zeros(1 + nu))
        for _ in range(count):
            consistent = self._system.follow(w, np.append(s, p), np.append(s, free))
            if consistent is None:
                return
            w, p = consistent, free
            yield [flat(part) for part in self._report(s, w, p)]
            gained = np.zeros(len(s))
            if self._dt is not None:
                p = np.concatenate([d, [1.0], w[-nu:]])
                gained[self._integrals] = self._dt * self._system.extra[self._integrals]
            try:
                reached = advance(x0=s, z0=w, p=p)
            except RuntimeError as failure:
                if "KeyboardInterrupt" in str(failure):
                    raise KeyboardInterrupt from None
                return
            s, w = flat(reached["xf"]) + gained, flat(reached["zf"])
