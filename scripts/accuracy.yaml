# What the defaults must reach on the shipped problems: upper limits on cost_error, control_error and
# w2, which accuracy.py defines. The tests run the `quick` methods, and `make accuracy` all.
lq_1d:
  optimum: 2.130153
  quick: [direct, dgm, admm]
  limits:
    direct: [0.005, 0.002, 0.01]
    dgm: [0.0005, 0.00001, 0.002]
    admm: [0.002, 0.0005, 0.005]
    admm_full: [0.002, 0.0005, 0.005]
lq_2d:
  optimum: 4.260307
  quick: [dgm]
  limits:
    direct: [0.005, 0.005, 0.03]
    dgm: [0.001, 0.0001, 0.01]
    admm: [0.003, 0.003, 0.03]
    admm_full: [0.003, 0.003, 0.03]
lq_general_2d:
  optimum: 7.881696
  quick: [dgm]
  limits:
    direct: [0.01, 0.02, 0.05]
    dgm: [0.005, 0.005, 0.03]
lq_10d:
  optimum: 21.30153
  limits:
    direct: [0.01, 0.1, 0.15]
    dgm: [0.005, 0.02, 0.1]
    admm: [0.02, 0.2, 0.25]
lq_50d:
  optimum: 106.50766
  limits:
    dgm: [0.005, 0.3, .inf]
    admm: [0.005, 0.3, .inf]
transport_2d:
  optimum: 5.326751
  quick: [dgm]
  limits:
    direct: [0.005, 0.01, 0.05]
    dgm: [0.005, 0.005, 0.05]
    admm: [0.01, 0.02, 0.08]
no_congestion_1d:
  optimum: 2.000312
  quick: [dgm]
  limits:
    direct: [0.005, .inf, 0.01]
    dgm: [0.005, .inf, 0.01]
    admm: [0.01, .inf, 0.02]
congestion_1d:
  optimum: 1.39237
  limits:
    direct: [0.015, 0.1, 0.02]
    dgm: [0.01, 0.01, 0.02]
    admm: [0.015, 0.03, 0.025]
    admm_full: [0.015, 0.03, 0.025]
# Two samples of these targets are 0.27, 0.17 and 0.16 apart in W2, on the points of the report.
congestion_5d:
  optimum: 14.725
  local_gap: 0.03
  limits: {direct: [0.01, .inf, 0.29], dgm: [0.01, .inf, 0.29], admm: [0.01, .inf, 0.29]}
thick_crowd_4d:
  optimum: 1.2  # good to 1%
  local_gap: 0.03
  limits: {direct: [0.02, .inf, 0.18], dgm: [0.02, .inf, 0.18], admm: [0.02, .inf, 0.18]}
skew_crowd_4d:
  optimum: 1.641  # the bound among nearby flows, from a run of DGM
  local_gap: 0.03
  limits: {direct: [0.02, .inf, 0.18], dgm: [0.02, .inf, 0.18], admm: [0.02, .inf, 0.18]}
aversion_1d:
  optimum: 1.86596
  limits:
    direct: [0.01, 0.05, 0.02]
    dgm: [0.005, 0.005, 0.01]
    admm: [0.005, 0.01, 0.015]
    admm_full: [0.005, 0.01, 0.015]
entropy_1d:
  optimum: 0.606441
  limits:
    direct: [0.03, 0.05, 0.02]
    dgm: [0.01, 0.005, 0.01]
    admm: [0.015, 0.01, 0.015]
split_1d:
  optimum: 1.000119
  limits:
    direct: [0.02, 0.03, 0.12]
    dgm: [0.005, 0.003, 0.05]
    admm: [0.01, 0.01, 0.08]
# In these two, the limit on control_error is 1% of the optimal control's energy.
uniform_1d:
  optimum: 3.1545
  limits:
    dgm: [.inf, 0.063, .inf]
entropy_6d:
  optimum: 1.4543
  mirror: [1, 1, 1, 1, 1, 1]  # the optimum is from common/products.py
  limits:
    direct: [.inf, 0.081, .inf]
    dgm: [.inf, 0.081, .inf]
    admm: [.inf, 0.081, .inf]
pillar:
  optimum: 21.983
  limits:
    direct: [0.02, .inf, 0.07]
u_trap:
  optimum: 30.635
  limits:
    direct: [0.02, .inf, 0.07]
side_door:
  optimum: 26.752
  limits:
    direct: [0.02, .inf, 0.07]
two_doors:
  optimum: 23.573
  limits:
    direct: [0.02, .inf, 0.07]
u_trap_6d:
  optimum: 31.572
  limits:
    direct: [0.04, .inf, 0.4]
s_tunnel:
  optimum: 436.5
  limits:
    direct: [0.03, .inf, 0.15]
v_neck:
  optimum: 130.6
  limits:
    direct: [0.03, .inf, 0.1]
mixture:
  optimum: 49.21
  limits:
    direct: [0.03, .inf, 2.0]
lq_nash_2d:
  optimum: 10.0923  # the cost at the equilibrium
  limits:
    direct: [0.01, 0.02, 0.05]
    dgm: [0.002, 0.002, 0.02]
lq_terminal_2d:
  optimum: 3.15307
  quick: [dgm]
  limits:
    direct: [0.005, 0.01, .inf]
    dgm: [0.005, 0.001, .inf]
speed_limit_1d:
  optimum: 2.6527
  limits:
    direct: [0.003, .inf, .inf]
    dgm: [0.003, .inf, .inf]
ring_2d:
  optimum: 10.69
  limits:
    direct: [0.02, .inf, .inf]
ring_50d:
  optimum: 10.69  # the added coordinates start as the soft target has them, and need not move
  limits:
    direct: [0.04, .inf, .inf]
