"""How the site makes a page of a lesson. CI builds the whole site with `./dev docs --quick`."""

import runpy
from pathlib import Path

import nbformat
import pytest

SCRIPTS = Path(__file__).parents[1] / "docs/site/scripts.py"
lesson_page = runpy.run_path(str(SCRIPTS))["lesson_page"]
TITLE = "# %% [markdown]\n# # A question\n#\n# Some prose.\n\n"
DRAWING = "# %%\nfrom pathlib import Path\nPath('1_lesson.png').touch()\n"


def page_of(text, folder, run=True):
    (folder / "1_lesson.py").write_text(text)
    return lesson_page(folder / "1_lesson.py", folder / "work", run)


def test_each_result_follows_the_cell_that_made_it(tmp_path):
    text = f"{TITLE}# %%\nx = 6\nprint(x * 7)\n\n{DRAWING}\n# %%\nprint(x * 9)\n"
    page = page_of(text, tmp_path)
    expected = ["# 1. A question\n\nSome prose.", "x * 7", "\n42\n", "touch()"]
    expected += ["{image} work/1_lesson.png", "x * 9", "\n54\n"]
    places = [page.index(piece) for piece in expected]
    assert places == sorted(places) and page.count("{image}") == 1


def test_the_solutions_are_folded_and_the_notebook_has_every_cell(tmp_path):
    solutions = "# %% [markdown]\n# ## Solutions\n\n# %%\nprint(6 * 7)\n"
    shown, folded = page_of(f"{TITLE}{DRAWING}\n{solutions}", tmp_path).split("<details>")
    assert "{image}" in shown and "42" not in shown and "\n42\n" in folded.split("</details>")[0]
    assert "<work/1_lesson.ipynb>" in folded.split("</details>")[1]
    cells = nbformat.read(tmp_path / "work/1_lesson.ipynb", 4).cells
    assert [cell.cell_type for cell in cells] == ["markdown", "code"] * 2
    assert cells[-1].source == "print(6 * 7)"


def test_a_quick_page_runs_nothing(tmp_path):
    assert "1 / 0" in page_of(f"{TITLE}# %%\n1 / 0\n", tmp_path, run=False)


def test_an_error_names_the_line_of_the_script(tmp_path):
    with pytest.raises(ZeroDivisionError) as caught:
        page_of(f"{TITLE}# %%\n1 / 0\n", tmp_path)
    assert str(caught.traceback[-1].statement).strip() == "1 / 0"


@pytest.mark.parametrize(("text", "lack"), [(TITLE, "picture"), (DRAWING, "title")])
def test_an_incomplete_lesson_is_refused(text, lack, tmp_path):
    with pytest.raises(ValueError, match=lack):
        page_of(text, tmp_path)
