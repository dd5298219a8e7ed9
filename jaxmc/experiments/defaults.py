"""What a comparison holds unless told otherwise. The command's help reads this without JAX."""

DEFAULT_METHODS = (
    "paper",
    "paper-20",
    "constant",
    "unrolled",
    "fast",
    "adaptive",
    "gridless",
    "auto",
)
