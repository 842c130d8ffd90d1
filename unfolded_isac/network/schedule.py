"""The small network that sets every step parameter, for any number of users and rows."""

import torch
from torch import Tensor, nn

from unfolded_isac.gradients import soft_clip
from unfolded_isac.network.features import FEATURES, Features

OUTPUT_RANGE = 6.0  # most outputs are logarithms, so a step stays within a factor of 400 of the untrained one
LARGEST_GRADIENT = 4  # of one instance, as a multiple of the upper quartile of its batch


class Schedule(nn.Module):
    """A perceptron with two hidden layers for each user, and another for each pair of rows.

    All users share the first's weights and all pairs the second's, so reordering them only reorders the outputs. The
    two exchange information through a context, made from the means of their first hidden layers.

    A network calls its schedule several times. Each call has an output layer of its own, its head, which begins at 0:
    the untrained network is the plain algorithm. Weights files hold the parameters' names, in which a pair is an edge.

    Args:
        hidden: The width of each hidden layer.
        outputs: For each call, how many values a user gets and how many a pair gets.
        revision: Which features it takes.
    """

    def __init__(self, hidden: int, outputs: list[tuple[int, int]], revision: int) -> None:
        super().__init__()
        user_features, pair_features, scene_features = FEATURES[revision]
        self.user_in = nn.Linear(user_features, hidden)
        self.edge_in = nn.Linear(pair_features, hidden)
        self.context = nn.Linear(2 * hidden + scene_features, 2 * hidden, bias=False)
        self.call_bias = nn.Parameter(torch.zeros(len(outputs), 2 * hidden))
        self.user_mid = nn.Linear(hidden, hidden, bias=False)
        self.edge_mid = nn.Linear(hidden, hidden, bias=False)
        self.user_heads = nn.ModuleList(nn.Linear(hidden, per_user) for per_user, _ in outputs)
        self.edge_heads = nn.ModuleList(nn.Linear(hidden, per_pair) for _, per_pair in outputs)
        for call in range(len(outputs)):
            self.reset_call(call)

    def forward(self, features: Features, call: int) -> tuple[Tensor, Tensor]:
        """Values within ±OUTPUT_RANGE for each user [B,K,·] and each pair [B,U,·]."""
        users = _linear(self.user_in, features.users).relu()
        pairs = _linear(self.edge_in, features.pairs).relu()

        summary = torch.cat([users.mean(1), (pairs * features.presence).sum(1), features.scene], -1)
        context = _linear(self.context, summary) + self.call_bias[call].to(summary.dtype)
        for_users, for_pairs = context[:, None].chunk(2, -1)

        users = (_linear(self.user_mid, users) + for_users).relu()
        pairs = (_linear(self.edge_mid, pairs) + for_pairs).relu()
        return self._bounded(_linear(self.user_heads[call], users)), self._bounded(
            _linear(self.edge_heads[call], pairs)
        )

    def reset_call(self, call: int) -> None:
        """Make every output of one call 0, as it is before training."""
        for parameter in (*self.user_heads[call].parameters(), *self.edge_heads[call].parameters()):
            nn.init.zeros_(parameter)

    def take_calls(self, other: "Schedule", calls: int) -> None:
        """Give the first `calls` calls the outputs that they have in `other`, which is as wide and no newer."""
        own = self.state_dict()  # shares the parameters' memory
        for name, value in other.state_dict().items():
            module, _, rest = name.partition(".")
            is_later_head = module.endswith("_heads") and int(rest.partition(".")[0]) >= calls
            if name == "call_bias":
                own[name][:calls] = value[:calls]
            elif not is_later_head:
                unknown_features = own[name].shape[-1] - value.shape[-1]  # to `other`, so they get a weight of 0
                own[name].copy_(nn.functional.pad(value, (0, unknown_features)))

    def _bounded(self, values: Tensor) -> Tensor:
        if self.training and values.requires_grad and values.numel():
            values.register_hook(_clip_each_instance)
        return soft_clip(values, OUTPUT_RANGE, OUTPUT_RANGE)


def _linear(layer: nn.Module, inputs: Tensor) -> Tensor:
    """Apply a linear layer in the precision and on the device of its inputs.

    A newer revision's features come last, so a layer of an older revision takes the first that it has weights for.
    """
    weight, *bias = (parameter.to(inputs) for parameter in layer.parameters())
    known = weight.shape[1]
    return nn.functional.linear(inputs if known == inputs.shape[-1] else inputs[..., :known], weight, *bias)


def _clip_each_instance(gradient: Tensor) -> Tensor:
    """Limit the norm of each instance's gradient to a few times the batch's upper quartile.

    Close to infeasibility, one instance's gradient can be thousands of times the others', and would decide the step.
    """
    gradient = gradient.nan_to_num(0, 0, 0)
    norms = gradient.flatten(1).norm(dim=1)
    upper_quartile = norms.sort().values[3 * len(norms) // 4]
    factors = (LARGEST_GRADIENT * upper_quartile / (norms + 1e-30)).clamp_max(1)
    return gradient * factors[:, None, None]
