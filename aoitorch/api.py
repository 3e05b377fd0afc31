"""The public Python API. Everything else may change between releases."""

from aoitorch.agents.base import Agent, Budget, Learner
from aoitorch.envs.batched import UplinkEnv
from aoitorch.envs.gym import ENV_ID
from aoitorch.errors import InputError, TooLargeError
from aoitorch.experiments.comparing import CompareConfig, compare
from aoitorch.experiments.config import SolveConfig
from aoitorch.experiments.evaluation import EvaluateConfig, evaluate, open_run
from aoitorch.experiments.exporting import ExportConfig, export
from aoitorch.experiments.outside_policy import score
from aoitorch.experiments.reproducing import FiguresConfig, reproduce
from aoitorch.experiments.solving import solve
from aoitorch.experiments.training import TrainConfig, resume, train
from aoitorch.model.action import Choice, Transmission
from aoitorch.model.ages import AgeState
from aoitorch.model.channels import Channel, Fading
from aoitorch.model.radio import Radio
from aoitorch.model.schemes import Scheme
from aoitorch.model.uplink import Scenario
from aoitorch.policies.base import Policy
from aoitorch.policies.table import TablePolicy

__all__ = [
    "ENV_ID",
    "AgeState",
    "Agent",
    "Budget",
    "Channel",
    "Choice",
    "CompareConfig",
    "EvaluateConfig",
    "ExportConfig",
    "Fading",
    "FiguresConfig",
    "InputError",
    "Learner",
    "Policy",
    "Radio",
    "Scenario",
    "Scheme",
    "SolveConfig",
    "TablePolicy",
    "TooLargeError",
    "TrainConfig",
    "Transmission",
    "UplinkEnv",
    "compare",
    "evaluate",
    "export",
    "open_run",
    "reproduce",
    "resume",
    "score",
    "solve",
    "train",
]
