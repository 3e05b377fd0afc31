"""What Hydra's launchers leave to us: sharing the cores, and outliving a job that dies."""

import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from aoitorch.errors import InputError

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def plugin_name(settings: DictConfig) -> str:
    """The class of a launcher or sweeper."""
    return str(settings["_target_"]).rpartition(".")[2]


def prepare_launcher(hydra: DictConfig) -> None:
    """Limit the threads of the workers, which inherit this process's environment."""
    launcher, kind = hydra.launcher, plugin_name(hydra.launcher)
    if kind == "SlurmLauncher":
        if not (shutil.which("sbatch") and shutil.which("srun")):
            raise InputError(
                "launcher=slurm finds no sbatch and srun here: run it on a cluster's login node, "
                "or use launcher=joblib"
            )
        threads = launcher.cpus_per_task or 1
    elif kind == "JoblibLauncher":
        if launcher.n_jobs == 0:
            raise InputError("hydra.launcher.n_jobs=0 is not allowed: use 1 or more, or -1 for all")
        workers = launcher.n_jobs if launcher.n_jobs > 0 else usable_cores() + 1 + launcher.n_jobs
        threads = torch.get_num_threads() // max(1, workers)
    elif kind == "LocalLauncher":  # starts a whole batch at once
        threads = launcher.cpus_per_task or 1
        if hydra.sweeper.get("max_batch_size", 1) is None:
            hydra.sweeper.max_batch_size = max(1, usable_cores() // threads)
    else:
        return
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(max(1, threads))))


def runs_jobs_apart(launcher: Any) -> bool:
    """One dead worker would end joblib's whole pool. Forking is safe only on Linux."""
    return plugin_name(launcher) == "JoblibLauncher" and sys.platform == "linux"


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def submitted_jobs(hydra: DictConfig) -> set[str]:
    """The ids of the jobs that submitit has ever sent from this multirun's folder."""
    if "submitit_folder" not in hydra.launcher:
        return set()
    logs = Path(hydra.launcher.submitit_folder.partition("%")[0])
    return {one.name.removesuffix("_submitted.pkl") for one in logs.rglob("*_submitted.pkl")}


def await_survivors(hydra: DictConfig, earlier: set[str]) -> None:
    """The submitit launchers give up at the first dead job, while the others still run."""
    kind = plugin_name(hydra.launcher)
    if kind == "SlurmLauncher":
        from submitit import SlurmJob  # an extra

        for number in submitted_jobs(hydra) - earlier:
            SlurmJob[object](hydra.launcher.submitit_folder, number).wait()
    elif kind == "LocalLauncher":
        for number in submitted_jobs(hydra) - earlier:
            with suppress(ChildProcessError):
                os.waitpid(int(number), 0)
