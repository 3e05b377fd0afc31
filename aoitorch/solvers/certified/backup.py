"""The minimum over actions in a Bellman backup, with no transition matrix.

A slot has only a few events. With d the change in value that each brings over the first one,
an action a is worth price·power(a) + Σ_e Pr{e | a}·d(e): one thin matrix product for all states.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from aoitorch.model.tensors import CPU
from aoitorch.solvers.certified.problem import Problem

_CHUNK = 2**18  # products of this many entries stay in the cache
_BLOCK = 96


def float64_device(device: torch.device) -> torch.device:
    """`device`, or the CPU if it has no float64."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return CPU
    return device


class ActionSearch:
    """Finds each state's best action, in a working set that grows as full searches need it to."""

    def __init__(self, problem: Problem, device: torch.device) -> None:
        self._starts, device = problem.starts, float64_device(device)
        spans = itertools.pairwise((*problem.starts, len(problem.outcomes)))
        self._searches = [_ContextSearch(problem, slice(*span), device) for span in spans]

    @property
    def complete(self) -> bool:
        return all(search.complete for search in self._searches)

    def improve(
        self,
        following: Tensor,
        prices: Tensor,
        choice: Tensor,
        everywhere: bool,
        members: Sequence[Tensor] = (),
    ) -> tuple[Tensor, Tensor]:
        """min_a price·power + E[value] [S], and an action that attains it; ties keep `choice`.

        `following` [S, E] holds the value after each event, and `members` each context's states.
        With `everywhere`, all actions are searched, and the winners join the working set.
        """
        if len(self._searches) == 1:
            return self._searches[0].improve(following, prices, choice, everywhere)
        best, improved = torch.empty_like(following[:, 0]), torch.empty_like(choice)
        for search, first, rows in zip(self._searches, self._starts, members, strict=True):
            if len(rows):
                own = choice[rows] - first
                best[rows], own = search.improve(following[rows], prices, own, everywhere)
                improved[rows] = own + first
        return best, improved


class _ContextSearch:
    def __init__(self, problem: Problem, span: slice, device: torch.device) -> None:
        self.device = device
        self._power = problem.actions.power[span].to(self.device)
        self._odds = problem.outcomes[span, 1:].to(self.device)
        everything = torch.ones(len(self._power), dtype=torch.bool, device=self.device)
        first = problem.first_tried
        self._working = everything if first is None else first[span].to(self.device).clone()

    @property
    def complete(self) -> bool:
        return bool(self._working.all())

    def improve(
        self, following: Tensor, prices: Tensor, choice: Tensor, everywhere: bool
    ) -> tuple[Tensor, Tensor]:
        following, choice = following.to(self.device), choice.to(self.device).clone()
        states = following - following[:, :1]
        states[:, 0] = 1  # the first event's own column is 0, so it can carry the price
        actions = torch.cat([(self._power @ prices.to(self.device))[:, None], self._odds], dim=1)
        best = torch.linalg.vecdot(states, actions.index_select(0, choice))
        _lower(best, choice, states, actions, self._working.nonzero()[:, 0])
        if everywhere and not self.complete:
            self._search_blocks(best, choice, states, actions)
            self._working[choice] = True
        return (best + following[:, 0]).to(CPU), choice.to(CPU)

    def _search_blocks(self, best: Tensor, choice: Tensor, states: Tensor, actions: Tensor) -> None:
        """Search each block of similar actions only in the states where its bound allows a gain."""
        signed = torch.cat([states.clamp(min=0), states.clamp(max=0)], dim=1).T.contiguous()
        members = actions[self._blocks]
        corners = torch.cat([members.amin(1), members.amax(1)], dim=1)
        for block, corner in zip(self._blocks, corners, strict=True):
            rows = (corner @ signed < best).nonzero()[:, 0]
            if len(rows):
                found, picked = best[rows], choice[rows]
                _lower(found, picked, states.index_select(0, rows), actions, block)
                best[rows], choice[rows] = found, picked

    @cached_property
    def _blocks(self) -> Tensor:
        """The actions [blocks, size], split again and again along their widest probability."""
        count = len(self._odds)
        halvings = ((count - 1) // _BLOCK).bit_length()
        padded = -(-count // 2**halvings) * 2**halvings
        blocks = (torch.arange(padded, device=self.device) % count)[None]
        for _ in range(halvings):
            odds = self._odds.T[:, blocks]
            widest = (odds.amax(2) - odds.amin(2)).argmax(0)
            keys = odds[widest, torch.arange(len(blocks), device=self.device)]
            blocks = blocks.gather(1, keys.argsort(1)).view(2 * len(blocks), -1)
        return blocks


def _lower(best: Tensor, choice: Tensor, states: Tensor, actions: Tensor, tried: Tensor) -> None:
    """Update `best` and `choice` in place with the actions numbered `tried`."""
    columns = actions.index_select(0, tried).T
    size = max(1, _CHUNK // len(tried))
    for chunk, least, picked in zip(
        states.split(size), best.split(size), choice.split(size), strict=True
    ):
        worth = chunk @ columns
        lowest = worth.amin(1)  # much faster than argmin, which few rows need
        rows = (lowest < least - 1e-12 * least.abs()).nonzero()[:, 0]
        if len(rows):
            picked[rows] = tried[worth.index_select(0, rows).argmin(1)]
        torch.minimum(least, lowest, out=least)
