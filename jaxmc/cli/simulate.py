"""jaxmc simulate"""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmc.cli import options, startup
from jaxmc.cli.display import say
from jaxmc.cli.options import count_option, link_options, option
from jaxmc.files.atomic import refuse_overwriting
from jaxmc.files.backup import keeping_other_work

_OUT_HELP = (
    ".npz, .mat or .h5 for values and mask (of a slot, received and pilots), noise_var and the "
    "true channel; "
    ".npy or .csv for the values alone, with NaN where they are unobserved."
)
_DRAWS_HELP = "Channels to draw. Default: 100, or each channel of the file."


@options.shared(options.LINK | options.LARGE | options.RADIO, after="realizations")
def command(
    context: typer.Context,
    out: Annotated[Path, option("FILE", _OUT_HELP)],
    rx: options.Rx = None,
    tx: options.Tx = None,
    paths: options.Paths = None,
    pilots: Annotated[str | None, option("N", "Pilots. Default: a fifth of the entries.")] = None,
    snr_db: Annotated[str, option("DB", "SNR in dB. Default: 30.")] = "30",
    realizations: Annotated[int | None, count_option("N", _DRAWS_HELP)] = None,
    **shared: Any,
) -> None:
    """Write a file of simulated pilots, which estimate reads.

    Example: jaxmc simulate --rx 16 --tx 8x8 --pilots 300 --snr-db 20 --out pilots.mat
    """
    refuse_overwriting(out, shared["channels"])
    chosen = link_options(context)
    startup.start_jax(context)
    import jax
    import numpy as np

    from jaxmc.experiments.sweep import plan_sweep
    from jaxmc.files.limits import MAX_ENTRIES
    from jaxmc.files.output import check_output, write_simulation

    (point, *others), count, settings = plan_sweep(**chosen, realizations=realizations)
    if others:
        raise ValueError(
            "simulate takes one value of --pilots, --snr-db, --doppler, --distance and "
            "--spacing-hz, and one level of errors, offsets and interference."
        )
    geometry = point.geometry
    if count * max(geometry.entries, point.scenario._slots) > MAX_ENTRIES:
        raise ValueError(
            f"{count:,} channels pass a file's limit of {MAX_ENTRIES:,} entries. "
            "Write several files, each with its own --seed."
        )
    batch = () if count == 1 else (count,)
    shape = batch + geometry.channel_shape
    check_output(out, shape[:-2], shape[-2:])
    for note in settings["notes"]:
        say(note)

    draws = point.draw(np.arange(count))
    draws = jax.tree.map(lambda part: part.reshape(batch + part.shape[1:]), draws)
    noise_var = draws.observation.noise_var.flat[0]
    observation = draws.observation._replace(noise_var=noise_var)
    link = geometry.link
    outer = {"wideband": geometry.wideband, "time_varying": link.time_varying}
    with keeping_other_work(out) as staged:
        write_simulation(staged, draws.channels, observation, *geometry, **outer)
    say(
        f"Wrote {out}: {' x '.join(map(str, (count, *geometry.channel_shape)))} "
        f"(channels, {link.axis_names}), with "
        f"{point.pilots} pilots each and noise variance {noise_var:.4g}."
    )
    if flags := options.large_flags(context):
        say(f"The file does not record these, so give them to estimate too: {flags}.")
