"""How many samples make a batch, and whether there are enough of them to compile for."""

from jaxlife._programs.routines import has_accelerator

# Interpreting a Newton step for a sample costs about as much as a pass over this many units.
_UNITS_PER_STEP = 40
_LARGE = 1_000_000


def batch_capacity(length: int) -> int:
    """Enough samples of this length to hide the cost of a call. Checkpoints rely on the CPU's."""
    cells, most = (1 << 23, 1 << 16) if has_accelerator() else (1 << 18, 2048)
    return max(1, min(most, cells >> (length - 1).bit_length()))


def is_large(samples: int, length: int) -> bool:
    """Whether to compile everything for these samples, and keep them on the device."""
    return has_accelerator() or samples * (length + _UNITS_PER_STEP) >= _LARGE
