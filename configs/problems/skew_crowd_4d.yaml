# A congested crowd in four dimensions with no symmetry: the ends are stretched along different axes.
# Source: a benchmark of this project.
problem:
  initial:
    Gaussian:
      mean: [0, 0, 0, 0]
      cov: [[0.1, 0.05, 0, 0], [0.05, 0.08, 0, 0.02], [0, 0, 0.03, 0], [0, 0.02, 0, 0.2]]
  target:
    Gaussian:
      mean: [2, -1, 0.5, 0]
      cov: [[0.05, 0, 0.02, 0], [0, 0.15, 0, -0.05], [0.02, 0, 0.1, 0], [0, -0.05, 0, 0.06]]
  dynamics: {sigma: 0.5}
  cost:
    - Congestion: {R: 0.5, c: 0.2, gamma: 0.7}
