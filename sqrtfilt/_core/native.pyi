ISA_NAMES: tuple[str, ...]
isa: str
available: tuple[str, ...]
compiler: str
C_API_F64: object
C_API_F32: object
MOST_THREADS: int

def set_threads(count: int) -> None: ...
def get_threads() -> int: ...
def public_function(single: bool, place: int) -> int: ...
