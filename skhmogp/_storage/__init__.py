"""The stored format: a fitted model as JSON and arrays, and the file that holds them."""
