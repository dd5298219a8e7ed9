"""What was measured of a channel: one linear map S for each kind of pilot."""
