# The paper's congestion, at a door in a wall that holds.
# Source: a benchmark of this project.
problem:
  initial: {Gaussian: {mean: [-2.2, 0.0], cov: 0.16}}
  target: {Gaussian: {mean: [2.2, 0.0], cov: 0.16}}
  dynamics: {sigma: 0.4}
  cost:
    - Congestion: {R: 0.5, c: 0.2, gamma: 1.0}
  domain:
    outline: {Box: {low: [-4.0, -2.0], high: [4.0, 2.0]}}
    walls:
      - Box: {low: [-0.2, -3.0], high: [0.2, 0.4]}
      - Box: {low: [-0.2, 1.0], high: [0.2, 3.0]}
