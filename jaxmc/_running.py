"""Running a method over a batch, in the way that suits its kind."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._methods import Callback
from jaxmc.estimators.base import Estimator, Names, run
from jaxmc.estimators.outputs import Outputs
from jaxmc.link.geometry import Geometry
from jaxmc.link.observation import AnyObservation, Observation
from jaxmc.runtime.chunks import map_chunks, map_each, map_matrices
from jaxmc.runtime.mappings import is_new

Take = Callable[[np.ndarray], AnyObservation]

_CALLBACK_ENTRIES = 2**17


def run_estimator(
    estimator: Estimator,
    take: Take,
    count: int,
    geometry: Geometry,
    names: Names,
    rehearse: bool = True,
) -> Outputs:
    """With `rehearse`, a later batch of ordinary channels will compile nothing."""
    first = jax.tree.map(lambda part: part[0], take(np.zeros(1, int)))
    kind = jax.tree.structure((estimator, first)), first.values.dtype, jnp.result_type(float)
    new = is_new((kind, geometry, first.values.shape, names, rehearse))
    if not estimator._staged:
        return map_matrices(run, estimator, take, count, geometry.entries, (names,))
    # On the device once, and not at each stage of each channel.
    if jax.local_device_count() == 1:
        estimator = jax.device_put(estimator)
    if new and rehearse and isinstance(first, Observation) and geometry.subcarriers is None:
        estimator._rehearse(first, geometry, names)
    return map_each(lambda one: estimator._estimate(one, geometry, names), take, count)


def call_in_chunks(
    function: Callback, take: Take, count: int, geometry: Geometry, first_only: bool = False
) -> np.ndarray:
    """A user's callable, as it is and on one thread: it may be neither pure nor thread-safe."""
    chunk = min(count, max(1, _CALLBACK_ENTRIES // geometry.entries))

    def call(indices: np.ndarray) -> np.ndarray:
        observation = jax.tree.map(jnp.asarray, take(np.resize(indices, chunk)))
        estimates, shape = np.asarray(function(observation)), (chunk, *geometry.channel_shape)
        if estimates.shape != shape or estimates.dtype.kind not in "iufc":
            raise ValueError(
                f"The method returned {estimates.dtype}{estimates.shape} for channels of shape "
                f"{shape}. It must return one matrix for each channel."
            )
        return estimates.astype(observation.values.dtype, copy=False)

    return map_chunks(call, chunk if first_only else count, chunk, workers=1)
