"""From the user's functions to values and derivatives."""
