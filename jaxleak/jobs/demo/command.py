"""``jaxleak demo``."""

import argparse
from functools import partial
from typing import Any

from jaxleak.cli import options, output, parsing

HELP = "simulate a nebula, then correct and extract it, with figures"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--counts", type=parsing.positive, default=2e6, help="photons per detector (2e6)"
    )
    parser.add_argument("--seed", type=parsing.whole, default=0, help="chooses the nebula (0)")
    group = parser.add_argument_group("output")
    group.add_argument("--out", default="demo", metavar="DIR", help="the folder to write (demo)")
    group.add_argument("--overwrite", action="store_true", help="replace existing outputs")
    options.add_magnetic(group)


def run(args: argparse.Namespace) -> dict[str, Any]:
    from jaxleak.output import atomic_folder

    with atomic_folder(args.out, args.overwrite) as folder:
        import jaxleak
        from jaxleak.jobs.demo.figure import plot_truth
        from jaxleak.jobs.demo.job import run_demo

        demo = run_demo(folder, args.counts, args.seed)
        correction, extraction = demo.correction, demo.extraction
        for name, plot in {
            "corrected": partial(jaxleak.plot_correction, correction),
            "extracted": partial(jaxleak.plot_extraction, extraction),
            "truth": partial(plot_truth, demo.nebula, extraction, demo.sky),
        }.items():
            output.draw(partial(plot, magnetic=args.magnetic), folder / f"{name}.png", False)
        files = sorted(path.name for path in folder.iterdir())
    keys = ("du", "counts", "chi2_i", "chi2_qu", "chi2_qu_uncorrected")
    return {
        "converged": correction.summary()["converged"] and extraction.converged,
        "detectors": [{key: row[key] for key in keys} for row in correction.summary()["detectors"]],
        "extraction": {"chi2": extraction.chi2, **demo.score()},
        "out": str(args.out),
        "files": files,
    }
