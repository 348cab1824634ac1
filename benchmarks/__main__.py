"""Run the benchmarks: `python -m benchmarks [NAME ...] [OPTIONS]`."""

import argparse
import importlib

import torch

SPEED = ("queries", "serving", "scale", "models", "reading", "command_line", "updates")
STATISTICS = (
    "coverage",
    "picks",
    "real_life",
    "widths",
    "leaks",
    "networks",
    "mistakes",
    "folds",
    "selection",
)
NAMES = (*SPEED, *STATISTICS, "device")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(NAMES)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that all runs")
    parser.add_argument(
        "--millions", type=int, choices=(10, 30, 100, 300), default=10, help="of ratings, for scale"
    )
    parser.add_argument(
        "--huge", dest="millions", action="store_const", const=100, help="100 million"
    )
    parser.add_argument("--model", default="mf", help="the model that scale fits")
    parser.add_argument("--device", help="compare this device, such as cuda, with the CPU")
    arguments = parser.parse_args()
    if unknown := set(arguments.names).difference(NAMES):
        parser.error(f"unknown benchmark {unknown.pop()!r}")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} CPU threads")
    names = arguments.names or ([] if arguments.device else SPEED)
    own_options = {
        "scale": {"millions": arguments.millions, "model": arguments.model},
        "device": {"device": arguments.device},
    }
    for name in dict.fromkeys([*names, "device"] if arguments.device else names):
        print(f"\n{name}", flush=True)
        options = own_options.get(name, {})
        rows = importlib.import_module(f"benchmarks.{name}").run(arguments.quick, **options)
        width = max(len(label) for label, _ in rows)
        print("\n".join(f"  {label:<{width}}  {result}" for label, result in rows), flush=True)


if __name__ == "__main__":
    main()
