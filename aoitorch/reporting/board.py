"""A training run's TensorBoard logs."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter


class Board:
    """Writes the learner as the run `learned`, and each reference as a flat run beside it.

    TensorBoard draws runs that share a tag on one chart, so the references appear on the learner's.
    """

    def __init__(
        self, folder: Path, references: Mapping[str, Mapping[str, float]], from_slot: int
    ) -> None:
        def writer(name: str) -> SummaryWriter:
            # Hides what an interrupted run had logged after its last checkpoint.
            return SummaryWriter(str(folder / name), purge_step=from_slot + 1 if from_slot else 0)

        self._learned = writer("learned")
        self._references = [(writer(name), values) for name, values in references.items()]

    def add_point(self, point: Mapping[str, float]) -> None:
        """One point of `Trainer.curve`; the horizontal axis counts slots."""
        for writer, values in [(self._learned, point), *self._references]:
            for tag, value in values.items():
                if tag != "slots":
                    writer.add_scalar(tag, value, int(point["slots"]))

    def add_figure(self, tag: str, figure: Figure, slots: int) -> None:
        self._learned.add_figure(tag, figure, slots, close=False)

    def add_outcome(
        self, settings: Mapping[str, object], metrics: Mapping[str, float], slots: int
    ) -> None:
        """The run's row in the HParams view, from flat settings."""
        plain = {
            key: value if isinstance(value, bool | int | float) else str(value)
            for key, value in settings.items()
        }
        self._learned.add_hparams(plain, dict(metrics), run_name=".", global_step=slots)

    def close(self) -> None:
        for writer in [self._learned, *(writer for writer, _ in self._references)]:
            writer.close()
