"""The paper's algorithms as plain functions of tensors, with nothing learned."""
