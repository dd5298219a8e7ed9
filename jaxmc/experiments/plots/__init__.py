"""Figures. Importing these imports matplotlib, which is slow."""
