# A crowd in six dimensions that splits into four groups, and pays for the logarithm of its density.
# Source: a benchmark of this project.
# Along the columns of I - 1/3 it is six independent problems on a line, which give its optimum:
# two end in 0.3 N(-1.5, 0.1) + 0.7 N(1.5, 0.1), and four in N(0.75, 0.1).
problem:
  initial: {Gaussian: {mean: [0, 0, 0, 0, 0, 0], cov: 0.25}}
  target:
    GaussianMixture:
      weights: [0.09, 0.21, 0.21, 0.49]
      means:
        - [-1.5, -1.5, 0.75, 0.75, 0.75, 0.75]
        - [-2.5, 0.5, -0.25, -0.25, -0.25, -0.25]
        - [0.5, -2.5, -0.25, -0.25, -0.25, -0.25]
        - [-0.5, -0.5, -1.25, -1.25, -1.25, -1.25]
      covs: 0.1
  dynamics: {sigma: 0.7}
  cost:
    - Kinetic: {R: 0.5}
    - Entropy: {weight: 0.5}
  horizon: 1.0
