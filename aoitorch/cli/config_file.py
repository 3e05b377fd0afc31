"""Keys from files: `config=FILE`, and those of the run that `resume` names."""

import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Override
from omegaconf import OmegaConf

from aoitorch.cli.catalogue import CONFIG_DIR, PRESETS, Catalogue, Tree, merged
from aoitorch.errors import InputError

FILE_KEYS = ("resume", "config")  # in the order in which they apply
_COMMAND_LINE_ONLY = ("plugins", "hydra", "defaults", *FILE_KEYS, *PRESETS)
_LARGEST_BYTES = 10**7


def _presets() -> dict[str, Path]:
    return {file.stem: file for file in sorted((CONFIG_DIR / "presets").glob("*.yaml"))}


def config_path(name: object) -> Path:
    """A file, a run folder's settings, or else the preset of that name."""
    path = Path(str(name)).expanduser()
    if not path.exists() and str(name) in _presets():
        return _presets()[str(name)]
    return path / "config.yaml" if path.is_dir() else path


def read_keys(keys: Catalogue, key: str, name: object) -> Tree:
    """The keys in the file that `key=name` gives, nested, with each group as a mapping."""
    found: Tree = {}
    for dotted, value in (_saved_keys(name) if key == "resume" else _file_keys(name)).items():
        top, *inner = str(dotted).split(".")
        if top in _COMMAND_LINE_ONLY:
            raise InputError(f"{key}={name} sets {top}: give that on the command line instead")
        for part in reversed(inner):
            value = {part: value}
        if top in keys.groups and value is not None and not isinstance(value, dict):
            value = {"name": str(value)}
        found = merged(found, {top: value})
    return found


def _file_keys(name: object) -> Mapping[Any, Any]:
    path = config_path(name)
    try:
        if path.stat().st_size > _LARGEST_BYTES:
            raise ValueError("it is too large")
        content = OmegaConf.to_container(OmegaConf.create(path.read_text("utf-8-sig")))
    except OSError as error:
        raise InputError(
            f"cannot read config={path}: {error.strerror}; give a YAML file, a run folder, "
            f"or one of {', '.join(_presets())}"
        ) from error
    except Exception as error:  # YAML's and OmegaConf's errors have no common base
        cause = " ".join(str(error).replace('in "<unicode string>", ', "at ").split())[:160]
        raise InputError(
            f"config={path} is not a YAML file of `key: value` lines: {cause}"
        ) from error
    if not isinstance(content, dict) or any("=" in str(key) for key in content):
        raise InputError(f"config={path} must hold `key: value` lines, such as system.rate: 1.5")
    return content


def _saved_keys(folder: object) -> Mapping[str, Any]:
    """Nothing for a damaged run, which resuming then refuses in its own words."""
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        given = dict(json.loads(Path(str(folder), "run.json").expanduser().read_bytes())["given"])
        return {key: one for key, one in given.items() if key != "device"}
    return {}


def group_key(override: Override) -> str:
    """The key as the user wrote it: `assumed` for Hydra's `channel@assumed`."""
    return override.package or override.key_or_group


def layered(keys: Catalogue, composed: Tree, overrides: Iterable[Override]) -> Tree:
    """A job's resolved keys: the command line over the files, over the defaults.

    `composed` is Hydra's unresolved config, which knows nothing of the files.
    """
    files = [read_keys(keys, key, composed[key]) for key in FILE_KEYS if composed.get(key)]
    tree, overrides = composed, list(overrides) if files else []
    for file in files:
        for top, value in _as_text(file).items():
            if top in keys.order:
                tree = _with(keys, tree, top, value)
    for one in overrides:
        if (key := group_key(one)) in keys.groups:
            tree = _with(keys, tree, key, None if one.is_delete() else {"name": str(one.value())})
    config = OmegaConf.create(tree)
    for one in overrides:
        key = group_key(one)
        if key.partition(".")[0] in tree and key not in keys.groups:
            value = one.value()
            if one.is_delete():
                top, _, field = key.partition(".")
                value = keys.defaults(top, tree[top].get("name") if top in keys.groups else None)
                value = value.get(field) if field else value
            OmegaConf.update(
                config, key, value, merge=isinstance(tree.get(key), dict), force_add=True
            )
    resolved: Any = OmegaConf.to_container(config, resolve=True)
    return dict(resolved)


def _with(keys: Catalogue, tree: Tree, key: str, value: Any) -> Tree:
    """A change of option keeps the keys that were set and that the new option has too."""
    old = tree.get(key) or {}
    if key in keys.groups and value and value.get("name", old.get("name")) != old.get("name"):
        usual, new = keys.defaults(key, old.get("name")) or {}, keys.defaults(key, value["name"])
        kept = {
            field: one for field, one in old.items() if field in new and one != usual.get(field)
        }
        tree = tree | {key: new | kept}
    if value is None and isinstance(keys.defaults(key), dict):
        value = keys.defaults(key)  # a heading with nothing under it
    return merged(tree, {key: value})


def _as_text(value: Any) -> Any:
    """A file's `${...}` stays text: resolving it could copy the reader's environment."""
    if isinstance(value, dict):
        return {key: _as_text(one) for key, one in value.items()}
    if isinstance(value, list):
        return [_as_text(one) for one in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value
