from .._inputs.arrays import Array

def find_roots(
    covariance: Array, mapping: Array | None, precision: float, argument: str, out: Array
) -> None: ...
def run_series(
    model: object,
    y: Array,
    starts: Array,
    advance: bool,
    out: dict[str, Array],
    smooth: bool,
    batched: bool,
) -> None: ...
def root_products(
    model: object, observed: bool, roots: Array, right: Array | None, out: Array
) -> None: ...
