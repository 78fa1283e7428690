import ast
import configparser
import shutil
import subprocess
import sys
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import pyro_idnet

ROOT = Path(__file__).resolve().parents[1]


def requirements(text):
    return [Requirement(line) for line in text.splitlines() if line and not line.startswith("#")]


def test_the_wheel_holds_the_whole_package_and_nothing_else(tmp_path):
    package = tmp_path / "pyro_idnet"
    shutil.copytree(
        ROOT / package.name, package, ignore=shutil.ignore_patterns("__pycache__", ".*")
    )
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True)

    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info/" not in name}
    assert Path(wheel.filename).name.startswith(f"pyro_idnet-{pyro_idnet.__version__}-")
    assert packed == {f.relative_to(tmp_path).as_posix() for f in package.rglob("*") if f.is_file()}


def test_every_requirement_has_a_pin_within_its_range():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    lists = [setup["options"]["install_requires"], *setup["options.extras_require"].values()]
    pins = requirements((ROOT / "constraints.txt").read_text())
    for wanted in requirements("\n".join(lists)):
        versions = [s.version for p in pins if p.name == wanted.name.lower() for s in p.specifier]
        assert versions, f"pin {wanted.name} in constraints.txt"
        assert all(version in wanted.specifier for version in versions), wanted


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_every_direct_import_is_a_declared_dependency():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    listed = setup["options"]["install_requires"] + setup["options.extras_require"]["cluster"]
    declared = {canonicalize_name(wanted.name) for wanted in requirements(listed)}
    imported = {
        name for path in ROOT.glob("pyro_idnet/**/*.py") for name in imported_packages(path)
    }
    imported -= {*sys.stdlib_module_names, "pyro_idnet"}
    providers = packages_distributions()
    undeclared = [
        name
        for name in imported
        if declared.isdisjoint(map(canonicalize_name, providers.get(name, [name])))
    ]
    assert "torch" in imported and undeclared == []
