"""The default estimator, which chooses among the others."""
