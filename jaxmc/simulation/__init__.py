"""Scenarios, channel models and drawn pilots. Estimators never import this."""
