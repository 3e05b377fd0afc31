"""A training run's TensorBoard logs."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from tensorboard.compat.proto.summary_pb2 import DATA_CLASS_SCALAR, Summary
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams, scalar

_TOTAL, _CLOSE_UP = "aoi/total", "aoi/close_up"
_FAR = 2  # a reference this many times the best one's AoI would flatten a chart
_WHILE_LEARNING = (
    "While it learns, an agent is noisy and may overspend, so its curve can lie below the optimum; "
    "result/aoi is that of the saved policy. A step is a slot."
)
_DESCRIPTIONS = {
    _TOTAL: f"Weighted AoI, with every reference. {_WHILE_LEARNING}",
    _CLOSE_UP: f"aoi/total without the references that are far off. {_WHILE_LEARNING}",
    "power/worst_load": "The largest power/budget over the sources.",
}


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

        best = min((one[_TOTAL] for one in references.values() if _TOTAL in one), default=0)
        self._outcome, self._learned = folder / "result", writer("learned")
        self._references = [
            (writer(name), {_TOTAL: one[_TOTAL]} if _is_far(one, best) else _with_close_up(one))
            for name, one in references.items()
        ]

    def add_point(self, point: Mapping[str, float]) -> None:
        """One point of `Trainer.curve`; the horizontal axis counts slots."""
        for writer, values in [(self._learned, _with_close_up(point)), *self._references]:
            for tag, value in values.items():
                if tag != "slots":
                    summary = _described(tag, value)
                    writer._get_file_writer().add_summary(summary, int(point["slots"]))

    def add_figure(self, tag: str, figure: Figure, slots: int) -> None:
        canvas = FigureCanvasAgg(figure)
        canvas.draw()  # type: ignore[no-untyped-call]
        pixels = np.asarray(canvas.buffer_rgba())[..., :3]  # type: ignore[no-untyped-call]
        self._learned.add_image(tag, pixels, slots, dataformats="HWC")

    def add_outcome(
        self, settings: Mapping[str, object], metrics: Mapping[str, float], slots: int
    ) -> None:
        """The run's row in the HParams view, from flat settings.

        `add_hparams` would fix the view's columns to those of one run, in alphabetical order.
        Without its experiment record, TensorBoard shows the keys that differ between runs first.
        It then takes every scalar of the run as a metric, so the outcome is a run of its own.
        """
        plain = {
            key: value if isinstance(value, int | float) and type(value) is not bool else str(value)
            for key, value in settings.items()
        }
        for stale in self._outcome.glob("events.out.tfevents.*"):  # from before a resume
            stale.unlink()
        _, start, end = hparams(plain, dict(metrics))
        with SummaryWriter(str(self._outcome)) as writer:
            for summary in (start, end):
                writer._get_file_writer().add_summary(summary)
            for tag, value in metrics.items():
                writer.add_scalar(tag, value, slots)

    def close(self) -> None:
        for writer in [self._learned, *(writer for writer, _ in self._references)]:
            writer.close()


def _described(tag: str, value: float) -> Summary:
    """TensorBoard keeps a description only if the metadata also says what the data is."""
    summary = scalar(tag, value)
    if tag in _DESCRIPTIONS:
        metadata = summary.value[0].metadata
        metadata.summary_description = _DESCRIPTIONS[tag]
        metadata.plugin_data.plugin_name, metadata.data_class = "scalars", DATA_CLASS_SCALAR
    return summary


def _is_far(values: Mapping[str, float], best: float) -> bool:
    return values.get(_TOTAL, 0) > _FAR * best


def _with_close_up(values: Mapping[str, float]) -> Mapping[str, float]:
    return {**values, _CLOSE_UP: values[_TOTAL]} if _TOTAL in values else values
