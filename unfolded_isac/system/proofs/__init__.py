"""Why a design fails: proofs that limits cannot be met together, and their causes in words."""
