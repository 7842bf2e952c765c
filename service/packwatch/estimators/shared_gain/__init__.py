"""The default estimator: one filter for the string, and one gain for all cells' deviations from it."""
