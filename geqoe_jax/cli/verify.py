"""`geqoe verify`: the analytic Jacobian against autodiff."""

import argparse
import sys
from typing import Any

from geqoe_jax.errors import GeqoeError

_REVOLUTIONS = 4
# Every case's thrust is turned off the velocity by these angles, so that all its partials count.
_POINTING = (0.2, 0.1)


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    """Declare the subcommand."""
    parser = subparsers.add_parser(
        "verify",
        help="check the paper's analytic Jacobian against autodiff",
        description="Compare each block of the paper's analytic Jacobian with autodiff, at random "
        "states about its three orbits, with thrust. Exits with 1 on a mismatch.",
    )
    parser.add_argument(
        "--states", type=int, default=1000, metavar="N", help="how many states (default 1000)"
    )
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="their seed (default 0)")
    parser.add_argument(
        "--as-printed",
        action="store_true",
        help="keep the paper's misprint in sigma 3 and sigma 4, and name the entries it spoils",
    )
    return parser


def run(args: argparse.Namespace) -> int:
    """Print the table, and return 1 if any block disagrees."""
    for option, value, least in (("--states", args.states, 1), ("--seed", args.seed, 0)):
        if value < least:
            raise GeqoeError(f"{option} must be at least {least}, but is {value}.")

    from geqoe_jax.forces.thrust import TangentialThrust
    from geqoe_jax.scenarios import CASES, paper_case
    from geqoe_jax.verification.appendix_a import TOLERANCE, verify

    print("Compiling and comparing...", file=sys.stderr)
    names = list(CASES)[: args.states]
    cases = [paper_case(name, revolutions=_REVOLUTIONS) for name in names]
    orbits = [(c.model.with_forces(TangentialThrust(c.thrust, _POINTING)), c.x0) for c in cases]
    blocks = verify(orbits, args.states, args.seed, as_printed=args.as_printed)

    formulas = "The formulas as printed" if args.as_printed else "The analytic Jacobian"
    lines = [
        f"{formulas} against autodiff: {', '.join(names)}, with thrust.",
        f"States: {args.states}. Seed: {args.seed}. "
        f"Largest disagreement, relative to its row's scale (limit {TOLERANCE:.0e}):",
        "",
    ]
    for block in blocks:
        verdict = "MISMATCH" if block.wrong else "ok"
        lines.append(f"  {block.name}  {block.source:<21} {block.worst:8.1e}  {verdict}")
    *parts, whole = blocks
    wrong = [(block, *entry) for block in parts for entry in block.wrong.items()]
    # Errors in a block spread through the whole, whose own entries would only hide their source.
    wrong = wrong or [(whole, *entry) for entry in whole.wrong.items()]
    lines += ["", f"Wrong entries: {len(wrong)}" if wrong else "Every block agrees."]
    lines += [f"  {block.name}  {name:<10} {error:8.1e}" for block, name, error in wrong]
    if wrong and args.as_printed:
        lines += ["", "The paper swaps σ1 and σ2. Read σ3 = sin L + ς σ2 and σ4 = cos L + ς σ1."]
    _show("\n".join(lines))
    return 1 if wrong else 0


def _show(text: str) -> None:
    """Print, and spell the symbols out where the output cannot encode them."""
    try:
        text.encode(sys.stdout.encoding or "utf-8")
    except UnicodeEncodeError:
        spelt = {"∂": "d", "𝔣": "F", "𝓛": "Lmean", "ν": "nu", "σ": "sigma", "ς": "varsigma"}
        text = text.translate(str.maketrans(spelt))
    print(text)
