# The straight route leads into a dead end.
# Source: a benchmark of this project.
problem:
  initial: {Gaussian: {mean: [-3.0, 0.2], cov: 0.1}}
  target: {Gaussian: {mean: [3.0, 0.0], cov: 0.1}}
  dynamics: {sigma: 0.7}
  cost:
    - Kinetic: {R: 0.5}
    - Box: {low: [0.0, -1.8], high: [0.8, 1.8], weight: 100.0, sharpness: 20.0}
    - Box: {low: [-1.5, 1.0], high: [0.8, 1.8], weight: 100.0, sharpness: 20.0}
    - Box: {low: [-1.5, -1.8], high: [0.8, -1.0], weight: 100.0, sharpness: 20.0}
  horizon: 1.0
