"""The two result tables of "Deep Learning for Mean Field Optimal Transport", as printed."""

METHODS = ("direct", "dgm", "admm")
_KEYS = ("cost", "relative_error", "control_error", "w2", "density_error")
_ROWS = {
    ("lq_1d", "direct"): (2.099, 0.0124, 0.021, 0.002, 0.006),
    ("lq_1d", "dgm"): (2.096, 0.0141, 0.003, 0.043, 0.00004),
    ("lq_1d", "admm"): (2.077, 0.0229, 0.011, 0.031, 0.001),
    ("lq_2d", "direct"): (4.117, 0.0139, 0.074, 0.043, 0.007),
    ("lq_2d", "dgm"): (3.935, 0.0563, 0.043, 0.403, 0.00005),
    ("lq_2d", "admm"): (4.054, 0.0289, 0.131, 0.561, 0.015),
}
#: By problem and method, under the keys of a report.
FIGURES = {key: dict(zip(_KEYS, row, strict=True)) for key, row in _ROWS.items()}
#: The paper's relative errors are against these, which are not the exact optima.
OPTIMAL_COSTS = {"lq_1d": 2.126, "lq_2d": 4.175}
