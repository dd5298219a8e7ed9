"""Time the jaxmc on this process's path, whenever earlier.py asks. It uses only a03b2ed's names.

Each line of input names a file of pilots and a method, and is answered by the ms and the NMSE.
"""

import json
import sys
from functools import partial

import numpy as np
from setups import mean_db
from timing import seconds

import jaxmc

if __name__ == "__main__":
    for line in sys.stdin:
        path, method = json.loads(line)
        with np.load(path) as file:
            parts = dict(file)
        channels = parts.pop("channels")
        pilots = (jaxmc.BeamObservation if "combiner" in parts else jaxmc.Observation)(**parts)
        call = partial(jaxmc.estimate, pilots, method, wideband=channels.ndim == 4)
        taken, estimates = seconds(call, 0.4)
        print(json.dumps([1e3 * taken / len(channels), mean_db(estimates, channels)]), flush=True)
