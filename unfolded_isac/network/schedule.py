"""The small network that sets every step parameter, for any number of users and rows."""

import torch
from torch import Tensor, nn

from unfolded_isac.gradients import soft_clip
from unfolded_isac.network.features import FEATURES, Features

OUTPUT_RANGE = 6.0


class Schedule(nn.Module):
    """Two hidden layers for each user and each pair of rows, which meet through their means.

    The same weights serve every user and every pair, so reordering them only reorders the outputs. Each call has a
    head of its own, which starts at 0: the untrained network is the plain algorithm. In the parameters' names, which
    weights files hold, a pair is an edge.
    """

    def __init__(self, hidden: int, outputs: list[tuple[int, int]], revision: int) -> None:
        """`outputs` gives, for each call, how many values a user and a pair get."""
        super().__init__()
        of_user, of_pair, of_scene = FEATURES[revision]
        self.user_in, self.edge_in = nn.Linear(of_user, hidden), nn.Linear(of_pair, hidden)
        self.context = nn.Linear(2 * hidden + of_scene, 2 * hidden, bias=False)
        self.call_bias = nn.Parameter(torch.zeros(len(outputs), 2 * hidden))
        self.user_mid, self.edge_mid = nn.Linear(hidden, hidden, bias=False), nn.Linear(hidden, hidden, bias=False)
        self.user_heads = nn.ModuleList(nn.Linear(hidden, size) for size, _ in outputs)
        self.edge_heads = nn.ModuleList(nn.Linear(hidden, size) for _, size in outputs)
        for parameter in (*self.user_heads.parameters(), *self.edge_heads.parameters()):
            nn.init.zeros_(parameter)

    def forward(self, features: Features, call: int) -> tuple[Tensor, Tensor]:
        """Values within ±OUTPUT_RANGE for each user [B,K,·] and each pair [B,U,·]."""
        users, edges = _apply(self.user_in, features.users).relu(), _apply(self.edge_in, features.pairs).relu()
        summary = torch.cat([users.mean(1), (edges * features.presence).sum(1), features.scene], -1)
        for_users, for_edges = (_apply(self.context, summary) + self.call_bias[call])[:, None].chunk(2, -1)
        users = (_apply(self.user_mid, users) + for_users).relu()
        edges = (_apply(self.edge_mid, edges) + for_edges).relu()
        return self._bounded(_apply(self.user_heads[call], users)), self._bounded(_apply(self.edge_heads[call], edges))

    def take_calls(self, other: "Schedule", calls: int) -> None:
        """Give the first `calls` calls the outputs that they have in `other`, which is as wide and no newer."""
        state = self.state_dict()  # shares the parameters' memory
        for name, value in other.state_dict().items():
            if name == "call_bias":
                state[name][:calls] = value[:calls]
            elif "_heads." not in name or int(name.split(".")[1]) < calls:
                state[name].copy_(nn.functional.pad(value, (0, state[name].shape[-1] - value.shape[-1])))

    def _bounded(self, values: Tensor) -> Tensor:
        if self.training and values.requires_grad and values.numel():
            values.register_hook(_tame)
        return soft_clip(values, OUTPUT_RANGE, OUTPUT_RANGE)


def _apply(layer: nn.Module, inputs: Tensor) -> Tensor:
    """A linear layer in the precision and on the device of its inputs, on as many of them as it knows."""
    weight, *bias = (parameter.to(inputs) for parameter in layer.parameters())
    known = weight.shape[1]
    return nn.functional.linear(inputs if known == inputs.shape[-1] else inputs[..., :known], weight, *bias)


def _tame(gradient: Tensor) -> Tensor:
    """Cut each instance's gradient to a few times the batch's upper quartile.

    Close to infeasibility one instance's gradient can be thousands of times the others', and would drown them.
    """
    gradient = gradient.nan_to_num(0, 0, 0)
    norms = gradient.flatten(1).norm(dim=1)
    limit = 4 * norms.sort().values[3 * len(norms) // 4]
    return gradient * (limit / (norms + 1e-30)).clamp_max(1)[:, None, None]
