"""IDAES initialises a flash of benzene and toluene, and finds the heat that gives a vapour of a wanted purity."""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.solvers import get_solver
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models.unit_models import Flash

m = pyo.ConcreteModel()
m.sheet = FlowsheetBlock(dynamic=False)
m.sheet.properties = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal")
flash = m.sheet.flash = Flash(property_package=m.sheet.properties)
flash.inlet.flow_mol.fix(2)
flash.inlet.temperature.fix(360)
flash.inlet.pressure.fix(101_325)
flash.inlet.mole_frac_comp[0, "benzene"].fix(0.45)
flash.inlet.mole_frac_comp[0, "toluene"].fix(0.55)
flash.heat_duty.fix(15_000)
flash.deltaP.fix(0)
flash.initialize()

flash.heat_duty.unfix()
m.purity = pyo.Constraint(expr=flash.vap_outlet.mole_frac_comp[0, "benzene"] >= 0.58)
m.yield_ = pyo.Objective(expr=flash.vap_outlet.flow_mol[0], sense=pyo.maximize)
pyo.assert_optimal_termination(get_solver().solve(m))
print(pyo.value(m.yield_), flash.heat_duty[0].value, flash.vap_outlet.temperature[0].value)
