"""The posterior of a Gaussian channel whose power spectrum is learned from its pilots."""
