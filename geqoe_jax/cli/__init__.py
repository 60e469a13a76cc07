"""The `geqoe` command. Each subcommand is a module with `add_parser(subparsers)` and `run(args)`.

These modules import JAX only inside `run`, so that `--help` answers at once.
"""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence

from geqoe_jax import __version__
from geqoe_jax.cli import conjunction, fit, propagate, realism, verify
from geqoe_jax.errors import GeqoeError, GeqoeWarning

_SUBCOMMANDS = (propagate, fit, conjunction, realism, verify)

_EXAMPLES = """examples:
  geqoe realism leo --plot realism.png             the paper's LEO case against a Monte Carlo cloud
  geqoe propagate orbit.opm --duration 3d -o out.oem    an ephemeris with covariance
  geqoe fit fixes.oem --duration 3d -o out.oem     a prediction from fixes, with its noise learnt
  geqoe conjunction alert.cdm --avoid 1e-6         the risk of a collision, and a burn against it
  geqoe verify                                     the analytic Jacobian against autodiff

Results go to standard output; progress and warnings to standard error. Bad input exits with 2."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # As standard error does already: escape what a narrow encoding lacks, and go on.
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = argparse.ArgumentParser(
        prog="geqoe",
        description="Orbit uncertainty propagation in generalized equinoctial orbital elements.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"geqoe {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for module in _SUBCOMMANDS:
        module.add_parser(subparsers).set_defaults(run=module.run)
    args = parser.parse_args(argv)

    with warnings.catch_warnings():
        warnings.simplefilter("default", GeqoeWarning)
        warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
        try:
            from geqoe_jax.cli.cache import compilation_cache

            with compilation_cache():
                status = args.run(args) or 0
            sys.stdout.flush()
            return status
        except GeqoeError as error:
            print(f"geqoe {args.command}: error: {error}", file=sys.stderr)
            return 2
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except KeyboardInterrupt:
            print("geqoe: interrupted", file=sys.stderr, flush=True)
            os._exit(130)  # Compiled code that is still running cannot be stopped any other way.
