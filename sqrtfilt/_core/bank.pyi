from typing import Any

from .._inputs.arrays import Array
from .._inputs.labels import Indices
from .operands import Operand

MOST_ORDER: int

def change_stack(
    R: Array,
    out: Array | None,
    rows: Array,
    lower: bool,
    downdate: bool,
    stoppable: bool = ...,
    all_regular: bool = ...,
) -> Indices: ...
def change_in_place(
    R: Array, rows: Array, lower: bool, downdate: bool, left: Indices, results: Array
) -> None: ...
def replace(owner: object, old: object, new: object) -> bool: ...
def lane_range(like: Array) -> float: ...
def oldest(like: Array) -> float: ...
def predict(
    members: Array,
    out: Array,
    n: int,
    q: int,
    F: Operand,
    Q: Operand,
    G: Operand | None,
    offset: Operand | None,
    x: Operand | None,
) -> Indices: ...
def update(
    members: Array,
    new: Any,
    loglike: Array,
    m: int,
    H: Operand,
    R: Operand,
    y: Operand,
    is_residual: bool,
) -> Indices: ...
def gate(
    members: Array, out: Array, n: int, H: Operand, R: Operand, predicted: Operand | None, z: Array
) -> Indices: ...
def read_out(members: Array, out: Array, n: int) -> Indices: ...
