# A congested crowd in five dimensions.
# Source: Baudelet, Frénais, Laurière, Machtalay and Zhu, "Deep Learning for Mean Field
# Optimal Transport", congestion case 3 with local dependence.
problem:
  initial: {Gaussian: {mean: [0, 0, 0, 0, 0], cov: 0.1}}
  target: {Gaussian: {mean: [2, 2, 2, 2, 2], cov: 0.1}}
  dynamics: {sigma: 1.0}
  cost:
    - Congestion: {R: 0.5, c: 1.0, gamma: 1.0}
  horizon: 1.0
