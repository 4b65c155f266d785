"""Large work in pieces, so that its temporary arrays stay small."""

VALUES_AT_ONCE = 1 << 22


def pieces(count: int, each: int, most: int | None = None) -> list[slice]:
    """Slices that cover a count of items, of `each` values. One has `most` values at the most, or else one item.

    The default for `most` is VALUES_AT_ONCE. There is always a slice, and work that fits is not split.
    """
    length = max(1, (most or VALUES_AT_ONCE) // max(1, each))
    return [slice(first, first + length) for first in range(0, max(1, count), length)]
