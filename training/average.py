"""Average the weights of a model's last stages, which smooths what each stage's draws have left.

python training/average.py OUT STAGE [STAGE ...]
"""

import argparse
from pathlib import Path

import jax
import numpy as np

import jaxmc


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the file to write")
    parser.add_argument("stages", nargs="+", help="model files, or shipped models")
    options = parser.parse_args()
    models = [jaxmc.load_model(stage) for stage in options.stages]
    weights = jax.tree.map(lambda *each: np.mean(each, axis=0), *(x.weights for x in models))
    jaxmc.save_model(models[-1].with_weights(weights), options.out)
    print(f"Wrote {options.out}.")


if __name__ == "__main__":
    main()
