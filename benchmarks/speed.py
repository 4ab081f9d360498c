"""Time skhmogp at its defaults beside GPy, fit plus predict, and print the ratios."""

from __future__ import annotations

import argparse

import cases
from methods import in_fresh_process, score

# Each case's fastest GP peer, and the ratio that skhmogp aims for.
RACES = {
    "genes4_points": ("gpy_dhgp", 1),
    "synthetic_points": ("gpy_hgp", 3),
    "genes100_points": ("gpy_hgp", 15),
    "genesall_points": ("gpy_hgp", 40),
    "pbc_points": ("gpy_hgp", 10),
    "mocap9_replica": ("gpy_hgp", 5),
}
# GPy fits each output alone, so its time on this many is scaled to all.
PEER_OUTPUTS = 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(RACES), metavar="CASE")
    cases.add_arguments(parser)
    options = parser.parse_args()
    print("case              ratio   aim | skhmogp: s    GB    NMSE   NLPD | GPy: s    NMSE   NLPD")
    for name in options.names:
        case, (peer, aim) = cases.load(name, options), RACES[name]
        n_outputs = case.output.nunique()
        part = cases.some_outputs(case, min(n_outputs, PEER_OUTPUTS))
        ours, theirs = in_fresh_process(score, "skhmogp", case), in_fresh_process(score, peer, part)
        seconds = theirs["seconds"] * n_outputs / part.output.nunique()
        print(
            f"{name:16} {seconds / ours['seconds']:5.1f}x {aim:4}x | {ours['seconds']:10.1f} "
            f"{ours['gigabytes']:5.2f} {ours['nmse']:7.4f} {ours['nlpd']:6.2f} | {seconds:6.1f} "
            f"{theirs['nmse']:7.4f} {theirs['nlpd']:6.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
