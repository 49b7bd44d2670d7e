# The paper's recipe for DeepADMM: residual sigmoid networks at 6 x 100, r = 0.1, 512 uniform points.
# This form is for the congestion tests: no quadratic head, and the density capped at 5.
# The paper does not state the domain, the optimiser's settings or the numbers of steps.
model:
  class_path: mfot_lightning.DeepADMMModule
  init_args:
    network: residual
    width: 100
    depth: 6
    time_terms: 0
    base: false
    density_cap: 5.0
    q_network: true
    flux_network: true
    q_steps: 1
    r: 0.1
    optimiser: soap
    learning_rate: 0.005
    tolerance: 1.0e-9  # never reached; at 0 the learning rate would not fall
    iterations: 5000
data:
  init_args:
    points: 512
    sampling: uniform
