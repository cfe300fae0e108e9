"""Print the requirements of some extras, so that pip can install them without a rebuild."""

import re
import sys
from importlib.metadata import requires

for requirement in requires("sqrtfilt") or []:
    match = re.fullmatch(r"""(.*?) *; *extra == ['"](.*)['"]""", requirement)
    if match and match[2] in sys.argv[1:]:
        print(match[1])
