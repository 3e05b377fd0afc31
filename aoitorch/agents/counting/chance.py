"""The arrival rates and the shadowing chains, estimated from the states that an agent sees."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from aoitorch.errors import InputError
from aoitorch.model.ages import AgeState
from aoitorch.model.process import Process
from aoitorch.model.radio import Radio
from aoitorch.model.shadowing import ShadowChain
from aoitorch.model.tensors import CPU, exact


class Chance(NamedTuple):
    """What chance has done to n sources, counted in slots. Float64, on the CPU."""

    arrivals: Tensor  # [n, 2] without and with a fresh update
    moves: Tensor  # [n, Q, Q] from one shadowing state to the next

    def shares(self, rng: np.random.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Arrival rates [n] and transitions [n, Q, Q]: their posterior mean, or a draw from it.

        The prior is one slot, spread evenly.
        """
        found = []
        for counts in self:
            weight = counts + 1 / counts.shape[-1]
            weight = weight if rng is None else exact(rng.gamma(weight.numpy())) + 1e-12
            found.append(weight / weight.sum(-1, keepdim=True))
        return found[0][:, 1], found[1]

    def process(self, rules: Process, rng: np.random.Generator | None = None) -> Process:
        """The process with the rules of `rules`, and these `shares` for its chances."""
        rates, transitions = self.shares(rng)
        traffic, chains = rules.traffic, rules.chains
        if traffic.arrival_rate is not None:
            traffic = traffic.with_arrival_rate(tuple(rates.tolist()))
        if chains:
            # Of the gains, only this remains: whether the slot's draw decides the next state.
            gains, fadings = (1.0,) * rules.shadows, ((),) * rules.shadow_in_event
            chains = tuple(
                ShadowChain(gains, tuple(map(tuple, rows)), fadings)
                for rows in transitions.tolist()
            )
        return replace(rules, traffic=traffic, chains=chains)


def without_chances(radio: Radio) -> Radio:
    """The radio with a guess in place of the true arrival rates and shadowing chains."""
    if not radio.ages.by_chance:
        return radio
    _check_arrivals_show(radio)
    nothing = ChanceCounts(1, radio, CPU).of(0, slice(None))
    return replace(radio, ages=nothing.process(radio.ages))


def _check_arrivals_show(radio: Radio) -> None:
    """Arrivals are counted as the slots that end with m = 1, so nothing else may lead there."""
    traffic, largest = radio.ages.traffic, radio.ages.max_rounds
    if traffic.arrival_rate is not None and any(
        (after == 1).any() for _, _, after in traffic.moves(radio.sources, largest)
    ):
        raise InputError(
            f"this agent cannot count the arrivals of traffic={traffic.name}, which also has "
            "fresh updates that are not random: use agent=dqn or agent=ppo"
        )


class ChanceCounts:
    """Counts arrivals and moves of the shadowing state for every replica, on the device."""

    def __init__(self, replicas: int, radio: Radio, device: torch.device) -> None:
        shape, shadows = (replicas, radio.sources), radio.ages.shadows
        self._random_arrivals = radio.ages.traffic.arrival_rate is not None
        self._arrivals = torch.zeros(*shape, 2, dtype=torch.long, device=device)
        self._moves = self._arrivals.new_zeros(*shape, shadows, shadows)
        self._source = torch.arange(replicas * radio.sources, device=device).view(replicas, 1, -1)

    def add(self, state: AgeState, following: AgeState) -> None:
        """Take in slots [replicas × B, N]."""
        shape = len(self._source), -1, self._source.shape[-1]
        if self._random_arrivals:
            fresh = (following.round == 1).reshape(shape)
            arrived = fresh.sum(1)
            self._arrivals += torch.stack([fresh.shape[1] - arrived, arrived], -1)
        if state.shadow is not None and following.shadow is not None:
            shadows = self._moves.shape[-1]
            move = (state.shadow * shadows + following.shadow).reshape(shape)
            tally(self._moves, self._source * shadows**2 + move)

    def of(self, replica: int, sources: slice) -> Chance:
        parts = self._arrivals[replica, sources], self._moves[replica, sources]
        return Chance(*(exact(part.to(CPU)) for part in parts))

    def state_dict(self) -> dict[str, Any]:
        return {"arrivals": self._arrivals, "moves": self._moves}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self._arrivals.copy_(saved["arrivals"])
        self._moves.copy_(saved["moves"])


def tally(counts: Tensor, cells: Tensor) -> None:
    """Add 1 to the flattened `counts` at each of `cells`."""
    counts.view(-1).index_add_(0, cells.flatten(), counts.new_ones(1).expand(cells.numel()))
