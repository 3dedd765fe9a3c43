"""Samples, their layout in padded batches, and estimates that assume no family."""
