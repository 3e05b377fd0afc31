"""What surrounds the training loop: the progress bar, TensorBoard, checkpoints and signals."""

import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

from rich.console import Console
from rich.progress import Progress, TextColumn

from aoitorch.agents.loop import Trainer, derived_seed, source_scalars
from aoitorch.evaluation.action_maps import count_actions
from aoitorch.evaluation.performance import Performance
from aoitorch.files import replace_file, shell_word
from aoitorch.model.radio import Radio
from aoitorch.model.tensors import seeded
from aoitorch.reporting import terminal
from aoitorch.runs.folder import RunFolder
from aoitorch.runs.interrupts import Interrupted, deferred_signals
from aoitorch.runs.store import save_record

_MAPS_DURING = (0.02, 0.1, 0.5)  # shares of the run
_OUTCOME_FIELDS = ("aoi", "gap", "overspend")


@contextmanager
def _deferred_requeue() -> Iterator[list[int]]:
    """Hold back submitit's notice of a timeout until the checkpoint is saved.

    Its handler for SIGUSR2 requeues the job and exits at once.
    """
    notices: list[int] = []
    number = getattr(signal, "SIGUSR2", None)  # Windows has none
    in_main_thread = threading.current_thread() is threading.main_thread()
    if number is None or not in_main_thread or not callable(signal.getsignal(number)):
        yield notices
        return
    handler = signal.signal(number, lambda caught, _: notices.append(caught))
    try:
        yield notices
    finally:
        signal.signal(number, handler)
    if notices:
        signal.raise_signal(number)


class Monitor:
    """Without a run folder it only shows progress."""

    def __init__(
        self,
        trainer: Trainer,
        run: RunFolder | None,
        references: Mapping[str, Performance],
        radio: Radio,
        verbose: bool,
        lower_bound: float | None = None,
    ) -> None:
        self.trainer, self.run, self.verbose, self.board = trainer, run, verbose, None
        if run:
            from aoitorch.reporting.board import Board  # slow to import

            def scalars(one: Performance, power: Any, prefix: str) -> dict[str, float]:
                found = source_scalars(one.aoi_per_source, power, radio.weights, radio.budgets)
                return {tag: value for tag, value in found.items() if tag.startswith(prefix)}

            lines = {name: scalars(one, one.power, "aoi/") for name, one in references.items()}
            lines["budget"] = scalars(references["fixed_power"], radio.budgets, "power/")
            if lower_bound is not None:
                tag = "aoi/total" if radio.ages.penalty.quantity == "AoI" else "cost/total"
                lines["lower_bound"] = {tag: lower_bound}
            self.board = Board(run.board, lines, trainer.slots)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.board:
            self.board.close()

    def train(self) -> None:
        """Step to the end. On Ctrl-C or SIGTERM, save a checkpoint and raise Interrupted."""
        trainer = self.trainer
        if trainer.step_count == 0:
            self._log_map("1_start")
        elif self.verbose:
            terminal.say(f"Continuing from the checkpoint at {trainer.slots:,} slots.")
        if self.run and self.run.result.exists() and not trainer.done:  # a finished run goes on
            replace_file(self.run.result, self.run.path / f"result-at-{trainer.slots}-slots.json")
        maps = [share for share in _MAPS_DURING if share > trainer.progress]
        columns = *Progress.get_default_columns(), TextColumn("{task.fields[status]}")
        bar = Progress(*columns, console=Console(stderr=True), disable=not self.verbose)
        with deferred_signals() as signals, _deferred_requeue() as notices, bar:
            task = bar.add_task("Learning", total=trainer.steps, status="")
            logged, saved_at = len(trainer.curve), time.monotonic()
            while not (trainer.done or signals or notices):
                trainer.step()
                if len(trainer.curve) > logged:
                    logged, point = len(trainer.curve), trainer.curve[-1]
                    bar.update(
                        task, completed=trainer.step_count, status=f"AoI {point['aoi/total']:.3f}"
                    )
                    if self.board:
                        self.board.add_point(point)
                if maps and trainer.progress >= maps[0]:
                    maps.pop(0)
                    self._log_map("2_during")
                if time.monotonic() - saved_at >= trainer.training.checkpoint_seconds:
                    self._save()
                    saved_at = time.monotonic()
            self._save()
        if signals or (notices and not trainer.done):
            advice = "nothing was saved"
            if self.run:
                key = shell_word(f"resume={self.run.path}")
                advice = f"continue with: python -m aoitorch.train {key}"
            number = [*signals, *notices][0]
            raise Interrupted(f"stopped after {trainer.slots:,} slots; {advice}", number)
        self._log_map("3_end")

    def log_outcome(self, settings: Mapping[str, object], record: Mapping[str, Any]) -> None:
        if self.board:
            known = [field for field in _OUTCOME_FIELDS if record[field] is not None]
            metrics = {f"result/{field}": record[field] for field in known}
            self.board.add_outcome(settings, metrics, self.trainer.slots)

    def _save(self) -> None:
        if self.run:
            record = {"identity": self.run.identity(), **self.trainer.state_dict()}
            save_record(self.run.checkpoint, "checkpoint", record)

    def _log_map(self, stage: str) -> None:
        if self.board is None:
            return
        from aoitorch.reporting.action_maps import action_map_card  # slow to import

        trainer, agent = self.trainer, self.trainer.agent
        generator = seeded(derived_seed(trainer.seed, "map"), trainer.env.device)
        counts = count_actions(agent.freeze()[0], trainer.env, agent.radio, generator, shown=2)
        for source, own in enumerate(counts, start=1):
            title = f"source {source}, after {trainer.slots:,} slots"
            figure = action_map_card(own, agent.radio.ages.max_rounds, title)
            tag = f"action_probability/source_{source}/{stage}"
            self.board.add_figure(tag, figure, trainer.slots)
