"""Known answers of bundled models, by the transcription of `ipopt_classics.py`, which imports nothing of rtdsl.

`python benchmarks/peers/ipopt_bundled.py NAME` prints the result as one line of JSON.
"""

import argparse
import json

from casadi import cos, inf, pi, sin
from ipopt_classics import FREE, Classic, solve

G = 9.80665
BUNDLED = {
    "brachistochrone": Classic(
        lambda x, u, t: [x[2] * sin(u[0]), -x[2] * cos(u[0]), G * cos(u[0])],
        [0, 10, 0], [10, 5, FREE], (0.5, 2, 10), [pi / 4], (0, pi), final=lambda x, t: t, segments=40,
    ),
    "bryson_denham": Classic(
        lambda x, u, t: [x[1], u[0]],
        [0, 1], [0, -1], (1, 1, 1), [0], state_bounds=(-inf, [1 / 9, inf]), running=lambda x, u: u[0] ** 2 / 2,
        segments=90,
    ),
}  # fmt: skip

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=BUNDLED)
    print(json.dumps(solve(BUNDLED[parser.parse_args().name])))
