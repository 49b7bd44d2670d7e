# A crowd winds between two elliptical walls while its members keep apart.
# Source: Liu et al., "Generalized Schrödinger Bridge Matching".
problem:
  initial: {Gaussian: {mean: [-11.0, -1.0], cov: 0.5}}
  target: {Gaussian: {mean: [11.0, 1.0], cov: 0.5}}
  dynamics: {sigma: 1.0}
  cost:
    - Kinetic: {R: 0.5}
    - Quadric: {center: [5.0, 6.0], Q: [20.0, 1.0], level: 90.0, weight: 1500.0}
    - Quadric: {center: [-5.0, -6.0], Q: [20.0, 1.0], level: 90.0, weight: 1500.0}
    - Interaction: {kernel: {RationalKernel: {width: 1.0}}, weight: 50.0}
  horizon: 1.0
