"""One `evaluate` run."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from aoitorch.agents.loop import Training
from aoitorch.envs.batched import UplinkEnv
from aoitorch.errors import InputError, TooLargeError
from aoitorch.evaluation.exact import evaluate_exactly
from aoitorch.evaluation.performance import Performance
from aoitorch.evaluation.replay import Replay, ReplayEnv, replay
from aoitorch.evaluation.simulation import FEWEST_COPIES, simulate
from aoitorch.model.channels import Channel
from aoitorch.model.deployment import Deployment, both_given
from aoitorch.model.radio import Radio
from aoitorch.model.scenario import Scenario
from aoitorch.model.tensors import seeded
from aoitorch.model.uplink import Uplink
from aoitorch.policies.base import Policy
from aoitorch.policies.table import table_of
from aoitorch.reporting import terminal
from aoitorch.runs.channel_report import report_channel
from aoitorch.runs.config import Device, Seed, pick_device
from aoitorch.runs.folder import RunFolder, claim
from aoitorch.runs.simulated import Simulated
from aoitorch.runs.store import write_json
from aoitorch.settings import Keys, Settings, Whole
from aoitorch.traces.diagnostics import REPLAY_ADVICE


class EvaluateConfig(Settings):
    """The keys of `evaluate`."""

    run: Path = Field(description="a folder written by solve or train")
    """The run whose policy is simulated."""
    channel: str | Mapping[str, Any] = Field(
        default="saved", description="saved, or the keys of another channel"
    )
    """The channel to simulate on; the mean gains stay the run's unless they are given."""
    deployment: Annotated[Deployment, BeforeValidator(Deployment.parse)] = Deployment()
    """Physical keys that differ from the run's; its rate and powers must stay as they were."""
    slots: Whole = Field(default=4_000_000, ge=1000, le=10**10, description="1000 to 1e10 slots")
    """The slots counted in all."""
    horizon: Whole = Field(default=4000, ge=20, le=10**8, description="20 to 1e8 slots")
    """The slots counted in each independent simulation."""
    replay: StrictBool = Field(default=False, description="true or false")
    """Whether the channel's traces are also played in time order."""
    seed: Seed = 0
    device: Device = "auto"

    @model_validator(mode="after")
    def _check_length(self) -> Self:
        if "horizon" in self.model_fields_set and self.horizon > max(4000, self.slots):
            raise InputError(
                f"horizon={self.horizon} is not allowed: use at most slots={self.slots}"
            )
        return self


@dataclass(frozen=True, eq=False)
class Evaluation(Simulated):
    """The result of `evaluate`."""

    radio: Radio
    simulated: Performance
    exact: Performance | None  # where the policy is a table that fits
    slots: int
    warnings: list[str]
    replayed: Replay | None = None  # with `replay`: the traces in time order

    def record(self) -> dict[str, Any]:
        """The content of result.json, but for its format number."""
        return self.simulated.record(self.radio) | {
            "exact_aoi": self.exact and self.exact.aoi,
            "exact_power": self.exact and self.exact.power.tolist(),
            "slots": self.slots,
            **({"replay": self.replayed.record(self.radio)} if self.replayed else {}),
            "warnings": self.warnings,
        }


def open_run(run: Path | str, channel: str | Mapping[str, Any] = "saved") -> tuple[Policy, Uplink]:
    """A saved policy, and the uplink on which its result was taken or the same on `channel`.

    The mean gains stay those of the result, unless `channel` gives its own.
    """
    folder = RunFolder(run)
    scenario = folder.load(Scenario)
    policy = folder.load_policy(scenario)
    change = Training.parse(folder.settings().get("train", {})).change_db(scenario.system.sources)
    saved = scenario.build().with_gain_change(change)
    given = {"name": channel} if isinstance(channel, str) else channel
    keys = {key: one for key, one in given.items() if one is not None}
    if "mean_gain_db" in keys and scenario.deployment.distance_m is not None:
        raise InputError(
            "channel.mean_gain_db cannot be given, as the run's deployment.distance_m sets it: "
            "change that key, or deployment.noise_figure_db"
        )
    if (name := keys.pop("name", "saved")) == "saved":
        if not keys:
            return policy, saved
        other, has_gains = scenario.channel.replace(**keys), False
    else:
        other = Channel.parse({"name": name, **keys})
        has_gains = bool((other.mean_gains(scenario.system.sources) != 1).any())  # as under mixed
    uplink = scenario.replace(channel=other, assumed=scenario.assumed or scenario.channel).build()
    if has_gains or "mean_gain_db" in keys:
        return policy, uplink
    return policy, replace(uplink, mean_gains=saved.mean_gains)


def _redeployed(uplink: Uplink, config: EvaluateConfig) -> Uplink:
    """The saved radio among other distances, noise or batteries."""
    changes, before = config.deployment.given, RunFolder(config.run).load(Scenario)
    channel = config.channel if isinstance(config.channel, Mapping) else {}
    if "distance_m" in changes and channel.get("mean_gain_db") is not None:
        raise both_given("channel.mean_gain_db")
    deployment, sources = before.deployment.replace(**changes), before.system.sources
    deployment.check(sources)
    values, units = deployment.normalised(), deployment.units(sources)
    for key, value in values.items():
        group, field = key.split(".")
        if group == "system" and value != getattr(before.system, field):
            raise InputError(
                f"{', '.join(f'deployment.{one}' for one in changes)} would change {key}, which "
                "the saved policy was made for: solve or train again with the new value"
            )
    if units.in_milliwatts and not uplink.radio.units.in_milliwatts:
        raise InputError(
            f"{', '.join(f'deployment.{one}' for one in changes)} needs a run whose powers are in "
            "dBm: solve or train again with deployment.power_dbm"
        )
    if (gain_db := values.get("channel.mean_gain_db")) is not None:
        moved = before.channel.replace(mean_gain_db=gain_db).mean_gains(sources)
        uplink = uplink.with_gain_change(10 * (moved / before.channel.mean_gains(sources)).log10())
    return replace(uplink, radio=replace(uplink.radio, units=units))


def evaluate(
    config: EvaluateConfig | Keys, folder: Path | str | None = None, verbose: bool = False
) -> Evaluation:
    """Simulate a saved policy; the result is saved if `folder` is given."""
    config = EvaluateConfig.parse(config)
    policy, uplink = open_run(config.run, config.channel)
    if config.deployment.given:
        uplink = _redeployed(uplink, config)
    device, radio = pick_device(config.device), uplink.radio
    horizon = min(config.horizon, max(20, config.slots // FEWEST_COPIES))
    in_order = ReplayEnv(uplink, device, horizon) if config.replay else None
    with claim(folder) as run:
        warnings = report_channel(uplink, run.path if run else None, verbose)
        if not RunFolder(config.run).result.exists():
            warnings.append("the run is unfinished, and this is its earlier policy: resume it")
        env, generator = UplinkEnv(uplink, device), seeded(config.seed, device)
        simulated, exact = simulate(policy, env, generator, config.slots, horizon), None
        with suppress(TooLargeError):
            if (table := table_of(policy)) is not None:
                exact = evaluate_exactly(table, uplink)
        warnings += _warnings(simulated, exact, radio)
        replayed = replay(policy, in_order, generator, config.slots) if in_order else None
        if replayed:
            warnings = [warning.removesuffix(f"; {REPLAY_ADVICE}") for warning in warnings]
            warnings += [f"in the replay, {warning}" for warning in replayed.warnings(radio)]
        evaluation = Evaluation(
            radio, simulated, exact, config.slots, warnings, replayed, policy=policy, uplink=uplink
        )
        if run:
            run.save_config(config)
            write_json(run.result, evaluation.record())
    if verbose:
        _show(evaluation, uplink, run)
    return evaluation


def _show(evaluation: Evaluation, uplink: Uplink, run: RunFolder | None) -> None:
    replayed = evaluation.replayed
    rows = {
        "simulated": evaluation.simulated,
        "exact": evaluation.exact,
        "replayed": replayed and replayed.performance,
    }
    terminal.show_policies(evaluation.radio, {name: one for name, one in rows.items() if one})
    gains = [f"{gain:.4g}" for gain in (10 * uplink.mean_gains.log10()).tolist()]
    terminal.say(f"Mean gain: {', '.join(gains[:8])}{', ...' * (len(gains) > 8)} dB.")
    terminal.say(f"± is a 95% confidence interval, from {evaluation.slots:,} slots.")
    if replayed:
        change = replayed.performance.aoi / (evaluation.exact or evaluation.simulated).aoi - 1
        terminal.say(
            f"Replayed in time order, the AoI is {change:+.1%} against independent slots. "
            "Its interval also covers the spread between tenths of the trace."
        )
        for line in replayed.method:
            terminal.say(f"Replay: {line}.")
    terminal.warn(evaluation.warnings)
    if run:
        terminal.say(f"Run folder: {run.path}")


def _warnings(simulated: Performance, exact: Performance | None, radio: Radio) -> list[str]:
    found = (replace(exact, settled=simulated.settled) if exact else simulated).warnings(radio)
    assert simulated.aoi_margin is not None
    if exact and abs(simulated.aoi - exact.aoi) > 2 * simulated.aoi_margin + 1e-6 * exact.aoi:
        found.append(
            f"the simulation is far from the exact long-run AoI of {exact.aoi:.6g}, as its runs "
            "are too short to forget the start state: raise horizon and slots"
        )
    return found
