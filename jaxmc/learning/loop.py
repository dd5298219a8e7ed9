"""The training loop."""

import json
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxmc.estimators.admm.unrolled import UnrolledNetwork
from jaxmc.estimators.gaussian.update import rates
from jaxmc.files.atomic import refuse_overwriting
from jaxmc.files.backup import keeping_other_work
from jaxmc.files.errors import FilePath
from jaxmc.files.output import check_place
from jaxmc.learning.checkpoint import START, Checkpoint, Origin, load_checkpoint
from jaxmc.learning.examples import TRAINING, VALIDATION, Gradients, Source, Task, sources_of
from jaxmc.learning.loss import Loss, checked_loss, loss_name
from jaxmc.learning.model import FORM, KINDS, SINCE_FORMAT_3, Architecture, Model
from jaxmc.learning.modules import Skeleton
from jaxmc.learning.recipe import BEYOND_THE_PAPER, Recipe
from jaxmc.learning.search import Objective, best_table
from jaxmc.learning.start import digest, recipe_and_start
from jaxmc.learning.storage import SHIPPED_MODELS, save_model
from jaxmc.link.checks import check_choice, check_size
from jaxmc.link.geometry.arrays import AntennaArray, array_shape
from jaxmc.link.geometry.band import Band
from jaxmc.runtime.processes import check_same_progress, is_leader

# Called with the work done, the work in all, and a few words on the latest result.
# With 0 as the work in all, the words are a note to keep, such as how a file was read.
Progress = Callable[[int, int, str], None]
Sources = Callable[[Recipe], list[Source]]

_VALIDATIONS = 12
_CHECKPOINT_SECONDS = 5
_MOST_SLOPES, _MOST_STATES = 2**28, 2**27
# What a channel that fails outright counts as, so that such weights are never kept.
_FAILURE_DB, _FAILURE_LOSS = 100.0, 1e30


def fit(
    recipe: Any,
    options: dict[str, Any],
    sources: Sources,
    out: FilePath | None,
    progress: Progress | None,
    loss: Loss | None,
) -> Model:
    """`train`, on the examples that `sources` finds in the recipe."""
    is_module = not isinstance(recipe, str | os.PathLike | None)
    recipe, module = (None, recipe) if is_module else (recipe, None)
    with jax.enable_x64(False):
        saved = Path(f"{out}.checkpoint")
        resuming = out is not None and saved.exists()
        run = _Run(recipe, options, sources, module, loss, Origin.of(saved) if resuming else None)
        if out is None:
            return run.finish(run.fresh(), None, progress)
        if is_leader():
            check_place(out)
        inputs = recipe, run.recipe.channels, run.recipe.observation, run.recipe.start
        refuse_overwriting(out, *(name for name in inputs if isinstance(name, str | os.PathLike)))
        if module is not None:
            run.identity["module code"] = run.signature()
        state = load_checkpoint(saved, run.fresh(), run.identity) if resuming else run.fresh()
        check_same_progress(state.step)
        try:
            model = run.finish(state, saved if is_leader() else None, progress)
        except _DivergenceError:
            # Resuming would diverge again, and the checkpoint would refuse another learning rate.
            if is_leader():
                saved.unlink(missing_ok=True)
            raise
        if is_leader():
            with keeping_other_work(out) as staged:
                save_model(model, staged)
            saved.unlink(missing_ok=True)
        return model


def untrained(kind: str = "unrolled", **options: Any) -> Model:
    """A model before training. Unrolled and constant ones and schedules are the paper's algorithm.

    A posterior is plain sparse Bayesian learning. `options` are recipe keys, as for `train`.
    """
    recipe = Recipe.load(None, options | {"kind": kind})
    if recipe.start is not None:
        raise ValueError("An untrained model has no start. Use load_model for a stored one.")
    check_choice("kind", kind, KINDS)
    architecture = _architecture(recipe, sources_of(recipe))
    return Model(architecture, architecture.initial_weights(recipe.seed))


def _architecture(recipe: Recipe, sources: list[Source]) -> Architecture:
    return recipe.architecture(None if not sources[0].channels else sources[0].geometry)


class _DivergenceError(ValueError):
    pass


class _Run:
    """What stays fixed while a recipe trains."""

    def __init__(
        self,
        path: FilePath | None,
        options: dict[str, Any],
        sources: Sources,
        module: Any,
        loss: Loss | None,
        origin: Origin | None,
    ) -> None:
        skeleton = None if module is None else Skeleton(module)
        if skeleton and not skeleton.trainable:
            raise ValueError(f"{skeleton.name} has no nnx.Param, so there is nothing to train.")
        recipe, start = recipe_and_start(path, options, origin, module)
        if loss is not None and recipe.observation is not None:
            raise ValueError("loss needs true channels, which observation lacks. Leave it out.")
        self.recipe, self.sources = recipe, sources(recipe)
        self.architecture = _architecture(recipe, self.sources)._replace(module=skeleton)
        if start is not None:
            delays = start._architecture.reads_delays or self.architecture.reads_delays
            self.architecture = start._architecture._replace(reads_delays=delays)
        if origin and origin.architecture["kind"] == recipe.kind:
            form = {name: origin.architecture[name] for name in FORM}
            self.architecture = self.architecture._replace(**form)
        weights = self.architecture.initial_weights(recipe.seed)
        if start is not None:
            weights |= start.weights
        elif self.architecture.steered:
            weights = UnrolledNetwork.made_relative(weights)
        polynomial = self.architecture.polynomial
        self.searches = recipe.kind == "constant" and start is None and not polynomial
        self.initial, unravel = ravel_pytree(weights)
        # Each draw has a gradient of its own, and each layer's state is kept for it.
        draws, size = max(recipe.batch, recipe.validation), self.initial.size
        check_size(_MOST_SLOPES, "Lower batch, validation or width.", draws=draws, weights=size)
        entries = max(source.geometry.entries for source in self.sources)
        remedy = "Use fewer layers, or train on a smaller link."
        check_size(_MOST_STATES, remedy, layers=recipe.layers, entries=entries)
        self.unravel = jax.jit(unravel)
        shares = np.array([source.weight for source in self.sources], float)
        self.shares = shares / shares.sum()
        self.options = _recorded(recipe)
        self.identity = self.options | {
            "channel data": self.sources[0].fingerprint(),
            START: (start or skeleton) and digest(weights),
        }
        if origin and recipe.start in SHIPPED_MODELS:
            self.identity[START] = origin.identity.get(START)
        self.criterion = "validation_loss" if recipe.weight_of_layers() else "validation_nmse_db"
        if loss is not None:
            self.options["loss"], self.criterion = loss_name(loss), "validation_loss"
            loss, self.identity["loss"] = checked_loss(loss, self.sources[0].geometry.channel_shape)
        self.task = Task(
            self.architecture, loss, recipe.rematerialises(), recipe.weight_of_layers()
        )
        self.optimiser = _adam(recipe.rate(polynomial), recipe.steps)
        self.posterior = recipe.kind == "posterior"
        self.rates: Any = 1
        if self.posterior:
            self.rates = ravel_pytree(rates(recipe.layers, recipe.width))[0]
        self.update = jax.jit(self._update)

    def signature(self) -> str:
        """The first draw's loss and the length of its gradient, which a change of code moves."""
        weights = self.unravel(self.initial)
        found = self.task.gradients(weights, self.recipe, self.sources[0], TRAINING, 0, 1)
        return f"{found.loss[0]:.3g} {np.linalg.norm(found.slopes):.3g}"

    def fresh(self) -> Checkpoint:
        return Checkpoint(0, [], [], self.initial, self.initial, self.optimiser.init(self.initial))

    def finish(self, state: Checkpoint, saved: Path | None, progress: Progress | None) -> Model:
        steps, last_saved = self.recipe.steps, -np.inf
        if progress:
            for note in self.sources[0].notes:
                progress(state.step, 0, note)
        if not state.history:
            state = self._validate(state)
            if self.searches:
                if progress:
                    progress(0, steps, "searching for the best triple")
                state = state._replace(weights=self._search())
        while state.step < steps:
            state = self._step(state)
            due = state.step % -(-steps // _VALIDATIONS) == 0 or state.step == steps
            if due:
                state = self._validate(state)
            if saved and (due or time.monotonic() > last_saved + _CHECKPOINT_SECONDS):
                state.save(saved, self.identity, self.architecture)
                last_saved = time.monotonic()
            if progress:
                score = state.history[-1]["validation_nmse_db"]
                progress(state.step, steps, f"validation {score:.2f} dB")
        kept = min(state.history, key=lambda entry: entry[self.criterion])
        if (share := kept.get("rank_too_small")) and self.recipe.start is None:
            warnings.warn(
                f"Rank {self.recipe.rank} was too small to be exact in {share:.0%} of the "
                "validation draws. Their NMSE includes that; a higher rank may improve it.",
                stacklevel=3,
            )
        record = {"recipe": self.options, "history": state.history}
        return Model._trained(self.architecture, self.unravel(state.best), record)

    def _search(self) -> Any:
        """A constant model's weights, from searches on training draws."""
        task, draws = self.task._replace(differentiate=False), 2 * self.recipe.batch

        def objective_at(snr_db: float, sampling: float) -> Objective:
            point: dict[str, Any] = {"snr_db": (snr_db, snr_db), "sampling": (sampling, sampling)}
            sources = [source._replace(**point) for source in self.sources]

            def objective(logs: np.ndarray) -> float:
                shared = np.zeros(self.architecture.layout()["shared"].shape, np.float32)
                shared += logs[:, None]
                found = self._survey({"shared": shared}, task, sources, TRAINING, draws)
                return self._mean([part.loss for part in found])

            return objective

        ranges = self.architecture.snr_db, self.architecture.sampling
        return best_table(objective_at, *ranges, self.recipe.layers).astype(np.float32).ravel()

    def _update(self, weights: Any, optimiser: Any, gradient: Any) -> tuple[Any, Any]:
        change, optimiser = self.optimiser.update(gradient, optimiser)
        return weights + change * self.rates, optimiser

    def _step(self, state: Checkpoint) -> Checkpoint:
        recipe, rng = self.recipe, np.random.default_rng([self.recipe.seed, state.step])
        source = self.sources[rng.choice(len(self.sources), p=self.shares)]
        losses, errors, slopes, _ = self.task.gradients(
            self.unravel(state.weights), recipe, source, TRAINING, state.step, recipe.batch
        )
        usable = np.isfinite(losses) & np.isfinite(errors) & np.isfinite(slopes).all(axis=1)
        if not usable.any():
            remedy = "" if self.task.loss is None else ", or check the loss and its derivative"
            raise _DivergenceError(
                f"Training diverged at step {state.step}: no gradient is finite. "
                f"Lower learning_rate{remedy}."
            )
        gradient = _robust_mean(slopes[usable])
        if self.architecture.steered or self.posterior:
            # With feedback, a whole batch can be steep, and Adam would follow it for many steps.
            gradient /= np.linalg.norm(gradient.astype(np.float64)) + 1e-12
        weights, optimiser = self.update(state.weights, state.optimiser, gradient)
        recent = [*state.recent, float(errors[usable].mean())]
        return Checkpoint(state.step + 1, state.history, recent, weights, state.best, optimiser)

    def _validate(self, state: Checkpoint) -> Checkpoint:
        weights, draws = self.unravel(state.weights), self.recipe.validation
        found = self._survey(weights, self.task, self.sources, VALIDATION, draws)
        entry: dict[str, Any] = {
            "step": state.step,
            "training_nmse_db": float(np.mean(state.recent)) if state.recent else None,
            "validation_nmse_db": self._mean([part.nmse_db for part in found], _FAILURE_DB),
        }
        if self.criterion == "validation_loss":
            entry["validation_loss"] = self._mean([part.loss for part in found])
        improved = all(entry[self.criterion] < old[self.criterion] for old in state.history)
        if self.architecture.rank is not None:
            entry["rank_too_small"] = float(self.shares @ [part.saturated.mean() for part in found])
        best = state.weights if improved else state.best
        state = state._replace(history=[*state.history, entry], recent=[], best=best)
        if self.architecture.steered and entry[self.criterion] > state.history[0][self.criterion]:
            # Thresholds that remove everything leave no gradient to come back by.
            return state._replace(weights=best)
        return state

    def _survey(
        self, weights: Any, task: Task, sources: list[Source], stream: int, draws: int
    ) -> list[Gradients]:
        """The same draws of a stream in every call, from each source by its share."""
        counts = np.ceil(self.shares * draws).astype(int)
        return [
            task.gradients(weights, self.recipe, source, stream, number, count)
            for number, (source, count) in enumerate(zip(sources, counts, strict=True))
        ]

    def _mean(self, figures: list[np.ndarray], failure: float = _FAILURE_LOSS) -> float:
        return float(self.shares @ [np.where(np.isfinite(f), f, failure).mean() for f in figures])


def _adam(rate: float, steps: int) -> Any:
    import optax  # slow to import, and only training needs it

    schedule = optax.warmup_cosine_decay_schedule(rate / 10, rate, steps // 30, steps, rate / 50)
    return optax.adam(schedule, b2=0.99)


def _robust_mean(slopes: np.ndarray) -> np.ndarray:
    """The mean gradient, with each example's clipped to twice the median length."""
    lengths = np.linalg.norm(slopes.astype(np.float64), axis=1) + 1e-30
    factors = np.minimum(1, 2 * np.median(lengths) / lengths)
    return (slopes * factors[:, None]).mean(axis=0).astype(np.float32)


def _recorded(recipe: Recipe) -> dict[str, Any]:
    """The recipe as plain JSON, without the folders of the machine that ran it."""
    options = dict(vars(recipe))
    if isinstance(recipe.channels, np.ndarray):
        options["channels"] = f"an array of shape {recipe.channels.shape}"
    if not isinstance(recipe.observation, str | None):
        options["observation"] = f"a batch, as {type(recipe.observation).__name__}"
    files = "channels", "observation", "start"
    options |= {name: Path(options[name]).name for name in files if options[name]}
    options |= {side: _described(options[side]) for side in ("rx", "tx") if options[side]}
    later = *BEYOND_THE_PAPER, "wideband", "time_varying", "observation", "layer_weight"
    options = {name: x for name, x in options.items() if x is not None or name not in later}
    options = {name: x for name, x in options.items() if x or name not in SINCE_FORMAT_3}
    # A value and a list of that one value are the same option.
    for name in "rx", "tx", "pilots", "sampling", "snr_db":
        options[name] = np.squeeze(options[name]).tolist()
    return json.loads(json.dumps(options, default=_plain))


def _described(size: Any) -> Any:
    shape = array_shape("An array", size)
    return shape if isinstance(shape, tuple) else repr(shape)


def _plain(value: Any) -> Any:
    return repr(value) if isinstance(value, AntennaArray | Band) else np.asarray(value).tolist()
