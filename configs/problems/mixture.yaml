# Four groups spread to eight on a circle, around three discs.
# Source: Liu et al., "Generalized Schrödinger Bridge Matching".
problem:
  initial:
    GaussianMixture:
      weights: [1, 1, 1, 1]
      means: [[4.0, 0.0], [0.0, 4.0], [-4.0, 0.0], [0.0, -4.0]]
      covs: 1.0
  target:
    GaussianMixture:
      weights: [1, 1, 1, 1, 1, 1, 1, 1]
      means:  # evenly spaced on the circle of radius 16
        - [16.0, 0.0]
        - [11.31370849898476, 11.31370849898476]
        - [0.0, 16.0]
        - [-11.31370849898476, 11.31370849898476]
        - [-16.0, 0.0]
        - [-11.31370849898476, -11.31370849898476]
        - [0.0, -16.0]
        - [11.31370849898476, -11.31370849898476]
      covs: 1.0
  dynamics: {sigma: 1.0}
  cost:
    - Kinetic: {R: 0.5}
    - Disc: {center: [6.0, 6.0], radius: 1.5, weight: 1500.0, sharpness: 100.0}
    - Disc: {center: [6.0, -6.0], radius: 1.5, weight: 1500.0, sharpness: 100.0}
    - Disc: {center: [-6.0, -6.0], radius: 1.5, weight: 1500.0, sharpness: 100.0}
    - Entropy: {weight: 5.0}
  horizon: 1.0
