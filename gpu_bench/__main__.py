"""The benchmarks' command line."""

import argparse
import importlib
import sys

from scalcg_xp._basics.errors import install_hint

_BENCHMARKS = {
    "report": "self-test, throughput and a solve on this machine's device, in one file",
    "throughput": "the solver's own time per iteration",
    "overhead": "own time per evaluation from n = 10 to 1e7, beside L-BFGS-B",
    "solve": "wall time to the same f on torsion",
    "objectives": "one evaluation of each grid problem, against a copy of x",
    "evaluations": "calls of the objective, on real data and test problems",
    "field": "evaluations and seconds on workloads from scientific libraries",
    "grids": "the learned grid metric, on images, volumes and fields",
    "graphs": "the metric on a graph, on meshes, a crystal and networks",
    "atoms": "the optimizer for ASE against ASE's own, in calls of the calculator",
    "verdicts": "false successes and failures, in random units",
    "memory": "peak memory in vectors",
    "networks": "the torch optimizer against torch's LBFGS and SOAP",
    "pinn": "the Kronecker metric and the dense inverse Hessian on physics-informed networks",
    "paper": "the paper's experiments",
    "roofline": "instruction counts of the CUDA kernels, without a GPU",
    "scaling": "speed-up over MPI ranks",
}


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser("python -m gpu_bench", allow_abbrev=False)
    commands = parser.add_subparsers(required=True, metavar="benchmark")
    try:
        for name, purpose in _BENCHMARKS.items():
            command = commands.add_parser(name, help=purpose)
            if argv[:1] == [name]:  # so that none needs another's packages
                module = importlib.import_module(f"gpu_bench.commands.{name}")
                module.configure(command)
                command.description = module.__doc__
        arguments = parser.parse_args(argv)
        module.run(arguments)
    except ImportError as error:
        print(f"gpu_bench: {error}. For every benchmark, {install_hint('test')}.", file=sys.stderr)
        return 2
    except (OSError, RuntimeError, ValueError) as error:
        print(f"gpu_bench: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
