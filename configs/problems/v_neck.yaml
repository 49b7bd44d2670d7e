# A crowd that prefers to spread out passes through a narrow neck.
# Source: Liu et al., "Generalized Schrödinger Bridge Matching".
problem:
  initial: {Gaussian: {mean: [-7.0, 0.0], cov: 0.2}}
  target: {Gaussian: {mean: [7.0, 0.0], cov: 0.2}}
  dynamics: {sigma: 1.0}
  cost:
    - Kinetic: {R: 0.5}
    - Quadric: {center: [0.0, 0.0], Q: [5.0, -1.0], level: -0.36, weight: 3000.0}
    - Entropy: {weight: 8.0}
  horizon: 1.0
