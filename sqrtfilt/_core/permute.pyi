from .._inputs.arrays import Array

def permute_packed(
    packed: Array, order: object, argument: str, layout: str, method: str, work: Array | None
) -> None: ...
