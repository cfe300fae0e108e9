from .._inputs.arrays import Array

def modify_packed(
    packed: Array,
    rows: object,
    downdate: bool,
    layout: str,
    method: str,
    inverse: Array | None,
    work: Array | None,
) -> None: ...
def cholupdate(
    R: object,
    rows: object,
    is_lower: bool,
    is_downdate: bool,
    overwrites: bool,
    stacked: object = ...,
) -> Array: ...
