"""do-mpc holds a pendulum upright for 20 samples."""

import casadi as ca
import do_mpc
import numpy as np

model = do_mpc.model.Model("continuous")
angle, rate = model.set_variable("_x", "angle"), model.set_variable("_x", "rate")
torque = model.set_variable("_u", "torque")
model.set_rhs("angle", rate)
model.set_rhs("rate", ca.sin(angle) + torque)
model.setup()

controller = do_mpc.controller.MPC(model)
controller.set_param(n_horizon=20, t_step=0.2)
controller.settings.supress_ipopt_output()
controller.set_objective(mterm=angle**2, lterm=angle**2 + 0.1 * rate**2)
controller.set_rterm(torque=0.1)
controller.bounds["lower", "_u", "torque"], controller.bounds["upper", "_u", "torque"] = -1.2, 1.2
controller.setup()
plant = do_mpc.simulator.Simulator(model)
plant.set_param(t_step=0.2)
plant.setup()

state = controller.x0 = plant.x0 = np.array([[0.9], [0.2]])
controller.set_initial_guess()
for _ in range(20):
    state = plant.make_step(controller.make_step(state))
print(*state.ravel(), *controller.data["_u"].ravel())
