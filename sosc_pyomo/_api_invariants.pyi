from sosc_pyomo.analysis.gradient import gradient_estimator as gradient_estimator
from sosc_pyomo.analysis.gradient import gradient_loss as gradient_loss
from sosc_pyomo.design.from_data import from_data as from_data
from sosc_pyomo.design.setpoint_law import setpoint_law as setpoint_law
from sosc_pyomo.files.history import read_history as read_history
