"""Print the tables of optimum quality and speed, with the peers beside skovo."""

import optima
import scaling
from common import options

if __name__ == "__main__":
    args = options(__doc__, "classic")
    if args.classic:
        optima.classic(args.classic, args.tiny)
    optima.serology(args.tiny)
    scaling.linear(args.tiny)
    scaling.memory(args.tiny)
