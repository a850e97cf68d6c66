"""parmest fits a saturation curve, and estimates the covariance of its two parameters."""

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.parmest import parmest
from pyomo.contrib.parmest.experiment import Experiment

DOSES, RATES = [0.5, 1, 2, 4, 8, 16], [0.93, 1.55, 2.46, 3.31, 3.95, 4.47]


class Run(Experiment):
    def __init__(self, dose, rate):
        self.dose, self.rate = dose, rate

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.top, m.half, m.rate = pyo.Var(initialize=3), pyo.Var(initialize=1, bounds=(0, None)), pyo.Var(initialize=1)
        m.top.fix()
        m.half.fix()
        m.law = pyo.Constraint(expr=m.rate * (m.half + self.dose) == m.top * self.dose)
        m.experiment_outputs, m.unknown_parameters, m.measurement_error = (pyo.Suffix() for _ in range(3))
        m.experiment_outputs[m.rate], m.measurement_error[m.rate] = self.rate, None
        m.unknown_parameters.update((own, pyo.ComponentUID(own)) for own in (m.top, m.half))
        return m


estimator = parmest.Estimator([Run(*pair) for pair in zip(DOSES, RATES)], obj_function="SSE")
misfit, fitted = estimator.theta_est()
print(misfit, *np.ravel(list(dict(fitted).values())), *np.ravel(estimator.cov_est()))
