"""Merges additions, scalings, activations and pools into the operation that feeds them."""

from collections import Counter
from collections.abc import Collection

from alsh.runtime.ops import IDENTITY, Concat, Conv, Map, Op, Pool


def fuse(ops: list[Op], outputs: Collection[str]) -> list[Op]:
    """The fused operations. It changes the given ones.

    A merged one moves to its reader's place, where all inputs exist."""
    readers = Counter([*outputs, *(name for op in ops for name in op.inputs)])
    fused: dict[str, Op] = {}
    for op in ops:
        if isinstance(op, Pool) and _pools_parts(op, fused, readers):
            op = Concat(fused.pop(op.inputs[0]).inputs, op.output)
        for name in reversed(op.inputs):
            if name in fused and readers[name] == 1 and _absorb(fused[name], op):
                fused[name].output = op.output
                op = fused.pop(name)
                break
        fused[op.output] = op
    return list(fused.values())


def _pools_parts(pool: Pool, fused: dict[str, Op], readers: Counter[str]) -> bool:
    """Gives the max-pool of a concatenation to each of its convolutions, if all can take it."""
    joined = fused.get(pool.inputs[0])
    if not isinstance(joined, Concat) or not joined.only_joins:
        return False
    parts = [fused.get(name) for name in joined.inputs]
    is_private = all(readers[name] == 1 for name in (*joined.inputs, joined.output))
    takes = is_private and all(_takes_pool(part, pool) for part in parts)
    return takes and all(_absorb(fused[name], pool) for name in joined.inputs)


def _takes_pool(op: Op | None, pool: Pool) -> bool:
    is_free = isinstance(op, Conv) and op.pool is None and len(op.inputs) == 1
    return is_free and pool.kind == "max_pool"


def _absorb(first: Op, then: Op) -> bool:
    if isinstance(first, Conv) and isinstance(then, Pool):
        if merges := _takes_pool(first, then):
            first.pool = then.window
        return merges
    if not isinstance(first, (Conv, Map, Concat)) or not isinstance(then, Map):
        return False
    if first.activation != IDENTITY:
        return False
    pooled = isinstance(first, Conv) and first.pool is not None
    if len(then.inputs) == 2:
        if not isinstance(first, Conv) or then.multiplies or pooled or len(first.inputs) > 1:
            return False
        first.inputs += [name for name in then.inputs if name != first.output]
    elif then.scale is not None:
        if not isinstance(first, Concat) or first.scale is not None:
            return False
        first.scale, first.shift = then.scale, then.shift
    elif pooled and then.activation.curve != "clamp":  # only a rising curve commutes with a maximum
        return False
    first.activation = then.activation
    return True
