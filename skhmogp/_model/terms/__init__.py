"""The terms whose sum is the model: shapes along the inputs, and groupings of the rows."""
