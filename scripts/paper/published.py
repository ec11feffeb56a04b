"""The results that Choi and Oh report in "Dual-Homotopy Framework for Constrained EM Algorithm"."""

# The mean error and its standard deviation for π, μ and Σ, and then the share of successes.
GAUSSIAN = {
    "Adaptive DHEM": ([(0.066, 0.044), (0.589, 0.310), (1.376, 0.918)], 0.96),
    "Barrier": ([(0.121, 0.081), (0.933, 0.565), (1.623, 1.012)], 0.88),
    "DAEM": ([(0.100, 0.031), (1.625, 0.694), (3.276, 1.454)], 1.0),
    "DHEM": ([(0.099, 0.065), (1.079, 0.626), (2.494, 1.502)], 1.0),
    "EM": ([(0.121, 0.081), (0.933, 0.562), (1.623, 1.002)], 0.9),
}

# The mean error and its standard deviation for π and λ.
ZERO_INFLATED = {
    "Adaptive DHEM": [(-0.003, 0.007), (-0.010, 0.123)],
    "Barrier": [(-0.003, 0.007), (-0.010, 0.123)],
    "DAEM": [(-0.431, 0.030), (-0.293, 0.002)],
    "DHEM": [(-0.431, 0.030), (-0.293, 0.002)],
    "EM": [(0.270, 0.037), (3.171, 0.274)],
}

# π₁ to π₃, λ₁ to λ₃, β₁, β₃, ∇Q(β₁) and ∇Q(β₃), with the digits that are printed.
AARSET = {
    "Adaptive DHEM": "0.24 0.51 0.25 0.26 0.025 2.5e-151 0.57 78.09 4.4e-06 -1.1e-07",
    "Barrier": "0.13 0.62 0.26 1.05 0.026 2.9e-152 1.00 78.57 2.1 -1.3e-10",
    "DAEM": "0.33 0.33 0.33 0.027 0.022 0.027 0.95 0.95 2.7e-13 -4.3e-14",
    "DHEM": "0.13 0.62 0.26 1.05 0.026 2.9e-152 1.00 78.57 2.1 -1.3e-10",
    "EM": "0.13 0.62 0.26 1.04 0.026 2.9e-152 1.56 78.57 6.7e-16 -1.4e-14",
}
