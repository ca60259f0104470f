"""The forward model: PSFs, leakage parameters, harmonics, Mueller response, prediction."""
