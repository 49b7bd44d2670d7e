# Eight groups on a circle gather at its centre, in two dimensions, under a terminal cost.
# Source: Ruthotto, Osher, Li, Nurbekyan and Fung, "A Machine Learning Framework for Solving
# High-Dimensional Mean Field Game and Mean Field Control Problems".
problem:
  initial:
    GaussianMixture:
      weights: [1, 1, 1, 1, 1, 1, 1, 1]
      means:  # evenly spaced on the circle of radius 4
        - [4.0, 0.0]
        - [2.82842712474619, 2.82842712474619]
        - [0.0, 4.0]
        - [-2.82842712474619, 2.82842712474619]
        - [-4.0, 0.0]
        - [-2.82842712474619, -2.82842712474619]
        - [0.0, -4.0]
        - [2.82842712474619, -2.82842712474619]
      covs: 0.3
  dynamics: {sigma: 0.0}
  cost:
    - Kinetic: {R: 1.0}
  terminal_cost:
    - RelativeEntropy:
        law: {Gaussian: {mean: [0.0, 0.0], cov: 0.3}}
        weight: 5.0
  horizon: 1.0
