# A linear-quadratic game, in which the mean enters the drift and the cost.
# Source: a benchmark of this project.
problem:
  initial: {Gaussian: {mean: [1.0, -1.0], cov: [[0.6, 0.2], [0.2, 0.4]]}}
  target: {Gaussian: {mean: [-1.0, 2.0], cov: [[0.3, -0.1], [-0.1, 0.5]]}}
  dynamics: {A: [[0.0, 1.0], [-1.0, -0.2]], A_bar: [[0.9, -0.8], [0.5, -1.0]], sigma: 0.6}
  cost:
    - Kinetic: {R: 0.5}
    - QuadraticState: {Q: 0.3, Q_bar: 1.0}
  horizon: 1.5
  equilibrium: nash
