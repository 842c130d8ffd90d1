"""A network's weights as one flat array, in the order in which the kernel reads them."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_isac.algorithm.start import ROUNDS
from unfolded_isac.compiled.dense import panels
from unfolded_isac.network.features import FEATURES
from unfolded_isac.network.steps import LAYER_OUTPUTS, NQT, NUDGE_OUTPUTS
from unfolded_isac.network.unrolled import REVISION, Network


def pack(network: Network, layers: int, dtype: type[np.floating]) -> np.ndarray:
    """The layers that all calls of the schedule share, and then each call's heads: the last's for the first `layers`.

    What is not learned or seen gets 0. A call's bias on the context is the weight of one more input, which is 1 in it.
    """
    schedule, pieces = network.schedule, []
    calls = [call if call < ROUNDS and network.learn == "all" else -1 for call in range(ROUNDS + 1)]
    for layer, features in zip((schedule.user_in, schedule.edge_in), FEATURES[REVISION], strict=False):
        pieces.append(_linear(pad(layer.weight, (0, features - layer.weight.shape[1])), layer.bias))
    context = torch.cat([schedule.context.weight, schedule.call_bias[calls].T], 1)
    for weight in (context, schedule.user_mid.weight, schedule.edge_mid.weight):
        pieces.append(_linear(weight, torch.zeros(len(weight))))
    for call, own in enumerate(calls):
        sizes = NUDGE_OUTPUTS if call < ROUNDS else [layers * size for size in LAYER_OUTPUTS]
        kept = [torch.ones(size) if network.learn == "all" else torch.zeros(size) for size in sizes]
        if call == ROUNDS:
            kept[0][NQT.kappa :: LAYER_OUTPUTS[0]] = 1
        for heads, mask in zip((schedule.user_heads, schedule.edge_heads), kept, strict=True):
            weight, bias = heads[own].parameters()
            rows = torch.arange(len(mask)) % len(bias)  # any rows will do where the mask is 0
            pieces.append(_linear(weight[rows] * mask[:, None], bias[rows] * mask))
    return np.concatenate(pieces).astype(dtype)


def _linear(weight: Tensor, bias: Tensor) -> np.ndarray:
    return panels(weight.double().numpy(force=True), bias.double().numpy(force=True))
