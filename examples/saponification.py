import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.util.initialization import propagate_state
from idaes.models.properties.examples.saponification_reactions import SaponificationReactionParameterBlock
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.unit_models import CSTR, Feed, Heater, Mixer, MomentumMixingType, Product
from pyomo.network import Arc

import sosc_pyomo as sp


def flowsheet():
    sp.use_for_idaes()
    m = pyo.ConcreteModel()
    fs = m.fs = FlowsheetBlock(dynamic=False)
    fs.props = SaponificationParameterBlock()
    fs.rxn = SaponificationReactionParameterBlock(property_package=fs.props)
    fs.ester, fs.caustic = Feed(property_package=fs.props), Feed(property_package=fs.props)
    fs.mixer = Mixer(property_package=fs.props, momentum_mixing_type=MomentumMixingType.minimize)
    fs.heater, fs.product = Heater(property_package=fs.props), Product(property_package=fs.props)
    fs.reactor = CSTR(property_package=fs.props, reaction_package=fs.rxn, has_heat_of_reaction=True)
    fs.s01 = Arc(source=fs.ester.outlet, destination=fs.mixer.inlet_1)
    fs.s02 = Arc(source=fs.caustic.outlet, destination=fs.mixer.inlet_2)
    fs.s03 = Arc(source=fs.mixer.outlet, destination=fs.heater.inlet)
    fs.s04 = Arc(source=fs.heater.outlet, destination=fs.reactor.inlet)
    fs.s05 = Arc(source=fs.reactor.outlet, destination=fs.product.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)

    for feed, solute, strength, flow in ((fs.ester, "EthylAcetate", 200, 1e-3), (fs.caustic, "NaOH", 500, 5e-4)):
        feed.conc_mol_comp.fix(0)
        feed.conc_mol_comp[0, "H2O"].fix(55388)
        feed.conc_mol_comp[0, solute].fix(strength)
        feed.flow_vol.fix(flow)
        feed.temperature.fix(305)
        feed.pressure.fix(101325)
        feed.initialize()
    fs.heater.heat_duty.fix(1e4)
    fs.reactor.volume.fix(5e-4)
    for arcs, unit in (((fs.s01, fs.s02), fs.mixer), ((fs.s03,), fs.heater), ((fs.s04,), fs.reactor), ((fs.s05,), fs.product)):
        for arc in arcs:
            propagate_state(arc)
        unit.initialize()

    fs.reactor.outlet.temperature.setub(318)
    ethanol = fs.product.flow_vol[0] * fs.product.conc_mol_comp[0, "Ethanol"]
    costs = 7000 * fs.caustic.flow_vol[0] + 1e-6 * fs.heater.heat_duty[0]
    fs.profit = pyo.Objective(expr=3600 * (100 * ethanol - costs) / 1000, sense=pyo.maximize)    # $/h
    return m


def plant():
    fs = (m := flowsheet()).fs
    return sp.from_flowsheet(
        m,
        inputs={"caustic": fs.caustic.flow_vol, "duty": fs.heater.heat_duty},
        disturbances={"feed": fs.ester.flow_vol, "strength": fs.ester.conc_mol_comp[0, "EthylAcetate"]},
        Wd={"feed": "10%", "strength": 20},
        errors={"temperature": 0.5, "pressure": "0.5%", "flow": "2%", "composition": "2%"},
    )
