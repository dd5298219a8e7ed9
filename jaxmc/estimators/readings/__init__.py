"""Other readings of the same pilots, and their trial by the evidence."""
