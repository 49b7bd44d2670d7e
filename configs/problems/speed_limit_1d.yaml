# A crowd with a top speed, which is drawn to a point that most of it cannot reach in time.
# Source: a benchmark of this project.
problem:
  initial: {Gaussian: {mean: [0.0], cov: 0.09}}
  terminal_cost:
    - Attraction: {center: [2.0], weight: 2.0}
  dynamics: {sigma: 0.4}
  cost:
    - Kinetic: {R: 0.5}
    - Aversion: {weight: 1.0}
  controls: {Box: {low: [-1.7], high: [1.7]}}
