"""The Hydra front of every command: arguments in; one clear line and an exit code out."""

import os
import secrets
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from aoitorch.cli.arguments import CONFIG_DIR, explain, tidied
from aoitorch.cli.jobs import Failed, Job, run_job
from aoitorch.cli.launchers import runs_jobs_apart
from aoitorch.cli.multirun import Announce, Multirun, job_facts
from aoitorch.errors import InputError
from aoitorch.model.scenario import without_defaults
from aoitorch.reporting import terminal
from aoitorch.runs.channel_report import REPORT
from aoitorch.runs.interrupts import Interrupted

__all__ = ["CONFIG_DIR", "Failed", "overridden_keys", "run_command"]

_BAD_INPUT = (InputError, HydraException, OmegaConfBaseException, OSError)
_REPORT_FILES = {f"{REPORT}.{kind}" for kind in ("csv", "png", "pdf")}
_MADE_BEFORE_ANY_RESULT = {".lock", "multirun.yaml", *_REPORT_FILES}


def run_command(name: str, job: Job) -> None:
    """Compose conf/<name>.yaml with the command line, and call `job(keys, output folder)`.

    A job that returns a float can be searched by Optuna. The exit code is 2 for bad input, and 1
    for a result that failed or a multirun in which a job did.
    """
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach the handlers here
    warnings.filterwarnings("ignore", "Glyph .* missing from font")  # a plot shows a box instead
    OmegaConf.register_new_resolver("unique", _constant(secrets.token_hex(3)), replace=True)
    OmegaConf.register_new_resolver("options", _options_help, replace=True)
    with _exit_on_error(name):
        sys.argv[1:] = tidied(sys.argv[1:])

    def task(config: DictConfig) -> object:
        return _run_task(name, job, config)

    with ExitStack() as held, _exit_on_error(name):
        started: list[Multirun] = []

        def begin(settings: DictConfig) -> None:
            with _exit_on_error(name):
                held.callback(_remove_if_unused, Path(str(settings.sweep.dir)))
                started.append(Multirun(name, settings, held))

        Announce.handler = begin
        try:
            hydra.main(str(CONFIG_DIR), name, version_base="1.3")(task)()
        except (Exception, KeyboardInterrupt) as error:
            if not started:
                raise
            _abandon(started[0], error)
        for multirun in started:
            multirun.summarise()
            if failure := multirun.failure():
                _fail(failure, 1)


def overridden_keys() -> list[str]:
    """The keys that the running job's command line sets."""
    return [one.partition("=")[0].lstrip("+~") for one in HydraConfig.get().overrides.task]


def _run_task(name: str, job: Job, config: DictConfig) -> object:
    settings = HydraConfig.get()
    folder = Path(settings.runtime.output_dir)
    with suppress(ValueError):
        folder = folder.relative_to(Path.cwd())
    with _exit_on_error(name, interrupts=False):  # Hydra would add a line of its own
        try:
            keys: Any = OmegaConf.to_container(config, resolve=True)
            keys = without_defaults(keys, given=overridden_keys())
            if settings.mode != RunMode.MULTIRUN:
                return job(keys, folder)
            reason = partial(explain, name=name, arguments=[])
            apart = runs_jobs_apart(settings.launcher)
            return run_job(job, keys, folder, job_facts(settings), reason, apart)
        finally:
            _remove_if_unused(folder)


def _abandon(multirun: Multirun, error: BaseException) -> NoReturn:
    """The launcher stopped early. Keep what the jobs have finished, and say how to go on."""
    if isinstance(error, KeyboardInterrupt):
        multirun.summarise()
        number = error.signal_number if isinstance(error, Interrupted) else 2
        raise Interrupted(f"stopped; {multirun.advice}", number) from error
    if isinstance(error, _BAD_INPUT) and not multirun.jobs():
        raise error
    multirun.await_survivors()
    multirun.summarise()
    cause = textwrap.shorten(str(error), 250, placeholder=" ...")
    _fail(f"a job died or could not start ({cause}); {multirun.advice}", 1)


@contextmanager
def _exit_on_error(name: str, interrupts: bool = True) -> Iterator[None]:
    try:
        yield
    except Failed:
        sys.exit(1)
    except KeyboardInterrupt as stop:
        if not interrupts:
            raise
        terminal.say(str(stop) or "stopped", "yellow", stderr=True)
        sys.exit(128 + (stop.signal_number if isinstance(stop, Interrupted) else 2))
    except BrokenPipeError:  # the reader has left, as `head` does; the last flush must not fail
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except _BAD_INPUT as error:
        _fail(explain(error, name, sys.argv[1:]), 2)


def _fail(message: str, code: int) -> NoReturn:
    terminal.say(f"error: {message}", "red", stderr=True)
    sys.exit(code)


def _constant(value: str) -> Callable[[], str]:
    return lambda: value


def _options_help(*groups: str) -> str:
    lines = ["Options of each group, set as group=option. Add one to --help to see its keys.", ""]
    for group in groups:
        options = sorted(file.stem for file in (CONFIG_DIR / group).glob("*.yaml"))
        lines.append(f"{group}: {', '.join(options)}")
    return "\n".join(lines)


def _remove_if_unused(folder: Path) -> None:
    """Hydra makes the folder before the settings are checked."""
    with suppress(OSError):
        entries = list(folder.iterdir())
        if {entry.name for entry in entries} <= _MADE_BEFORE_ANY_RESULT:
            for entry in entries:
                entry.unlink()
            folder.rmdir()
