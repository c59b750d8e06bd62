"""Multiple shooting: experiments, nodes, the Gauss-Newton search, and the result."""
