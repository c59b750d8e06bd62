"""`msll backends`."""

from argparse import Namespace
from typing import TextIO

from msll_large.cli._output import write_json
from msll_large.expm import available_backends

_PURPOSES = {
    "auto": "chooses by size, sparsity and stiffness (the default)",
    "van_loan": "dense, using the block structure; for small systems",
    "pade": "dense scaling and squaring of the whole matrix; a reference",
    "krylov": "needs only products with the Jacobian; for large systems",
    "rational": "shift-and-invert Krylov; for large, very stiff systems",
}


def run(args: Namespace, out: TextIO) -> int:
    names = ["auto", *available_backends()]
    if args.json:
        write_json(out, names)
    else:
        width = max(map(len, names))
        for name in names:
            print(f"{name:{width}}  {_PURPOSES.get(name, '')}".rstrip(), file=out)
    return 0
