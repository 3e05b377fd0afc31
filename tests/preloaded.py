"""What a forked child would otherwise pay for each time. No tensor work: threads break a fork."""

import gc
import importlib
import io
import pkgutil

import hydra
from matplotlib.figure import Figure

import aoitorch
from aoitorch.cli.catalogue import CONFIG_DIR

_LIBRARIES = ["pytest", "support", "torch._dynamo", "scipy.special", "scipy.sparse.linalg"]
_MODULES = [one.name for one in pkgutil.walk_packages(aoitorch.__path__, "aoitorch.")]
for name in _LIBRARIES + [one for one in _MODULES if one.count(".") > 1]:
    importlib.import_module(name)
with hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
    hydra.compose("train", ["scheme=oma", "system.power_db=[1,2.5]"], return_hydra_config=True)
for kind in ("png", "pdf"):
    Figure().subplots().figure.savefig(io.BytesIO(), format=kind)
gc.freeze()  # a collection would copy every page in each child
