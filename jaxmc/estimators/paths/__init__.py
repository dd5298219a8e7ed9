"""Fitting separate paths with continuous angles."""
