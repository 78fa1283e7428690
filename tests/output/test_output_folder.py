import shutil
import signal
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import pytest
from made_up import make_cube, make_result

from pyro_idnet.errors import InputError
from pyro_idnet.output import write_results
from pyro_idnet.output.folder import require_writable, staged


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def write(folder, shape=(12, 9), **options):
    cube, spectra = make_cube(shape)
    write_results(folder, make_result(cube.chunk(y=4), spectra), cube, **options)


@pytest.fixture
def earlier(tmp_path):
    write(tmp_path, formats=["envi", "mat"])
    return contents(tmp_path)


def test_an_interruption_leaves_earlier_results_whole(tmp_path, earlier):
    def interrupt(pixels):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write(tmp_path, (20, 9), on_pixels=interrupt)
    assert contents(tmp_path) == earlier


@pytest.mark.skipif(not hasattr(signal, "SIGXFSZ"), reason="needs a limit on the size of files")
def test_failed_writes_leave_earlier_results_whole(tmp_path, earlier):
    """A limit on file size fails writes inside HDF5 and GDAL, as a full disk does."""
    script = """if True:
        import resource, sys
        sys.path.append("../helpers")
        from test_output_folder import InputError, write
        for limit in 100, 20_000, 150_000:
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
            try:
                write(sys.argv[1], (60, 60), formats=["envi"])
            except InputError as error:
                print(error)
    """
    command = [sys.executable, "-B", "-c", script, tmp_path]
    run = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True)
    assert run.returncode == 0 and "Traceback" not in run.stderr, run.stderr
    assert run.stdout.count("Earlier results there are unchanged") == 3
    assert contents(tmp_path) == earlier


def test_too_little_space_is_found_before_any_pixel_is_unmixed(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: namedtuple("Usage", "free")(10))
    with pytest.raises(InputError, match="MB are needed"):
        write(tmp_path, on_pixels=pytest.fail)


def test_a_new_set_replaces_the_old_and_spares_other_files(tmp_path, earlier):
    for name in ("notes.txt", "abundance.tif.aux.xml", "mine.tif.aux.xml"):
        (tmp_path / name).write_text("x")
    write(tmp_path)
    assert {name for name in contents(tmp_path) if not name.startswith(".")} == {
        *(
            "result.nc",
            "result.nc.aux.xml",
            "spectra.csv",
            "report.html",
            "quality.tif",
            "quality.qml",
        ),
        *(
            f"abundance{end}.{kind}"
            for end in ("", "_sd", "_lower", "_upper")
            for kind in ("tif", "qml")
        ),
        *("notes.txt", "mine.tif.aux.xml"),
    }


@pytest.mark.parametrize("death", [KeyboardInterrupt, SystemExit])
def test_a_set_that_was_half_moved_in_is_completed(tmp_path, monkeypatch, death):
    replace, moves = Path.replace, []

    def dying(source, target):
        moves.append(source)
        if len(moves) == 2:
            raise death
        replace(source, target)

    monkeypatch.setattr(Path, "replace", dying)
    with pytest.raises(death), staged(tmp_path) as stage:
        for name in "abc":
            (stage / name).write_text("new")
    if death is SystemExit:  # stands for a kill, which only the next run can mend
        with pytest.raises(ZeroDivisionError), staged(tmp_path):
            raise ZeroDivisionError
    assert [(tmp_path / name).read_text() for name in "abc"] == ["new"] * 3


@pytest.mark.parametrize("name", ["file", "file/below"])
def test_a_folder_that_cannot_be_made_is_named(tmp_path, name):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Can't write to the folder"):
        require_writable(tmp_path / name)


@pytest.mark.parametrize("name", ["spectra.csv", "abundance.hdr", "report.html"])
def test_a_file_of_the_users_is_found_before_any_pixel_is_unmixed(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name}, which is not a result"):
        write(tmp_path, formats=["envi"], on_pixels=pytest.fail)
    assert contents(tmp_path) == {name: b"mine"}


def test_a_result_that_was_edited_is_neither_replaced_nor_removed(tmp_path, earlier):
    (tmp_path / "result.mat").write_text("mine")
    with pytest.raises(InputError, match="was changed"):
        write(tmp_path, formats=["mat"])
    write(tmp_path)
    assert (tmp_path / "result.mat").read_text() == "mine"


def test_a_result_that_is_an_input_is_neither_replaced_nor_removed(tmp_path, earlier):
    with pytest.raises(InputError, match="is an input"):
        write(tmp_path, inputs=[tmp_path / "spectra.csv"])
    write(tmp_path, inputs=[tmp_path / "abundance.hdr"])
    assert (tmp_path / "abundance.img").read_bytes() == earlier["abundance.img"]
    assert not (tmp_path / "abundance_sd.img").exists()


def test_a_folder_of_an_earlier_release_is_still_ours(tmp_path, earlier):
    (tmp_path / ".idnet-files").write_text("\n".join(earlier.keys() - {".idnet-files"}))
    write(tmp_path)
    assert not (tmp_path / "result.mat").exists()
