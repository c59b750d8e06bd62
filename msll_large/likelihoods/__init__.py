"""From predictions to weighted residuals: one class for each kind of noise."""
