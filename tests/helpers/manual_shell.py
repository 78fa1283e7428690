"""Runs the manual's `sh` blocks.

`idnet` really runs, in this process. The other programs would install packages, take hours or
start the tests again, so each gets the nearest check that is quick. A program that is not
listed here fails the test.
"""

import re
import runpy
import shlex
import sys
from argparse import ArgumentParser
from configparser import ConfigParser
from contextlib import ExitStack
from glob import glob
from importlib import import_module
from itertools import groupby
from pathlib import Path
from unittest.mock import patch

import pytest

from pyro_idnet import cli

ROOT = Path(__file__).parents[2]


class Shell(ExitStack):
    """One page's commands. Leaving it stops the cluster, if they started one."""

    cluster = None

    def run(self, block):
        programs = {
            "idnet": self.idnet,
            "dask": self.dask,
            "./dev": dev,
            "source": source,
            "pip": pip,
            "python": python,
        }
        for program, *arguments in commands(block):
            assert program in programs, f"{__file__} has no way to run or check `{program}`"
            print("$", program, *arguments)  # pytest shows it if the command fails
            programs[program](*arguments)

    def idnet(self, *arguments):
        words = [path for word in arguments for path in sorted(glob(word)) or [word]]
        if "--scheduler" in words:  # the page's own address is never contacted
            assert self.cluster, "the page has not started a scheduler"
            words[words.index("--scheduler") + 1] = self.cluster.scheduler_address
        assert cli.main(words) == 0

    def dask(self, command, *arguments):
        """Dask's parser must accept the arguments. A cluster of threads then stands in."""
        distributed = pytest.importorskip("distributed", reason="needs the cluster extra")
        import_module(f"distributed.cli.dask_{command}").main.make_context(command, [*arguments])
        if command == "scheduler":
            options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
            cluster = distributed.LocalCluster(n_workers=1, processes=False, **options)
            self.cluster = self.enter_context(cluster)


def commands(block):
    """The words of each command, without comments, `&&` or a closing `&`."""
    for line in block.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        for joins, command in groupby(words, lambda word: word in ("&&", "&")):
            if not joins:
                yield list(command)


def dev(command, *_):
    """The script's usage must list the command."""
    assert re.search(rf"\./dev {command}\s", (ROOT / "dev").read_text("utf-8"))


def source(path):
    """It must be the environment that `./dev` makes."""
    assert path == ".venv/bin/activate"
    assert "venv=$root/.venv" in (ROOT / "dev").read_text("utf-8")


def pip(command, target):
    """It must install this package, with extras that the package has."""
    setup = ConfigParser()
    setup.read(ROOT / "setup.cfg", "utf-8")
    name, extras = re.fullmatch(r"([\w.-]+)(?:\[(.*)\])?(?: ?@ .*)?", target).groups("")
    assert command == "install"
    assert name in (".", setup["metadata"]["name"])
    assert set(re.findall(r"[\w-]+", extras)) <= set(setup["options.extras_require"])


class _ParsedError(Exception):
    pass


def python(script, *arguments):
    """A benchmark's own parser must accept the arguments. test_examples.py runs the lessons."""
    if script.startswith("examples/"):
        assert (ROOT / script).is_file()
        assert not arguments
        return
    assert "parse_args(" in (ROOT / script).read_text("utf-8"), "nothing would stop this script"
    parse = ArgumentParser.parse_args

    def parse_and_stop(*args, **kwargs):
        parse(*args, **kwargs)
        raise _ParsedError

    with (
        patch.object(ArgumentParser, "parse_args", parse_and_stop),
        patch.object(sys, "argv", [script, *arguments]),
        pytest.raises(_ParsedError),
    ):
        runpy.run_path(str(ROOT / script), run_name="__main__")
