"""The commands and their flags."""

import shlex
import sys
from argparse import ArgumentParser, Namespace, _ActionsContainer
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

from .. import __version__
from . import values
from .reading import add_reading_flags

DATES = "before", "after"


def parse(argv: Sequence[str] | None) -> Namespace:
    parser = build_parser()
    words = list(sys.argv[1:] if argv is None else argv)
    args = parser.parse_args(words)
    record = {"command": shlex.join(["idnet", *words]), "working_folder": str(Path.cwd())}
    args.record, args.groups, args.audit = record, None, None
    if args.command not in ("unmix", "change", "series"):
        return args
    groups = args.library or []
    if args.command != "change":
        if not args.cubes:
            args.cubes = next(filter(None, map(_split_off_cubes, reversed(groups))), None)
        if not args.cubes:
            parser.error("unmix needs a CUBE" if args.command == "unmix" else "series needs DATES")
    else:
        if not args.cubes and groups and len(groups[-1]) > len(DATES):
            args.cubes, groups[-1] = groups[-1][-len(DATES) :], groups[-1][: -len(DATES)]
        if len(args.cubes) != len(DATES):
            parser.error("change needs two cubes, side by side: BEFORE AFTER")
    args.library = [path for group in groups for path in group] or None
    return args


def _split_off_cubes(files: list[Path]) -> list[Path]:
    """--library takes every name after it. With no cube elsewhere, its own are the first kind."""
    alike = len(list(takewhile(lambda path: path.suffix == files[0].suffix, files)))
    count = alike if alike < len(files) else 1
    cubes, files[count:] = files[count:], []
    return cubes


def build_parser() -> ArgumentParser:
    parser = ArgumentParser("idnet", description="Hyperspectral unmixing with error bars.")
    parser.add_argument("--version", action="version", version=f"idnet {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, usage: str) -> ArgumentParser:
        usage = f"idnet {name} {usage} [options]"
        return commands.add_parser(
            name, help=summary, description=summary, usage=usage, prog=f"idnet {name}"
        )

    demo = command("demo", "Unmix a simulated scene with known truth.", "[-o OUT]")
    demo.add_argument(
        "-o", "--output", type=Path, default="idnet-demo", metavar="OUT", help="default: idnet-demo"
    )
    _add_fitting_flags(demo)
    _add_verbose_flag(demo)

    info = command("info", "Show what a cube, a library or a file of plots holds.", "FILE")
    info.add_argument("file", type=Path, metavar="FILE")
    info.add_argument("--json", action="store_true", help="print JSON")
    add_reading_flags(info, second_file=False)

    unmix = command("unmix", "Fit, unmix, and write maps and a report.", "CUBE [CUBE ...] -o OUT")
    about = "an image, a product's folder or a table of samples; several share one fit"
    unmix.add_argument("cubes", type=Path, nargs="*", metavar="CUBE", help=about)
    _add_run_flags(unmix)
    _add_unmixing_flags(unmix)

    change = command("change", "Map what changed between two dates.", "BEFORE AFTER -o OUT")
    about = "two cubes on one grid, which share one fit"
    change.add_argument("cubes", type=Path, nargs="*", metavar="BEFORE AFTER", help=about)
    _add_run_flags(change)

    series = command("series", "Follow a scene through any number of dates.", "DATES... -o OUT")
    about = "a stack with a time axis, or an image or a product's folder for each date"
    series.add_argument("cubes", type=Path, nargs="*", metavar="DATES", help=about)
    about = "of each image in the order given, where metadata and names don't tell"
    series.add_argument("--dates", type=values.listed, metavar="2021-05-09,...", help=about)
    _add_run_flags(series)

    label_dates: dict[ArgumentParser, dict[str, Any]] = {
        change: {
            "choices": DATES,
            "help": "the cube that they describe; default: by their dates, or before",
        },
        series: {"metavar": "DATE", "help": "when they were taken; default: each one's own date"},
    }
    for each in unmix, change, series:
        _add_region_flags(each, "Each material is added up over each region, in a CSV file.")
        _add_label_flags(each, label_dates.get(each))
        _add_fitting_flags(each)
        add_reading_flags(each, second_file=True)

    about = "Name or merge a result's materials, without a new fit."
    regroup = command("regroup", about, "OUT -o NEW --name NAME=MATERIAL,...")
    add = regroup.add_argument
    add("-o", "--output", type=Path, required=True, metavar="NEW", help="the folder for results")
    about = "a new name, and the materials that it stands for, by name or number; repeatable"
    add("--name", type=values.group, action="append", required=True, metavar="bare=3,5", help=about)

    plan = command("plan", "Draw the plots to visit, for an audit.", "OUT -n N -o plots.gpkg")
    _add_plan_flags(plan)
    about = "Correct a result's areas by a probability sample of plots, and score its maps."
    audit = command("audit", about, "OUT --labels plots.gpkg")
    _add_audit_flags(audit)

    for each in regroup, plan, audit:
        _add_earlier_run_flags(each)
    for each in regroup, audit:
        _add_worker_flags(each)
        _add_verbose_flag(each)
    return parser


def _add_earlier_run_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("result", type=Path, metavar="OUT", help="the folder of an earlier run")
    about = "where the run's cube is now, if it has moved; repeatable"
    add("--cube", type=Path, action="append", metavar="FILE", help=about)
    about = "a part of your own that the model has; repeatable"
    add("--part", default=[], action="append", metavar="CLASS", help=about)
    _add_device_flag(parser)


def _add_plan_flags(parser: ArgumentParser) -> None:
    about = "a new .gpkg, .geojson, .csv, .gpx or .kml file"
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help=about)
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("-n", "--plots", type=values.count, metavar="N", help="how many")
    about = "as many as give this material's area to within so much of itself; repeatable"
    add("--within", type=values.margin, action="append", metavar="grass=5%", help=about)
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="seeds the draw")
    _add_region_flags(parser, "Plots fall only inside them. The default is the run's own.")


def _add_audit_flags(parser: ArgumentParser) -> None:
    about = "the folder for the result with its audit; default: OUT"
    parser.add_argument("-o", "--output", type=Path, metavar="NEW", help=about)
    about = "Without a plan or strata, the plots are taken as a simple random sample."
    group = parser.add_argument_group("the sample", about)
    _add_label_file_flags(group, required=True)
    add = group.add_mutually_exclusive_group().add_argument
    add("--plan", type=Path, metavar="FILE", help="from idnet plan, unless --labels is that file")
    add("--strata", type=Path, metavar="FILE", help="polygons or a map, each sampled at random")
    _add_region_flags(parser, "Each gets audited areas. The default is the run's own.")


def _add_run_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="the folder for results")
    add(
        "-p",
        "--endmembers",
        type=values.count,
        metavar="N",
        help="how many; if left out, the library's or an estimate",
    )
    add(
        "--library",
        type=Path,
        nargs="+",
        action="append",
        metavar="FILE",
        help="known spectra: files, folders or patterns; or points or polygons on the image",
    )
    add("--model", type=Path, metavar="FILE", help="apply a saved fit, with no training")
    about = "for a part that names it: a raster, a table, a column's title or a number; repeatable"
    add(
        "--covariate",
        type=values.covariate,
        action="append",
        default=[],
        metavar="NAME=FILE",
        help=about,
    )
    add("--spatial", action="store_true", help="let neighbouring pixels inform each other")
    _add_worker_flags(parser)
    _add_verbose_flag(parser)


def _add_verbose_flag(parser: ArgumentParser) -> None:
    about = "also print the technical notes, and the checks that passed"
    parser.add_argument("-v", "--verbose", action="store_true", help=about)


def _add_device_flag(parser: _ActionsContainer) -> None:
    about = "auto takes a GPU if there is one"
    parser.add_argument("--device", default="auto", metavar="auto|cpu|cuda", help=about)


def _add_worker_flags(parser: ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group().add_argument
    where(
        "--workers", type=values.count, metavar="N", help="threads to unmix on; default: one a core"
    )
    where("--scheduler", metavar="ADDRESS", help="unmix on this Dask cluster")


def _add_unmixing_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    about = "spectra to name the materials by, in the report alone; repeatable"
    add("--catalogue", type=Path, action="append", metavar="FILE", help=about)
    about = "match by the absorption features in this range, with the continuum removed"
    add("--match-range", type=values.span, metavar="FROM-TO", help=about)
    add("--mosaic", action="store_true", help="join the cubes, which are tiles of one map grid")
    about = "also map the chance that each fraction exceeds X, and that it is the largest"
    add("--above", type=values.fraction, metavar="X", help=about)
    add("--refine", action="store_true", help="sample each pixel's exact posterior; far slower")
    about = "also map this latent of a part, with its interval; far slower; repeatable"
    add("--site", action="append", default=[], metavar="NAME", help=about)
    add("--full", action="store_true", help="also write per-pixel spectra and the reconstruction")
    add(
        "--format",
        type=values.formats,
        default=[],
        action="extend",
        metavar="envi,mat,cog",
        help="more files to write; cog makes the GeoTIFFs cloud-optimised",
    )


def _add_region_flags(parser: ArgumentParser, about: str) -> None:
    add = parser.add_argument_group("regions", about).add_argument
    add("--regions", type=Path, metavar="FILE", help="polygons in a vector file, or a map of zones")
    add("--region-column", metavar="NAME", help="the column that names each polygon's region")


def _add_label_flags(parser: ArgumentParser, date: dict[str, Any] | None) -> None:
    about = "Pixels of known fractions. With --model, they only score it."
    group = parser.add_argument_group("labels", about)
    _add_label_file_flags(group, required=False)
    about = "plots fell at random, and pure points were picked as such; default: told from them"
    group.add_argument("--label-kind", choices=["plots", "pure"], help=about)
    if date:
        group.add_argument("--label-date", **date)


def _add_label_file_flags(group: _ActionsContainer, *, required: bool) -> None:
    add, about = group.add_argument, "field plots: a table, a vector file or a map"
    add("--labels", type=Path, required=required, metavar="FILE", help=about)
    add(
        "--label-classes",
        type=values.classes,
        metavar="1=roof,2=tree",
        help="names a map's numbers",
    )
    add("--label-column", metavar="NAME", help="the column that holds each plot's class")


def _add_fitting_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("fitting")
    add = group.add_argument
    add("--preset", choices=["default", "paper"], default="default", help="paper: as published")
    add("--seed", type=int, default=0, metavar="N", help="the same seed gives the same result")
    _add_device_flag(group)
    about = "a part of the model: a shipped class, or FILE.py:Class(...) of your own; repeatable"
    add("--part", default=[], action="append", metavar="CLASS", help=about)
    add("--set", default=[], action="append", metavar="NAME=VALUE", help="any setting; repeatable")
