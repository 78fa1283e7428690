"""From a table of plots to a report, on the command line."""

import numpy as np
import xarray as xr
from quick import BRIEF, scene

from pyro_idnet.cli import main
from pyro_idnet.trust import points


def test_plots_in_a_table_reach_the_verdict_the_report_and_a_saved_models_scores(tmp_path, capsys):
    truth, names = scene(), ["soil", "<b>grass", "water"]
    np.save(tmp_path / "cube.npy", truth.cube.values)
    for file, rows in {"plots.csv": range(0, 24, 2), "others.csv": range(1, 24, 4)}.items():
        lines = (",".join(map(str, [n, 23 - n, *truth.abundance.values[n, 23 - n]])) for n in rows)
        (tmp_path / file).write_text("\n".join([f"row,col,{','.join(names)}", *lines]))

    def run(out, labels, *flags):
        command = ["unmix", tmp_path / "cube.npy", "-o", tmp_path / out, "--labels", labels, *flags]
        assert not main(list(map(str, command)))
        return capsys.readouterr().out

    settings = [x for name, value in BRIEF.items() for x in ("--set", f"{name}={value}")]
    assert "12 labelled pixels" in run("out", tmp_path / "plots.csv", *settings)
    result = xr.load_dataset(tmp_path / "out/result.nc")
    assert result.label_estimate.shape == (12, 3)
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert page.count('class="chart square"') == 3 and "<b>grass" not in page
    assert all(f"Typically {points(rmse)} points off" in page for rmse in result.label_rmse.values)

    printed = run("again", tmp_path / "others.csv", "--model", tmp_path / "out/model.safetensors")
    row = next(line.split() for line in printed.splitlines() if line.startswith("water "))
    rows = np.arange(1, 24, 4)
    error = (result.abundance.sel(endmember="water") - truth.abundance[..., 2]).values
    error = error[rows, 23 - rows]
    assert row[1:3] == ["6", f"{np.sqrt((error**2).mean()):.3f}"]
    assert f"water,6,{row[2][:4]}" in (tmp_path / "again/scores.csv").read_text()
    assert "6 labelled pixels that the estimates didn't learn from" in printed
    assert "6 labels" in (tmp_path / "again/report.html").read_text("utf-8")
