"""What a fit returns: the result, its uncertainty, diagnosis, report and predictions."""
