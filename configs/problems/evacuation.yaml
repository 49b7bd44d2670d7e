# Selfish agents leave a room by a narrow exit nearby, or by a wide one further off.
# Source: a benchmark of this project.
problem:
  initial: {Gaussian: {mean: [-0.6, 0.0], cov: 0.25}}
  terminal_cost: []
  dynamics: {sigma: 0.4}
  cost:
    - Congestion: {R: 1.0, c: 0.2, gamma: 1.0}
    - Waiting: {weight: 2.0}
  horizon: 3.0
  equilibrium: nash
  domain:
    outline: {Box: {low: [-3.2, -2.0], high: [3.2, 2.0]}}
    walls:
      - Box: {low: [-3.0, -3.0], high: [-2.6, 0.6]}
      - Box: {low: [-3.0, 1.0], high: [-2.6, 3.0]}
      - Box: {low: [2.6, -3.0], high: [3.0, -0.6]}
      - Box: {low: [2.6, 0.6], high: [3.0, 3.0]}
    exits:
      - Box: {low: [-3.2, -2.0], high: [-3.0, 2.0]}
      - Box: {low: [3.0, -2.0], high: [3.2, 2.0]}
