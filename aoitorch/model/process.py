"""A source as a process: its states, what each costs, and how one follows another.

A slot moves a source in two steps. The slot's *event* leads to one fixed state. An event says who
was decoded and, if the same draw decides it, the next shadowing state. Then *chance* acts, whatever
was sent: a fresh update may arrive, and any other shadowing chain moves. Under the paper's rule
there is no second step.
"""

from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self

import torch
from torch import Tensor

from aoitorch.model.ages import AgeState, StateGrid, all_digits, outcome_bits
from aoitorch.model.penalties import Penalty
from aoitorch.model.penalties.linear import Linear
from aoitorch.model.shadowing import ShadowChain
from aoitorch.model.source_option import source_values
from aoitorch.model.tensors import CPU, exact, uniform
from aoitorch.model.traffic import Traffic
from aoitorch.model.traffic.rounds import Rounds

Overflow = Literal["saturate", "wrap"]


class Branches(NamedTuple):
    """Where chance can take each of a source's S states."""

    target: Tensor  # [S, B] long
    chance: Tensor  # [S, B] float64


@dataclass(frozen=True)
class Process(StateGrid):
    """The processes of all sources, which share one grid and may differ in their parameters."""

    overflow: Overflow = "saturate"
    traffic: Traffic = field(default_factory=Rounds)
    penalty: Penalty = field(default_factory=Linear)
    chains: tuple[ShadowChain, ...] = ()  # none, one for all sources, or one for each

    @classmethod
    def of(
        cls,
        max_rounds: int,
        max_age: int,
        overflow: Overflow,
        traffic: Traffic,
        penalty: Penalty,
        chains: tuple[ShadowChain, ...],
    ) -> Self:
        return cls(
            traffic.largest_round(max_rounds, max_age),
            *(max_age, overflow, traffic, penalty, chains),
            may_be_empty=traffic.may_be_empty,
            shadows=len(chains[0].gains) if chains else 1,
        )

    @property
    def by_chance(self) -> bool:
        """Whether more than the action and who was decoded decides how a slot ends."""
        return self.traffic.arrival_rate is not None or self.context_count > 1

    @property
    def shadow_in_event(self) -> bool:
        """Whether the slot's draw decides the next shadowing state too."""
        return bool(self.chains and self.chains[0].fadings)

    def chain(self, source: int) -> ShadowChain:
        return self.chains[source if len(self.chains) > 1 else 0]

    def only(self, source: int) -> Self:
        """One source's process, on the same grid."""
        traffic, penalty = self.traffic.only(source), self.penalty.only(source)
        chains = (self.chain(source),) if self.chains else ()
        return replace(self, traffic=traffic, penalty=penalty, chains=chains)

    def capped(self, max_age: int) -> Self:
        """This process as seen by a table that tells ages apart only up to `max_age`."""
        if self.may_be_empty and not self.traffic.ages_alike:
            max_age = max(max_age, self.max_rounds + 1)  # no round stands for older ones too
        if max_age >= self.max_age:
            return self
        return replace(super().capped(max_age), overflow="saturate")

    def cost(self, state: AgeState, dtype: torch.dtype = torch.float32) -> Tensor:
        """Each source's unweighted cost [..., N] of a slot that starts in this state."""
        return self.penalty.of(state.age.to(dtype))

    def served(self, state: AgeState, decoded: Tensor) -> AgeState:
        """The state before chance acts: Δ becomes m if decoded, and otherwise grows by 1."""
        # Masks are multiplied in: on a CPU that is several times faster than torch.where.
        lost = decoded.bool().bitwise_not().to(state.age.dtype)
        delivered = state.round.clamp(min=1) if self.may_be_empty else state.round
        older = (state.age + 1).clamp_(max=self.max_age)
        age = torch.addcmul(delivered, lost, older.sub_(delivered), out=older)
        if self.overflow == "wrap":
            kept = 1 - lost * (state.age - self.max_age + 1).clamp_(min=0, max=1)
            age, lost = age.sub_(1).mul_(kept).add_(1), lost.mul_(kept)
        held = self.traffic.advance(state.round, lost, self.max_rounds)
        return AgeState(held, age, state.shadow)

    def advance(
        self, state: AgeState, decoded: Tensor, generator: torch.Generator | None = None
    ) -> AgeState:
        """`served`, then any arrivals. The shadowing state is the environment's to move."""
        state, rate = self.served(state, decoded), self.traffic.arrival_rate
        if rate is not None:
            if generator is None:
                raise TypeError(f"traffic={self.traffic.name} needs a generator for its arrivals")
            draw = uniform(state.age.shape, generator)
            state.round.masked_fill_(draw < source_values(rate, draw.device, draw.dtype), 1)
        return state

    def event_count(self, sources: int) -> int:
        return int((2 * (self.shadows if self.shadow_in_event else 1)) ** sources)

    def decoded_in(self, sources: int, device: torch.device) -> Tensor:
        """Who is decoded [E, N] in each event. Events run by outcome, then by next shadowing."""
        each = self.event_count(sources) // 2**sources
        return outcome_bits(sources, device).repeat_interleave(each, dim=0)

    def successors(self, sources: int, device: torch.device) -> Tensor:
        """The joint state [S, E] that each event leads to, before chance acts."""
        single = self.states(1, device)
        after = [self.served(single, torch.full_like(single.age, bit)) for bit in (0, 1)]
        digits, ends = self.decoded_in(sources, device).long(), self.shadows
        if self.shadow_in_event:
            shadows = [torch.full_like(single.age, end) for end in range(ends)]
            after = [one._replace(shadow=shadow) for one in after for shadow in shadows]
            digits = digits * ends + all_digits(ends, sources, device).repeat(2**sources, 1)
        step = torch.cat([self.index(state) for state in after], dim=1)
        table = step[:, digits[:, 0]]
        for digit in digits.T[1:]:
            table = (table[:, None] * self.count() + step[None, :, digit]).flatten(0, 1)
        return table

    def branches(self, source: int) -> Branches:
        """What chance does to one source between slots, on the CPU."""
        state, rate = self.states(1, CPU), self.traffic.only(source).arrival_rate
        ways = [(state, exact(torch.ones_like(state.age)))]
        if rate is not None:
            fresh = state._replace(round=torch.ones_like(state.age))
            ways = [(state, ways[0][1] * (1 - exact(rate))), (fresh, ways[0][1] * exact(rate))]
        if state.shadow is not None and not self.shadow_in_event:
            moves = exact(self.chain(source).transitions)[state.shadow]
            ways = [
                (one._replace(shadow=torch.full_like(state.age, end)), chance * moves[..., end])
                for one, chance in ways
                for end in range(self.shadows)
            ]
        targets = torch.cat([self.index(one) for one, _ in ways], dim=1)
        return Branches(targets, torch.cat([chance for _, chance in ways], dim=1))

    def start(self, source: int) -> Tensor:
        """The chance [S] of each first state: (1, 1), with q from its stationary distribution."""
        chances = torch.zeros(self.count(), dtype=torch.float64, device=CPU)
        chances.view(self.shadows, -1)[:, 0] = self.chain(source).stationary if self.chains else 1
        return chances
