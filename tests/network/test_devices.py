"""A GPU starts operations one by one, so their number must not grow with the batch. tests/cuda has the other checks."""

import torch
from drawing import draw_wider

from unfolded_isac.training.cost import Operations


def test_the_operations_do_not_depend_on_the_size_of_the_batch(perturbed, network):
    network, batch = perturbed(network.layer, 1), draw_wider("everything", 5).batch()

    def operations(count):
        with Operations() as counter, torch.no_grad():
            network(batch[:count])
        return counter.counts

    network(batch[:1])  # fills the caches
    assert operations(2) == operations(5)
