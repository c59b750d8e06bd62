"""Multiple shooting: from unknowns and nodes to residuals, gaps and their derivatives."""
