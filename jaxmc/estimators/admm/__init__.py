"""The ADMM step, and the fixed, unrolled and adaptive estimators that share it."""
