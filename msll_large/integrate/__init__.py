"""Local Linearization schemes, step control, sensitivities and Lyapunov exponents."""
