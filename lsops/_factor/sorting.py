"""Sorting and selection in place, for kernels. Numba's own allocate, and compile slowly."""

from .._compiled.jit import Array, step


@step
def sort(values: Array, size: int) -> None:
    """Sort the first `size` values, by Shell's method."""
    gap = 1
    while 9 * gap < size:
        gap = 3 * gap + 1
    while gap > 0:
        for i in range(gap, size):
            value, j = values[i], i
            while j >= gap and values[j - gap] > value:
                values[j] = values[j - gap]
                j -= gap
            values[j] = value
        gap //= 3


@step
def select_largest(keys: Array, items: Array, size: int, count: int) -> None:
    """Move the `count` largest of the first `size` keys to the front, and their items with them."""
    low, high = 0, size - 1
    while low < count <= high:
        split, i, j = keys[(low + high) // 2], low, high
        while i <= j:
            while keys[i] > split:
                i += 1
            while keys[j] < split:
                j -= 1
            if i <= j:
                keys[i], keys[j] = keys[j], keys[i]
                items[i], items[j] = items[j], items[i]
                i += 1
                j -= 1
        if count <= j:
            high = j
        else:
            low = i
