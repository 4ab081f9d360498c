"""What the rows were measured at: the regression, and a question as weights on its curves."""
