"""How many samples make a batch, and whether there are enough of them to compile for."""

from dataclasses import dataclass

from jaxlife._programs.routines import has_accelerator

# Interpreting a Newton step for a sample costs about as much as a pass over this many units.
_UNITS_PER_STEP = 40
_LARGE = 1_000_000
_MIDDLING = 5000  # fits
# Stored checkpoints and the nonparametric bootstrap's draws depend on these two.
_CELLS_IN_A_GROUP, _MOST_IN_A_GROUP = 1 << 18, 2048
_MANY_GROUPS, _GROUPS_OF_MANY, _GROUPS_ON_AN_ACCELERATOR = 24, 4, 32
_SHORT = 32


@dataclass(frozen=True)
class Workload:
    """What is known of the work that a batch is part of."""

    samples: int = 1
    """How many will need the same program."""
    fits: int = 1
    """How many there will be of this model, by any estimator and at any length."""
    is_seeded: bool = False
    """If so, earlier work has no say in how it is run, and a rerun gives the same last digits."""

    @property
    def repays_compiling_panels(self) -> bool:
        return self.fits >= _MIDDLING


def group_size(length: int) -> int:
    """How many samples of this length are searched as one group, and checkpointed as one file."""
    return max(1, min(_MOST_IN_A_GROUP, _CELLS_IN_A_GROUP >> (length - 1).bit_length()))


def groups_in_a_batch(samples: int, length: int) -> int:
    """A call to compiled code has a cost of its own, so much work goes in fewer, larger calls."""
    if has_accelerator():
        return _GROUPS_ON_AN_ACCELERATOR
    if samples >= _MANY_GROUPS * group_size(length):
        return _GROUPS_OF_MANY
    return 2 if is_large(samples, length) and length <= _SHORT else 1


def is_large(samples: int, length: int) -> bool:
    """Whether to compile everything for these samples, and keep them on the device."""
    return has_accelerator() or samples * (length + _UNITS_PER_STEP) >= _LARGE
