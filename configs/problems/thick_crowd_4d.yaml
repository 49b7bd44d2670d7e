# A crowd in four dimensions that is up to forty times as dense as c, so that it spreads before it moves.
# Source: a benchmark of this project.
problem:
  initial: {Gaussian: {mean: [0, 0, 0, 0], cov: 0.08}}
  target: {Gaussian: {mean: [1.5, 1.5, 1.5, 1.5], cov: 0.08}}
  dynamics: {sigma: 0.7}
  cost:
    - Congestion: {R: 0.5, c: 0.1, gamma: 1.0}
