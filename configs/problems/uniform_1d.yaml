# From one uniform law to a wider one: both ends have sharp edges.
# Source: a benchmark of this project.
problem:
  initial: {Uniform: {low: [-1.0], high: [0.0]}}
  target: {Uniform: {low: [1.0], high: [3.0]}}
  dynamics: {sigma: 0.3}
  cost:
    - Kinetic: {R: 0.5}
  horizon: 1.0
