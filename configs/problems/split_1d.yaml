# One Gaussian splits into two unequal modes, so the control is far from linear.
# Source: a benchmark of this project.
problem:
  initial: {Gaussian: {mean: [0.0], cov: 0.25}}
  target:
    GaussianMixture: {weights: [0.3, 0.7], means: [[-2.0], [1.5]], covs: [0.16, 0.09]}
  dynamics: {sigma: 0.7}
  cost:
    - Kinetic: {R: 0.5}
  horizon: 1.0
