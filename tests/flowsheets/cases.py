"""Stock IDAES and WaterTAP flowsheets as operating problems.

Each is built, initialized and solved by the installed example itself, on this package's Ipopt. Every change
to a stock model is in this file. The prices in hda_prices and pfr, and all disturbances and errors, are made
up.

reference/NAME.json has each case's optimum and local model, which were confirmed by finite differences, and
50 scenarios, of which those marked as confirmed were also solved by Ipopt alone.
"""

import contextlib
import importlib
import importlib.util
import io
import json
import logging
import sys
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import sosc_pyomo as sp
from sosc_pyomo.design.flowsheet.streams import candidates_in, streams_of
from sosc_pyomo.modeling.expressions import Rewriter

NAMES = ("hda", "hda_prices", "hda_column", "methanol", "ro_vertex", "ro", "pfr")
MISSING = [name for name in ("idaes", "watertap", "idaes_examples") if importlib.util.find_spec(name) is None]


@dataclass(frozen=True)
class Case:
    """`inputs` are what the active limits leave free, and `handles` all that can be moved."""

    model: object
    handles: dict
    inputs: dict
    disturbances: dict
    measurements: dict = None


@cache
def reference(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


@cache
def load(name):
    """The case as its example leaves it, with our changes, so often not at its optimum. It is shared."""
    with stock_solvers():
        return globals()[name]()


def plant(name):
    """The case with the reference's candidates and errors."""
    case, known = load(name), reference(name)
    offered = case.measurements or {
        f"{stream}.{candidate.symbol}": candidate.expression
        for stream, port in streams_of(case.model).items()
        for candidate in candidates_in(port, [case.model.fs.time])
    }
    return sp.NonlinearPlant(
        case.model,
        inputs=case.inputs or None,
        disturbances=case.disturbances,
        measurements={name: offered[name] for name in known["measurements"]},
        Wd=known["Wd"],
        Wn=known["Wn"],
    )


def rescaled(given, seed):
    """A plain copy of a plant, with each variable and each row in a random unit of 1e-3 to 1e3 times its own.

    It also returns the factor of each input.
    """
    random, m, stand_in, factor = np.random.default_rng(seed), pyo.ConcreteModel(), {}, {}
    m.x, m.rows, m.zero = pyo.VarList(), pyo.ConstraintList(), pyo.Param(initialize=0, mutable=True)
    disturbances = set(map(id, given.disturbances.values()))
    roles = disturbances | set(map(id, (given.inputs or {}).values()))

    def leaf(part):
        if id(part) not in roles and (not part.is_variable_type() or part.fixed):
            return pyo.value(part)
        k = factor[id(part)] = 1.0 if id(part) in disturbances else 10 ** random.uniform(-3, 3)
        x = stand_in[id(part)] = m.x.add()
        x.set_value(k * (part.value or 0.0))
        if part.is_variable_type():
            x.bounds = [None if bound is None else k * bound for bound in part.bounds]
        return x / k

    rewrite = Rewriter(leaf)
    for row in given.model.component_data_objects(pyo.Constraint, active=True):
        k, (lower, body, upper) = 10 ** random.uniform(-3, 3), map(rewrite, row.to_bounded_expression())
        if row.equality:
            m.rows.add(k * (body - upper) == 0)
        for excess in (
            () if row.equality else (lower is not None and lower - body, upper is not None and body - upper)
        ):
            if excess is not False:
                m.rows.add(k * excess <= 0)
    (objective,) = given.model.component_data_objects(pyo.Objective, active=True)
    m.cost = pyo.Objective(expr=rewrite(objective.expr), sense=objective.sense)
    copy = sp.NonlinearPlant(
        m,
        inputs=given.inputs and {name: stand_in[id(part)] for name, part in given.inputs.items()},
        disturbances={name: stand_in[id(part)] for name, part in given.disturbances.items()},
        measurements={name: rewrite(part) + m.zero for name, part in given.measurements.items()},
        Wd=given.Wd,
        Wn=given.Wn,
    )
    return copy, np.array([factor[id(part)] for part in (given.inputs or {}).values()])


def hda():
    """The tutorial's optimization, unchanged. Its optimum is a vertex."""
    fs = notebook("tut/core/hda_flowsheet_test.ipynb").fs
    handles = {
        "H101 duty": fs.H101.heat_duty[0],
        "F101 T": fs.F101.vap_outlet.temperature[0],
        "F102 T": fs.F102.vap_outlet.temperature[0],
        "F102 dP": fs.F102.deltaP[0],
    }
    d = {
        "toluene": fs.I101.outlet.flow_mol_phase[0, "Liq"],
        "gas": fs.I102.outlet.flow_mol_phase[0, "Vap"],
        "conversion": fs.R101.conversion,
    }
    return Case(fs.model(), handles, {}, d)


def hda_prices():
    """Benzene sells for 0.1 $/mol with no production target, and the purge is free. Cost in k$/year."""
    case = hda()
    fs = case.model.fs
    for part in (fs.objective, fs.product_flow, fs.overhead_loss):
        part.deactivate()
    sold = fs.F102.control_volume.properties_out[0].flow_mol_phase_comp["Vap", "benzene"]
    fs.cost = pyo.Objective(expr=(fs.operating_cost - 3600 * 24 * 365 * 0.1 * sold) / 1e3)
    purge = fs.S101.split_fraction[0, "purge"]
    purge.bounds = 0.01, 0.9
    inputs = {"purge": purge, "T_flash": case.handles["F101 T"]}
    # It has two optima. This starts it at the reference's, which is the poorer one.
    for variable, value in zip(inputs.values(), reference("hda_prices")["u"], strict=True):
        variable.fix(value)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(case.model))
    for variable in inputs.values():
        variable.unfix()
    return replace(case, handles=case.handles | {"purge": purge}, inputs=inputs)


def hda_column():
    """The notebook's optimization, unchanged. The conversion stands for the reactor's free volume."""
    fs = notebook("flowsheets/hda_flowsheet_with_distillation_test.ipynb").fs
    inputs = {
        "T_H101": fs.H101.outlet.temperature[0],
        "conversion": fs.R101.conversion,
        "T_H102": fs.H102.outlet.temperature[0],
    }
    others = {
        "T_F101": fs.F101.vap_outlet.temperature[0],
        "pressure": fs.D101.condenser.condenser_pressure[0],
        "reflux": fs.D101.condenser.reflux_ratio,
        "boilup": fs.D101.reboiler.boilup_ratio,
    }
    d = {
        "toluene": fs.M101.toluene_feed.flow_mol_phase_comp[0, "Liq", "toluene"],
        "hydrogen": fs.M101.hydrogen_feed.flow_mol_phase_comp[0, "Vap", "hydrogen"],
    }
    return Case(fs.model(), inputs | others, inputs, d)


def methanol():
    """The purge may fall below 10 %, and the conversion is a disturbance. Cost: its objective / -1000."""
    fs = methanol_example().fs
    for part in (fs.objective, fs.S101.split_fraction_lb, fs.R101.conversion_lb, fs.R101.conversion_ub):
        part.deactivate()
    fs.cost = pyo.Objective(expr=-fs.objective.expr / 1e3)
    purge = fs.S101.split_fraction[0, "purge"]
    purge.setlb(1e-4)
    fs.R101.conversion.fix(0.85)
    others = {"R101 duty": fs.R101.heat_duty[0], "T101 dP": fs.T101.deltaP[0], "F101 dP": fs.F101.deltaP[0]}
    d = {"CO": fs.CO.outlet.flow_mol[0], "conversion": fs.R101.conversion}
    return Case(fs.model(), {"purge": purge} | others, {"purge": purge}, d)


def ro_vertex():
    """WaterTAP's reverse osmosis with energy recovery, unchanged. The cost is per cubic metre."""
    fs = watertap("RO_with_energy_recovery.RO_with_energy_recovery").fs
    flow = fs.feed.properties[0].flow_mass_phase_comp
    d = {"water": flow["Liq", "H2O"], "salt": flow["Liq", "NaCl"], "permeability": fs.RO.A_comp[0, "H2O"]}
    return Case(fs.model(), {"area": fs.RO.area}, {}, d)


def ro():
    """The membrane is bought (60 m2), and the recovery is free."""
    case = ro_vertex()
    fs = case.model.fs
    fs.RO.area.fix(60)
    fs.RO.recovery_mass_phase_comp[0, "Liq", "H2O"].unfix()
    inputs = {"pressure": fs.P1.control_volume.properties_out[0].pressure}
    return replace(case, handles=inputs, inputs=inputs)


def pfr():
    """Saponification in IDAES's plug-flow reactor. The feed rate trades yield against throughput."""
    from idaes.models.unit_models import PFR

    fs = saponification(PFR, dynamic=False)
    R = fs.R
    for variable, value in ((R.length, 0.5), (R.area, 3e-3)):
        variable.fix(value)
    feed(R)
    R.initialize()
    F, c = R.inlet.flow_vol[0], R.outlet.conc_mol_comp
    fs.cost = pyo.Objective(expr=-F * (10 * c[0, "Ethanol"] - 500))
    d = {"T_in": R.inlet.temperature[0], "NaOH_in": R.inlet.conc_mol_comp[0, "NaOH"]}
    y = {"F": F, "T": R.outlet.temperature[0], "NaOH": c[0, "NaOH"], "Ethanol": c[0, "Ethanol"]}
    return Case(fs.model(), {"F": F}, {"F": F}, d, y)


def oaro():
    """WaterTAP's osmotically assisted reverse osmosis, unchanged."""
    fs = watertap("oaro.oaro").fs
    flow = fs.feed.properties[0].flow_mass_phase_comp
    pressures = {name: getattr(fs, name).control_volume.properties_out[0].pressure for name in ("P1", "P2")}
    return Case(
        fs.model(), pressures | {"area": fs.OARO.area}, {}, {j: flow["Liq", j] for j in ("H2O", "NaCl")}
    )


def nanofiltration():
    """WaterTAP's nanofiltration, with a membrane of 90 % of the optimal area."""
    fs = watertap("nf_dspmde.nf").fs
    unit, state = fs.NF.nfUnit, fs.feed.properties[0]
    unit.area.fix(0.9 * unit.area.value)
    handles = {"pressure": fs.NF.pump.outlet.pressure[0], "velocity": unit.velocity[0, 0]}
    d = {"flow": state.flow_vol_phase["Liq"], "calcium": state.conc_mass_phase_comp["Liq", "Ca_2+"]}
    return Case(fs.model(), handles, {}, d)


def membrane_distillation():
    """WaterTAP's membrane distillation with recirculation, unchanged."""
    fs = watertap("MD.MD_single_stage_continuous_recirculation").fs
    flow = fs.feed.properties[0].flow_mass_phase_comp
    return Case(fs.model(), {}, {}, {j: flow["Liq", j] for j in ("H2O", "TDS")})


def dynamic_cstr(*, pid=False, index_one=False):
    """IDAES's dynamic CSTR. Its constant volume and water concentration pin a holdup, so its index is two."""
    from idaes.models.control.controller import ControllerMVBoundType, ControllerType, PIDController
    from idaes.models.unit_models import CSTR

    fs = saponification(CSTR, dynamic=True, has_holdup=True, has_heat_transfer=True)
    R, m = fs.R, fs.model()
    if pid:
        fs.TC = PIDController(
            process_var=R.outlet.temperature,
            manipulated_var=R.heat_duty,
            controller_type=ControllerType.PI,
            mv_bound_type=ControllerMVBoundType.NONE,
            calculate_initial_integral=False,
        )
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4, wrt=fs.time, scheme="BACKWARD")
    feed(R)
    R.volume.fix(1.5e-3)
    R.outlet.flow_vol[:].set_value(1e-3)
    for (_, j), c in R.outlet.conc_mol_comp.items():
        c.set_value(55388.0 if j == "H2O" else 50.0)
    if index_one:
        fs.level = pyo.Constraint(fs.time, rule=lambda b, t: R.outlet.flow_vol[t] == R.inlet.flow_vol[t])
        R.control_volume.properties_out[:].conc_water_eqn.deactivate()
    if pid:
        for variable, value in (
            (fs.TC.gain_p, 5e3),
            (fs.TC.gain_i, 2e3),
            (fs.TC.mv_ref, 0),
            (fs.TC.setpoint, 310),
        ):
            variable.fix(value)
    end, c = fs.time.last(), R.outlet.conc_mol_comp
    sales = R.outlet.flow_vol[end] * (10 * c[end, "Ethanol"] - 5 * R.inlet.conc_mol_comp[end, "EthylAcetate"])
    fs.cost = pyo.Objective(expr=2e-6 * R.heat_duty[end] + 1e-11 * R.heat_duty[end] ** 2 - sales)
    return sp.NonlinearPlant(
        m,
        inputs={"F": R.inlet.flow_vol} | ({"T_set": fs.TC.setpoint} if pid else {"Q": R.heat_duty}),
        disturbances={"T_in": R.inlet.temperature, "NaOH_in": R.inlet.conc_mol_comp[:, "NaOH"]},
        measurements={"T": R.outlet.temperature} | {j: c[:, j] for j in ("NaOH", "EthylAcetate", "Ethanol")},
        Wd=[3, 5],
        Wn=[0.3, 0.5, 0.5, 0.5],
    )


def saponification(reactor, *, dynamic, **options):
    from idaes.core import FlowsheetBlock
    from idaes.models.properties.examples import saponification_reactions, saponification_thermo

    m = pyo.ConcreteModel()
    fs = m.fs = FlowsheetBlock(
        dynamic=dynamic, **({"time_set": [0, 100], "time_units": pyo.units.s} if dynamic else {})
    )
    fs.props = saponification_thermo.SaponificationParameterBlock()
    fs.rxn = saponification_reactions.SaponificationReactionParameterBlock(property_package=fs.props)
    fs.R = reactor(property_package=fs.props, reaction_package=fs.rxn, has_heat_of_reaction=True, **options)
    _models.append(m)
    return fs


def feed(R):
    for j, c in {"H2O": 55388, "NaOH": 100, "EthylAcetate": 100, "SodiumAcetate": 0, "Ethanol": 0}.items():
        R.inlet.conc_mol_comp[:, j].fix(c)
    for variable, value in (
        (R.inlet.temperature, 303.15),
        (R.inlet.pressure, 101325),
        (R.inlet.flow_vol, 1e-3),
    ):
        variable.fix(value)


# A block refers to its model only weakly.
_models = []


def watertap(module):
    _models.append(importlib.import_module(f"watertap.flowsheets.{module}").main())
    return _models[-1]


def methanol_example():
    with _importable(_examples() / "flowsheets"):
        _models.append(importlib.import_module("methanol_flowsheet_w_recycle").main(pyo.ConcreteModel()))
    return _models[-1]


def notebook(path):
    """Execute an installed notebook's code, without the cells that only test or display figures."""
    file, space = _examples() / path, {}
    with _importable(file.parent):
        for cell in json.loads(file.read_text(encoding="utf-8"))["cells"]:
            text = "".join(cell["source"])
            is_idle = any(
                word in text for word in ("pytest.approx", ".report()", "create_stream_table_dataframe(")
            )
            if cell["cell_type"] == "code" and not is_idle:
                exec(text, space)
    _models.append(space["m"])
    return space["m"]


@contextlib.contextmanager
def stock_solvers():
    """The examples' solver names give this package's Ipopt, and what they print is dropped."""
    sp.use_for_idaes(replace=True)
    logging.disable(logging.ERROR)
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            yield
    finally:
        logging.disable(logging.NOTSET)
        sp.use_for_idaes(False)


@contextlib.contextmanager
def _importable(folder):
    sys.path.append(str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def _examples():
    return Path(importlib.util.find_spec("idaes_examples").origin).parent / "notebooks" / "docs"
