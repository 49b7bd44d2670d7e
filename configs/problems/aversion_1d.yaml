# A crowd on a line that pays for its own density.
# Source: a benchmark of this project.
problem:
  initial: {Gaussian: {mean: [0.0], cov: 0.04}}
  target: {Gaussian: {mean: [2.0], cov: 0.04}}
  dynamics: {sigma: 0.5}
  cost:
    - Kinetic: {R: 0.25}
    - Aversion: {weight: 1.0}
  horizon: 1.0
