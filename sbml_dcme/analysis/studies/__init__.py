"""How the steady state depends on the parameters: sweeps and sensitivities."""
