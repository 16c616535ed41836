"""Studies of a model's parameters: sweeps, sensitivities, likelihoods and fits."""
