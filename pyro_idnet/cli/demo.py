"""`idnet demo`: a simulated scene with known truth, end to end."""

from argparse import Namespace

from .. import metrics, plots, simulate
from ..output import write_results
from ..output.folder import claim, staged
from ..output.ownership import listed
from ..output.results import file_names
from ..parts import LinearMixing
from .fitting import fitted, new_net
from .printing import told


def run(args: Namespace) -> None:
    truth = simulate.scene("canopy", seed=args.seed)
    cube = truth.cube.assign_attrs(source="A simulated canopy")
    claim(args.output, ["demo.png", *file_names(args.output, cube, (), with_model=True)])
    net = new_net(args, truth.sizes["endmember"])
    print("A simulated scene of {} rows, {} columns and {} bands,".format(*cube.shape))
    print("with changing light, varying spectra and bilinear mixing.", flush=True)
    result = (
        fitted(net, [cube], verbose=True).unmix(cube).assign_attrs(command=args.record["command"])
    )
    if isinstance(net.parts.mixing, LinearMixing):
        print(
            "The fit found too little evidence for the bilinear term, and took the mixing as "
            "linear. To insist on it, add --part BilinearMixing."
        )
    write_results(args.output, result, cube, net)
    verdict = told(result, args.verbose)

    result = result.isel(endmember=metrics.align(truth.abundance, result.abundance))
    result["endmember"] = [
        f"{found} ({true})"
        for found, true in zip(result.endmember.values, truth.endmember.values, strict=True)
    ]
    with staged(args.output, keep=listed(args.output)) as stage:
        plots.abundance_maps(result, truth.abundance).savefig(stage / "demo.png")
    bounds = result.abundance_lower, result.abundance_upper
    coverage = metrics.coverage(truth.abundance, *bounds, edge=0.005)
    print(f"Abundance error (NRMSE): {metrics.nrmse(truth.abundance, result.abundance):.3f}")
    print(f"Spectral angle (radians): {metrics.sad(truth.spectra, result.spectra):.3f}")
    print(f"Truth inside the 90% intervals: {coverage:.0%}")
    print(f"Wrote {args.output}: open demo.png or report.html.")
    print(verdict)
