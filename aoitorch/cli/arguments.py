"""A command line as people type it, and Hydra's complaints about it as one line."""

import re
from contextlib import suppress
from pathlib import Path

import hydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf

from aoitorch.errors import InputError
from aoitorch.settings import unknown_key

_PACKAGE = Path(__file__).resolve().parents[1]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
PRESETS = ("launcher", "sweeper")
_GROUPS = ("scheme", "channel", "traffic", "shadowing", "penalty", "solver", "agent")
_PATH_KEYS = ("run", "resume", "channel.path", "assumed.path", "hydra.run.dir", "hydra.sweep.dir")
_TEXT_KEYS = (*_PATH_KEYS, "channel.column", "assumed.column", "cache")
_MULTIRUN_FLAGS = ("-m", "--multirun")
_HYDRA_FLAGS = re.compile(
    r"-(h|c|p|r|i|sc|cp|cn|cd)|--(help|hydra-help|version|cfg|resolve|package|run|info"
    r"|shell-completion|config-(path|name|dir)|experimental-rerun)"
)
_EXTRAS = {  # by the option that a plugin adds to Hydra
    "hydra/launcher/joblib": ("joblib", "hydra-joblib-launcher"),
    "hydra/launcher/submitit_local": ("slurm", "hydra-submitit-launcher"),
    "hydra/launcher/submitit_slurm": ("slurm", "hydra-submitit-launcher"),
    "hydra/sweeper/optuna": ("optuna", "hydra-optuna-sweeper 'sqlalchemy<2'"),
}


def tidied(arguments: list[str]) -> list[str]:
    """The arguments as Hydra needs them. A preset implies -m, which may stand anywhere."""
    rest = [one for one in arguments if one not in _MULTIRUN_FLAGS]
    flags = [one.partition("=")[0] for one in rest if one.startswith("-")]
    for flag in flags:
        if not _HYDRA_FLAGS.fullmatch(flag):
            raise InputError(
                f"{flag} is not an option: write key=value, with no dashes; see --help"
            )
    keys = {one.partition("=")[0].lstrip("+").removeprefix("hydra/") for one in rest}
    several = len(rest) < len(arguments) or (not flags and not keys.isdisjoint(PRESETS))
    return ["-m"] * several + [_tidy(one, several) for one in rest]


def _tidy(argument: str, several: bool) -> str:
    """Accept `+scheme=` and `assumed=`, and quote text that Hydra's grammar would reject."""
    key, equals, value = argument.partition("=")
    if key.lstrip("+") in (*_GROUPS, *PRESETS):
        key = key.lstrip("+")
    elif key.lstrip("+") == "assumed":
        key = "channel@assumed"
    elif key in _TEXT_KEYS and value[:1] not in ("", "[", "'", '"') and "${" not in value:
        swept = several and not key.startswith("hydra.")
        if not (swept and re.fullmatch(r"(range|choice)\(.*\)", value)):
            value = ",".join(map(_quoted, value.split(",") if swept else [value]))
    if several and key == "hydra.run.dir":  # Hydra itself would ignore it
        key = "hydra.sweep.dir"
    return key + equals + value


def _quoted(text: str) -> str:
    if re.fullmatch(r"[A-Za-z0-9_./\\:-]+", text):
        return text
    return "'" + text.replace("'", "\\'") + "'"


def explain(error: Exception, name: str, arguments: list[str]) -> str:
    """One line for an error of the command `name`."""
    if isinstance(error, MissingConfigException):
        if error.missing_cfg_file in _EXTRAS:
            extra, packages = _EXTRAS[error.missing_cfg_file]
            return f"this preset needs aoitorch's {extra} extra: run pip install {packages}"
        if error.options:
            group, _, option = str(error.missing_cfg_file).rpartition("/")
            return f"{group}={option} is unknown: use one of {', '.join(error.options)}"
    elif isinstance(error, OSError):
        place = error.filename or "the output folder"
        return f"cannot write {place}: {error.strerror}; choose another hydra.run.dir"
    if isinstance(error, OverrideParseException):
        return (
            f"cannot read the argument {error.override}: write key=value, lists as [1,2], and "
            "text with special characters in quotes, as key=\"'a b'\""
        )
    if found := re.match(r"Could not override '([^']+)'", str(error)):
        return unknown_key(found[1], _keys_beside(found[1], name, arguments)) + _owners(found[1])
    if found := re.match(r"Ambiguous value for argument '(.+)'", str(error)):
        return f"{found[1]} gives several values: add -m to run each, or write a list as [1,2]"
    if "does not support sweep type" in str(error):
        return "interval(...) needs sweeper=optuna: add that, or list the values as 1,2,3"
    return " ".join(str(error).split("\n\n")[0].split())


def _owners(key: str) -> str:
    """A hint at the options of the key's group that do have it."""
    group, _, field = key.partition(".")
    files = sorted((CONFIG_DIR / group).glob("*.yaml")) if group in _GROUPS else []
    owners = [f"{group}={file.stem}" for file in files if field in OmegaConf.load(file)]
    return f"; it needs {' or '.join(owners)}" if owners else ""


def _keys_beside(key: str, name: str, arguments: list[str]) -> list[str]:
    """The keys of the group in which `key` was sought, under an option that lacks it."""
    group_name, _, field = key.rpartition(".")
    chosen = {
        group: options.split(",")
        for group, _, options in (one.partition("=") for one in arguments)
        if group in (*_GROUPS, *PRESETS, "channel@assumed")
    }
    with suppress(HydraException), hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        for turn in range(max(map(len, chosen.values()), default=1)):
            options = [f"{group}={own[turn % len(own)]}" for group, own in chosen.items()]
            config = hydra.compose(name, options, return_hydra_config=key.startswith("hydra."))
            group = OmegaConf.select(config, group_name)
            known = group if isinstance(group, DictConfig) else config
            if field not in known or known is config:
                return [str(one) for one in known if one not in ("name", "_target_")]
    return []
