"""The nonlinear plant under PI control, as differential and algebraic equations, and their integration."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import casadi
import numpy as np

from sosc_pyomo.design.nonlinear.designs import Override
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


class OverrideLoop(NamedTuple):
    """A controller that takes an input over, by min if its limit's gain is positive and else by max.

    `kp` and `ki` are magnitudes. One that has neither clamps the input itself.
    """

    override: Override
    kp: float
    ki: float


class LoopEquations:
    """ds/dt = f(s, w, p) and 0 = g(s, w, p), in scaled deviations from the nominal optimum.

    s holds the plant's states, the integral part of each controller, and any lagged variables.
    w holds the algebraic variables, the rates and the inputs. p holds the disturbances, a flag that is 1
    while sampled loops hold their inputs, and those inputs.

    Where an input has selectors, each of its controllers' integral parts also tracks the input
    (back-calculation). One that is not in charge then rests a little way off, and takes over when its error
    changes sign.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        loops: PIController,
        setpoints: Array | None,
        lag: float,
        overrides: Sequence[OverrideLoop] = (),
        gains: Array | None = None,
    ) -> None:
        nominal, inputs = dynamics.nominal, list(dynamics.inputs.values())
        optimum, nu, self._dt = nominal.optimum, len(inputs), loops.dt
        rows = Axis("measurement", tuple(nominal.plant.measurements)).positions(loops.measurements, "loops")
        sizes = {"states": len(dynamics.states), "integral": nu + len(overrides)}
        sizes |= {"lagged": sizes["integral"] if lag else 0}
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
        # An override holds its limit's g, less the nominal one, at this setpoint.
        kept, slack = (
            [each.override.row for each in overrides],
            -flat(dynamics.function(optimum.x, 0, nominal.d)[4]),
        )
        change = casadi.vertcat(change, limits[kept, 0] + casadi.DM(slack[kept]))
        offset = casadi.vertcat(
            offset, casadi.DM(slack[kept] - [each.override.back_off for each in overrides])
        )
        error = offset - (lagged if lag else change)

        own = [*range(nu), *(each.override.loop for each in overrides)]
        size, signs = optimum.size[inputs][own], np.sign([each.override.gain for each in overrides])
        kp = np.append(loops.kp, signs * [each.kp for each in overrides]) / size
        ki = np.append(loops.ki, signs * [each.ki for each in overrides]) / size
        asked = casadi.DM(kp) * error + integral
        passed, winner = asked[:nu, 0], casadi.SX(casadi.DM(np.arange(nu)))
        for k, (override, *settings) in enumerate(overrides, start=nu):
            i, sign = override.loop, float(signs[k - nu])
            asked[k] = asked[k] if any(settings) else sign * offset[k] / size[k]
            takes_over = sign * (passed[i] - asked[k]) > 0
            passed[i], winner[i] = (
                casadi.if_else(takes_over, asked[k], passed[i]),
                casadi.if_else(takes_over, k, winner[i]),
            )
        tracking = _tracking_rates(
            kp,
            ki,
            own,
            nu,
            np.append(
                np.ones(nu) if gains is None else gains, [abs(each.override.gain) for each in overrides]
            )
            * size,
        )

        f = casadi.vertcat(
            rate[dynamics.rates, 0],
            (1 - holding) * casadi.DM(ki) * error + casadi.DM(tracking) * (u[own, 0] - asked),
            (change - lagged) / lag if lag else lagged,
        )
        g = casadi.vertcat(residual, u - holding * held - (1 - holding) * passed)
        self._equations = {"x": s, "z": w, "p": p, "ode": f, "alg": g}
        self._system = System(compile_system(g, w, casadi.vertcat(s, p), f))
        self._report = casadi.Function(
            "report", [s, w, p], [x[inputs, 0], (offset - change)[:nu, 0], z, cost, limits, winner]
        )
        self._integrals = slice(sizes["states"], sizes["states"] + nu)
        self._rest = np.zeros(s.numel()), np.zeros(w.numel()), np.append(nominal.d, np.zeros(1 + nu))
        waiting = (np.divide(ki, tracking, out=kp.copy(), where=tracking > 0) - kp) * flat(
            casadi.evalf(offset)
        )
        self._rest[0][sizes["states"] + nu : sizes["states"] + len(own)] = waiting[nu:]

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

    def respond(self, disturbances: Iterable[Array], interval: float) -> Iterator[list[Array]]:
        """The inputs, errors, outputs, cost, limits and who is in charge, until the solver fails."""
        advance = casadi.integrator("advance", "idas", self._equations, 0.0, interval, _INTEGRATOR)
        s, w, p = self._rest
        nu = self._integrals.stop - self._integrals.start
        for d in disturbances:
            free = np.append(d, np.zeros(1 + nu))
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


def _tracking_rates(kp: Array, ki: Array, loops: list[int], nu: int, gains: Array) -> Array:
    """One over each controller's integral time; with no kp, over its closed loop's. Zero if no selector."""
    rates = np.abs(np.divide(ki, kp, out=ki * gains, where=kp != 0))
    return np.asarray(rates * np.isin(loops, loops[nu:]))
