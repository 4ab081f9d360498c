"""From a fitted model to new rows, with the calibration of their bands."""
