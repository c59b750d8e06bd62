"""The forms in which the derivatives are found. Only `_choice` knows which there are."""
