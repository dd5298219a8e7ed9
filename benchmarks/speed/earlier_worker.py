"""Time the jaxmc on this process's path, whenever earlier.py asks.

Each line of input names a file of pilots and a method, and is answered by the ms and the NMSE.
"""

import json
import sys
import time

import numpy as np

import jaxmc

if __name__ == "__main__":
    for line in sys.stdin:
        path, method = json.loads(line)
        with np.load(path) as file:
            parts = dict(file)
        channels = parts.pop("channels")
        pilots = (jaxmc.BeamObservation if "combiner" in parts else jaxmc.Observation)(**parts)
        link, times = {"wideband": channels.ndim == 4}, []
        while sum(times) < 0.4:
            start = time.perf_counter()
            estimates = np.asarray(jaxmc.estimate(pilots, method, **link))
            times.append(time.perf_counter() - start)
        nmse_db = float(jaxmc.nmse_db(estimates, channels, **link).mean())
        print(json.dumps([1e3 * np.median(times) / len(channels), nmse_db]), flush=True)
