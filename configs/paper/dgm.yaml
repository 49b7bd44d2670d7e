# The paper's recipe for DGM: the gated network at 2 x 40, penalised ends, 500 uniform points.
# This form is for the LQ tests. The paper does not state the domain, the optimiser or the number of
# iterations. On a wider domain most points see no mass, and in 2-D the run stays near u = 0.
model:
  class_path: mfot_lightning.DGMModule
  init_args:
    network: dgm
    width: 40
    depth: 2
    time_terms: 0
    exact_ends: false
    initial_weight: 20.0
    terminal_weight: 50.0
    kfp_weight: 20.0
    hjb_weight: 1.0
    continuation: false
    optimiser: gauss_newton
    learning_rate: 0.001
    tolerance: 0.0
    iterations: 80
data:
  init_args:
    points: 500
    sampling: uniform
    margin: 2.0
