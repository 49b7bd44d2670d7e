# Linear-quadratic with full matrices, and the mean in both the drift and the cost.
# Source: a benchmark of this project.
problem:
  initial: {Gaussian: {mean: [1.0, -1.0], cov: [[0.6, 0.2], [0.2, 0.4]]}}
  target: {Gaussian: {mean: [-1.0, 2.0], cov: [[0.3, -0.1], [-0.1, 0.5]]}}
  dynamics:
    A: [[0.0, 1.0], [-1.0, -0.2]]
    A_bar: [[0.3, 0.0], [0.2, -0.4]]
    B: [[1.0, 0.0], [0.5, 1.0]]
    sigma: [[0.7, 0.0], [0.2, 0.4]]
  cost:
    - Kinetic: {R: [[0.5, 0.1], [0.1, 0.8]]}
    - QuadraticState: {Q: [[0.4, 0.1], [0.1, 0.2]], Q_bar: 0.1}
  horizon: 1.5
