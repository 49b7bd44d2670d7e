# Plain optimal transport between two correlated Gaussians, without noise.
# Source: a benchmark of this project.
problem:
  initial: {Gaussian: {mean: [0.0, 0.0], cov: [[1.0, 0.5], [0.5, 0.5]]}}
  target: {Gaussian: {mean: [3.0, 1.0], cov: [[0.3, -0.2], [-0.2, 0.8]]}}
  dynamics: {sigma: 0.0}
  cost:
    - Kinetic: {R: 0.5}
  horizon: 1.0
