"""The Hydra front of every command: arguments in; one clear line and an exit code out."""

import os
import re
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from aoitorch.errors import InputError
from aoitorch.experiments.interrupts import Interrupted
from aoitorch.reporting import terminal
from aoitorch.settings import unknown_key

_PACKAGE = Path(__file__).resolve().parents[1]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_GROUPS = ("scheme", "channel", "solver", "agent")
_PATH_KEYS = ("run", "resume", "channel.path", "assumed.path", "hydra.run.dir", "hydra.sweep.dir")
_TEXT_KEYS = (*_PATH_KEYS, "channel.column", "assumed.column")

Job = Callable[[dict[str, Any], Path], object]


class Failed(Exception):
    """A run that ended with a result, but not a good one. It has already said why."""


def run_command(name: str, job: Job) -> None:
    """Compose conf/<name>.yaml with the command line, and call `job(keys, output folder)`."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach the handlers below
    OmegaConf.register_new_resolver("unique", _constant(secrets.token_hex(3)), replace=True)
    sys.argv[1:] = map(_tidy, sys.argv[1:])

    def task(config: DictConfig) -> object:
        folder = Path(HydraConfig.get().runtime.output_dir)
        with suppress(ValueError):
            folder = folder.relative_to(Path.cwd())
        keys: Any = OmegaConf.to_container(config, resolve=True)
        try:
            return job(keys, folder)
        finally:
            _remove_if_unused(folder)

    try:
        hydra.main(str(CONFIG_DIR), name, version_base="1.3")(task)()
    except Failed:
        sys.exit(1)
    except KeyboardInterrupt as stop:
        terminal.say(str(stop) or "stopped", "yellow", stderr=True)
        sys.exit(128 + (stop.signal_number if isinstance(stop, Interrupted) else 2))
    except (InputError, HydraException, OmegaConfBaseException, OSError) as error:
        terminal.say(f"error: {_explain(error, name)}", "red", stderr=True)
        sys.exit(2)


def overridden_keys() -> list[str]:
    """The keys that the running job's command line sets."""
    return [one.partition("=")[0].lstrip("+~") for one in HydraConfig.get().overrides.task]


def _constant(value: str) -> Callable[[], str]:
    return lambda: value


def _tidy(argument: str) -> str:
    """Accept `+scheme=` and `assumed=`, and quote text that Hydra's grammar would reject."""
    key, equals, value = argument.partition("=")
    if key.lstrip("+") in _GROUPS:
        key = key.lstrip("+")
    elif key.lstrip("+") == "assumed":
        key = "channel@assumed"
    elif key in _TEXT_KEYS and value[:1] not in ("", "[", "'", '"') and "${" not in value:
        sweep = "," in value and {"-m", "--multirun"} & set(sys.argv)
        if not sweep and not re.fullmatch(r"[A-Za-z0-9_./\\:-]+", value):
            value = "'" + value.replace("'", "\\'") + "'"
    return key + equals + value


def _remove_if_unused(folder: Path) -> None:
    """Hydra makes the folder before the settings are checked."""
    with suppress(OSError):
        if [entry.name for entry in folder.iterdir()] == [".lock"]:
            (folder / ".lock").unlink()
        folder.rmdir()


def _explain(error: Exception, name: str) -> str:
    if isinstance(error, OSError) and not isinstance(error, MissingConfigException):
        place = error.filename or "the output folder"
        return f"cannot write {place}: {error.strerror}; choose another hydra.run.dir"
    if isinstance(error, MissingConfigException) and error.options:
        group, _, option = str(error.missing_cfg_file).rpartition("/")
        return f"{group}={option} is unknown: use one of {', '.join(error.options)}"
    if isinstance(error, OverrideParseException):
        return (
            f"cannot read the argument {error.override}: write key=value, lists as [1,2], and "
            "text with special characters in quotes, as key=\"'a b'\""
        )
    if found := re.match(r"Could not override '([^']+)'", str(error)):
        return unknown_key(found[1], _keys_beside(found[1], name))
    return " ".join(str(error).split("\n\n")[0].split())


def _keys_beside(key: str, name: str) -> list[str]:
    """The keys of the group in which `key` was sought, under the chosen options."""
    options = [
        one for one in sys.argv[1:] if one.partition("=")[0] in (*_GROUPS, "channel@assumed")
    ]
    with suppress(HydraException), hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        config = hydra.compose(name, [option.partition(",")[0] for option in options])
        group = OmegaConf.select(config, key.rpartition(".")[0])
        known = group if isinstance(group, DictConfig) else config
        return [str(one) for one in known if one != "name"]
    return []
