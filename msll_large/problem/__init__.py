"""What is to be fitted: experiments, inputs, options and thresholds, as plain data."""
