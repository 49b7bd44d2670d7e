# Finite volumes in up to three dimensions, with no training, for walls and limits on density.
auto: [grid]
