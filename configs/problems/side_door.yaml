# The only door is off the straight route.
# Source: a benchmark of this project.
problem:
  initial: {Gaussian: {mean: [-3.0, 0.0], cov: 0.1}}
  target: {Gaussian: {mean: [3.0, 0.0], cov: 0.1}}
  dynamics: {sigma: 0.7}
  cost:
    - Kinetic: {R: 0.5}
    - Box: {low: [-0.4, -9.0], high: [0.4, 1.5], weight: 100.0, sharpness: 20.0}
    - Box: {low: [-0.4, 2.5], high: [0.4, 9.0], weight: 100.0, sharpness: 20.0}
  horizon: 1.0
