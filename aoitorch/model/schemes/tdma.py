"""Time division: each subchannel carries one source at most. One subchannel is the whole slot."""

from torch import Tensor

from aoitorch.model import sic
from aoitorch.model.action import Transmission
from aoitorch.model.schemes.subchannels import SubchannelScheme


class Tdma(SubchannelScheme):
    """One source at a time has the whole slot."""

    name: str = "tdma"

    def longest_queue(self, sources: int) -> int:
        return 1

    def required_snr(self, rate: float, action: Transmission) -> Tensor:
        return action.power.new_full((1,), sic.sinr_threshold(rate * self.parts) / self.parts)
