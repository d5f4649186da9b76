"""The benchmarks' command line."""

import argparse
import sys

from gpu_bench import evaluations, memory, networks, paper, scaling, solve, throughput


def main() -> int:
    parser = argparse.ArgumentParser("python -m gpu_bench", allow_abbrev=False)
    commands = parser.add_subparsers(required=True, metavar="benchmark")
    for module in (throughput, memory, evaluations, solve, networks, paper, scaling):
        purpose = (module.__doc__ or "").splitlines()[0]
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=purpose, description=module.__doc__)
        module.configure(command)
        command.set_defaults(run=module.run)
    arguments = parser.parse_args()
    try:
        arguments.run(arguments)
    except (ImportError, RuntimeError, ValueError) as error:
        print(f"gpu_bench: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
