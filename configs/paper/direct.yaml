# The paper's recipe for the direct method: Euler, 300 particles, 20 steps, a 6 x 60 network.
# The paper does not state the activation, the optimiser's settings or the number of iterations.
model:
  class_path: mfot_lightning.DirectControlModule
  init_args:
    width: 60
    depth: 6
    waves: 0
    time_terms: 0
    activation: tanh
    scheme: euler
    time_steps: 20
    max_time_steps: 20
    grading: 0.0
    jitter: false
    penalty: linear
    c_w: 10.0
    multiplier: false
    warm_start: 0
    ease_in: false
    optimiser: soap
    learning_rate: 0.002
    tolerance: 0.0003
    iterations: 3000
data:
  init_args:
    particles: 300
    quasi_random: false
