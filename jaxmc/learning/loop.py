"""The training loop."""

import dataclasses
import hashlib
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxmc.files.aside import keeping_other_work
from jaxmc.files.atomic import refuse_overwriting
from jaxmc.files.errors import FilePath
from jaxmc.files.output import check_place
from jaxmc.learning.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from jaxmc.learning.examples import TRAINING, VALIDATION, Gradients, gradients, sources_of
from jaxmc.learning.model import Architecture, Model
from jaxmc.learning.recipe import Recipe
from jaxmc.learning.storage import load_model, save_model
from jaxmc.link.arrays import array_shape
from jaxmc.runtime.processes import check_same_progress, is_leader

# Called with the work done, the work in all, and a few words on the latest result.
# With 0 as the work in all, the words are a note to keep, such as how a file was read.
Progress = Callable[[int, int, str], None]

_VALIDATIONS = 12
_CHECKPOINT_SECONDS = 5
_STRUCTURE = tuple(name for name in Architecture._fields if name not in ("snr_db", "sampling"))


def train(
    recipe: FilePath | None = None,
    *,
    out: FilePath | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Model:
    """Train a model, and return the weights that did best on the validation draws.

    Args:
        recipe: A TOML file of options.
        out: Where to save the model. Meanwhile `<out>.checkpoint` holds the progress, and the
            same call resumes from it to the same result.
        progress: Called after each step with (steps done, steps in all, status text).
        **options: Recipe keys, which override the file's: `kind`, `layers`, `steps`, `rx`,
            `tx`, `pilots`, `snr_db`, `channels`, `start` and the rest in docs/training.md.
    """
    with jax.enable_x64(False):
        run = _Run(Recipe.load(recipe, options), recipe, options)
        if out is None:
            return run.finish(run.fresh(), None, progress)
        if is_leader():
            check_place(out)
        refuse_overwriting(out, recipe, run.recipe.channels, run.recipe.start)
        saved = Path(f"{out}.checkpoint")
        state = load_checkpoint(saved, run.fresh(), run.identity) if saved.exists() else run.fresh()
        check_same_progress(state.step)
        model = run.finish(state, saved if is_leader() else None, progress)
        if is_leader():
            with keeping_other_work(out) as staged:
                save_model(model, staged)
            saved.unlink(missing_ok=True)
        return model


def untrained(kind: str = "unrolled", *, layers: int = 20, **options: Any) -> Model:
    """A model before training. An unrolled or a constant one is the paper's algorithm.

    `options` are recipe keys, as for `train`.
    """
    recipe = Recipe.load(None, options | {"kind": kind, "layers": layers})
    if recipe.start is not None:
        raise ValueError("An untrained model has no start. Use load_model for a stored one.")
    architecture = recipe.architecture([source.geometry for source in sources_of(recipe)])
    return Model(architecture, architecture.initial_weights(recipe.seed))


class _Run:
    """What stays fixed while a recipe trains."""

    def __init__(self, recipe: Recipe, path: FilePath | None, options: dict[str, Any]) -> None:
        start = None if recipe.start is None else load_model(recipe.start)
        if start is not None:
            recipe = _continuing(start, path, options)
        self.recipe, self.sources = recipe, sources_of(recipe)
        self.architecture = recipe.architecture([source.geometry for source in self.sources])
        if start is not None:
            self.architecture = start._architecture
        weights = start.weights if start else self.architecture.initial_weights(recipe.seed)
        self.initial, unravel = ravel_pytree(weights)
        self.unravel = jax.jit(unravel)
        shares = np.array([source.weight for source in self.sources], float)
        self.shares = shares / shares.sum()
        self.options = _recorded(recipe)
        self.identity = self.options | {
            "channel data": self.sources[0].fingerprint(),
            "starting weights": start and hashlib.sha256(np.asarray(self.initial).data).hexdigest(),
        }
        self.optimiser = _adam(recipe.rate(), recipe.steps)
        self.update = jax.jit(self._update)

    def fresh(self) -> Checkpoint:
        return Checkpoint(0, [], [], self.initial, self.initial, self.optimiser.init(self.initial))

    def finish(self, state: Checkpoint, saved: Path | None, progress: Progress | None) -> Model:
        steps, last_saved = self.recipe.steps, -np.inf
        if progress:
            for note in self.sources[0].notes:
                progress(state.step, 0, note)
        if not state.history:
            state = self._validate(state)
        while state.step < steps:
            state = self._step(state)
            due = state.step % -(-steps // _VALIDATIONS) == 0 or state.step == steps
            if due:
                state = self._validate(state)
            if saved and (due or time.monotonic() > last_saved + _CHECKPOINT_SECONDS):
                save_checkpoint(saved, state, self.identity)
                last_saved = time.monotonic()
            if progress:
                score = state.history[-1]["validation_nmse_db"]
                progress(state.step, steps, f"validation {score:.2f} dB")
        kept = min(state.history, key=lambda entry: entry["validation_nmse_db"])
        if (share := kept.get("rank_too_small")) and self.recipe.start is None:
            warnings.warn(
                f"Rank {self.recipe.rank} was too small to be exact in {share:.0%} of the "
                "validation draws. Their NMSE includes that; a higher rank may improve it.",
                stacklevel=3,
            )
        record = {"recipe": self.options, "history": state.history}
        return Model._trained(self.architecture, self.unravel(state.best), record)

    def _update(self, weights: Any, optimiser: Any, gradient: Any) -> tuple[Any, Any]:
        change, optimiser = self.optimiser.update(gradient, optimiser)
        return weights + change, optimiser

    def _step(self, state: Checkpoint) -> Checkpoint:
        recipe = self.recipe
        chosen = np.random.default_rng([recipe.seed, state.step]).choice(
            len(self.sources), p=self.shares
        )
        errors, slopes, _ = self._examples(state, chosen, TRAINING, state.step, recipe.batch)
        usable = np.isfinite(errors) & np.isfinite(slopes).all(axis=1)
        if not usable.any():
            raise ValueError(
                f"Training diverged at step {state.step}: no gradient is finite. "
                "Lower learning_rate."
            )
        gradient = _robust_mean(slopes[usable])
        weights, optimiser = self.update(state.weights, state.optimiser, gradient)
        recent = [*state.recent, float(errors[usable].mean())]
        return Checkpoint(state.step + 1, state.history, recent, weights, state.best, optimiser)

    def _validate(self, state: Checkpoint) -> Checkpoint:
        counts = np.ceil(self.shares * self.recipe.validation).astype(int)
        found = [self._examples(state, i, VALIDATION, i, n) for i, n in enumerate(counts)]
        errors = [part.nmse_db for part in found]
        # A channel that fails outright counts as 100 dB, so that such weights are never kept.
        score = float(self.shares @ [np.where(np.isfinite(e), e, 100).mean() for e in errors])
        improved = all(score < entry["validation_nmse_db"] for entry in state.history)
        entry = {
            "step": state.step,
            "training_nmse_db": float(np.mean(state.recent)) if state.recent else None,
            "validation_nmse_db": score,
        }
        if self.architecture.rank is not None:
            entry["rank_too_small"] = float(self.shares @ [part.saturated.mean() for part in found])
        best = state.weights if improved else state.best
        return state._replace(history=[*state.history, entry], recent=[], best=best)

    def _examples(
        self, state: Checkpoint, source: int, stream: int, step: int, count: int
    ) -> Gradients:
        weights = self.unravel(state.weights)
        return gradients(
            weights, self.architecture, self.recipe, self.sources[source], stream, step, count
        )


def _adam(rate: float, steps: int) -> Any:
    import optax  # slow to import, and only training needs it

    schedule = optax.warmup_cosine_decay_schedule(rate / 10, rate, steps // 30, steps, rate / 50)
    return optax.adam(schedule, b2=0.99)


def _robust_mean(slopes: np.ndarray) -> np.ndarray:
    """The mean gradient, with each example's clipped to twice the median length."""
    lengths = np.linalg.norm(slopes.astype(np.float64), axis=1) + 1e-30
    factors = np.minimum(1, 2 * np.median(lengths) / lengths)
    return (slopes * factors[:, None]).mean(axis=0).astype(np.float32)


def _continuing(start: Model, path: FilePath | None, options: dict[str, Any]) -> Recipe:
    """The recipe with the structure of the model that it fine-tunes."""
    structure = {name: getattr(start._architecture, name) for name in _STRUCTURE}
    recipe = Recipe.load(path, options, defaults=structure)
    for name, value in structure.items():
        if getattr(recipe, name) != value:
            raise ValueError(
                f"The start model has {name} = {value}, which fine-tuning keeps. Drop that option."
            )
    return recipe


def _recorded(recipe: Recipe) -> dict[str, Any]:
    """The recipe as plain JSON, without the folders of the machine that ran it."""
    options = dataclasses.asdict(recipe)
    options |= {name: Path(options[name]).name for name in ("channels", "start") if options[name]}
    options |= {side: array_shape(side, options[side]) for side in ("rx", "tx") if options[side]}
    # A value and a list of that one value are the same option.
    for name in "rx", "tx", "pilots", "sampling", "snr_db":
        options[name] = np.squeeze(options[name]).tolist()
    return json.loads(json.dumps(options, default=lambda value: np.asarray(value).tolist()))
