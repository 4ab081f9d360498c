"""What is refused, left out or warned of in a table that could be read."""
