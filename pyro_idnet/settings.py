"""Every hyperparameter, and the two presets."""

from dataclasses import dataclass, fields, replace
from typing import Any

from .errors import InputError


@dataclass(frozen=True)
class Settings:
    """The numbers that steer a fit. Pass any of them to `IDNet` by name.

    The defaults are the default preset's. `IDNet(preset="paper").settings` shows the paper's. A
    bundle is a set of nearly pure spectra of one material. A tuple is a pixel y together with its
    abundances a and its spectra M. Symbols in brackets are the paper's.

    Args:
        sample_size: The most pixels that a fit trains on.
        search: Whether to screen out outliers, and choose the first spectra among many extractors
            and starts. False takes the best run of vertex component analysis (VCA).
        starts: The number of random starts of that search, or of VCA.
        bundle_size: The number of pixels in a bundle picked by its angle to a centre (N_ppx).
            Another value than the preset's also caps each bundle that tuples are drawn from.
        clean_bundles: Whether to take out of a bundle's pixels the shade and the impurity that
            their neighbours share.
        latent_dim: The most numbers in a material's code (H). The default preset uses fewer where
            the data can't support as many, and none where the spectra are fixed.
        library_dim: The same for the default preset with a library. If you set only `latent_dim`,
            it follows that.
        library_gap: Whether the image may differ from the library by a gain, an offset and other
            shapes.
        illumination: Whether each pixel may have a factor on its brightness.
        nonlinear: Whether the default preset may choose bilinear, post-nonlinear or Hapke mixing,
            where the image shows it. False keeps it linear, unless you give a `mixing`.
        discrepancy: The sd of the model's own error along each main component of the image, as a
            share of a typical pixel's length. It serves where spectra vary and there is no library.
        shared_error: Whether the spectra, the noise and the other numbers that all pixels share are
            sites, whose error enters the intervals. False makes them plain parameters.
        lista_layers: The depth of the encoder's unrolled least-squares stream (M).
        draws: The number of draws from the guide for each pixel in a step (K_E).
        importance_weighted: Whether a pixel's bound weights those draws by importance. False
            averages them, which is the plain ELBO.
        tuple_draws: The number of draws for each labelled tuple (K).
        lam: The weight of the labelled tuples' terms (λ).
        beta: The extra weight of the guide's log density at those tuples' labels (β). At −1,
            that term is left out.
        tau: The weight of the L½ penalty, which favours sparse abundances (τ).
        decoder_penalty: The weight of the penalty on the mixing's network (ς₁).
        encoder_penalty: The weight of the penalty on the encoder's network (ς₂).
        tuple_snr: The signal-to-noise ratio, in dB, of the tuples made from bundles.
        label_floor: The fraction that stands for 0 in a tuple, since a Dirichlet has no density at
            0.
        simulated: The number of tuples drawn from the model in each step, for the guide to learn
            from. 0 turns off their terms, and with them the warm-up and the final steps.
        simulated_weight: The weight of their mean term, for each pixel of a batch.
        label_sd: The sd of a labelled fraction's own error.
        label_folds: The number of folds in the cross-validation of the labels. 0 or 1 is none.
        label_feedback: Whether labels also train the mixing model, in the supervised terms. Each
            fold then needs a fit of its own. With False they only correct the estimates.
        batch_size: The number of pixels in a step. On a GPU, the default preset has four times as
            many, and as many times the `simulated` tuples.
        warmup_steps: The number of steps before the epochs, in which the guide alone learns from
            simulated tuples.
        epochs: The number of epochs, in which the model and the guide learn together. At the
            default's own number, a fit that finds its spectra in the image and mixes them linearly
            or bilinearly, with the shipped parts, needs and takes only the first.
        epoch_steps: The number of steps in an epoch. 0 is one pass over the sample.
        extra_epochs: The most times that the first epoch is repeated, while a parameter of the
            parts is still on its way.
        final_steps: The number of steps in which the guide learns from the finished model, if there
            are 4 materials. It is scaled in proportion to their number, up to 8. A fit of one epoch
            with fixed spectra counts one fewer, since its pixels have no other unknowns.
        tolerance: Training stops when an epoch raises the objective by less than this share. With
            0, every epoch is run.
        learning_rate: Adam's learning rate in the first epoch.
        decay: The factor on the learning rate after each epoch.
        decay_epochs: The number of epochs after which the rate falls no further.
        clip_gradients: Whether a step's gradient is cut to twice its usual norm.
        spikes: Whether a few wild values in a pixel, as cosmic rays leave, are left out of it. A
            `noise` of your own turns this off.

    Example:
        >>> idn.IDNet(preset="paper", lam=10).settings.lam
        10.0
    """

    # The start
    sample_size: int = 4096
    search: bool = True
    starts: int = 12
    bundle_size: int = 100
    clean_bundles: bool = True
    # The model
    latent_dim: int = 5
    library_dim: int = 15
    library_gap: bool = True
    illumination: bool = True
    nonlinear: bool = True
    discrepancy: float = 0.008
    shared_error: bool = True
    lista_layers: int = 11
    # The objective
    draws: int = 4
    importance_weighted: bool = True
    tuple_draws: int = 1
    lam: float = 1.0
    beta: float = 0.0
    tau: float = 0.0
    decoder_penalty: float = 0.0
    encoder_penalty: float = 0.0
    tuple_snr: float = 200.0
    label_floor: float = 1e-4
    simulated: int = 256
    simulated_weight: float = 10.0
    # Labels
    label_sd: float = 0.005
    label_folds: int = 5
    label_feedback: bool = False
    # The schedule
    batch_size: int = 64
    warmup_steps: int = 100
    epochs: int = 3
    epoch_steps: int = 50
    extra_epochs: int = 20
    final_steps: int = 400
    tolerance: float = 0.0
    learning_rate: float = 5e-3
    decay: float = 0.6
    decay_epochs: int = 10
    clip_gradients: bool = True
    # Last, since the order of the others is released
    spikes: bool = True


PRESETS = {
    "default": Settings(),
    "paper": Settings(
        sample_size=50_000,
        search=False,
        starts=30,
        clean_bundles=False,
        latent_dim=2,
        library_dim=2,
        library_gap=False,
        illumination=False,
        spikes=False,
        shared_error=False,
        draws=1,
        importance_weighted=False,
        tuple_draws=5,
        beta=10.0,
        tau=0.005,
        decoder_penalty=0.1,
        encoder_penalty=0.01,
        tuple_snr=30.0,
        label_floor=0.005,
        simulated=0,
        label_folds=2,
        label_feedback=True,
        batch_size=16,
        warmup_steps=0,
        epochs=30,
        epoch_steps=0,
        extra_epochs=0,
        final_steps=0,
        tolerance=0.01,
        learning_rate=1e-3,
        decay=0.9,
        clip_gradients=False,
    ),
}
# A step's time on a GPU goes to launching its calls, so there the default takes in more at a time.
GPU_BATCHES: dict[str, dict[str, Any]] = {"default": {"batch_size": 256, "simulated": 1024}}
TUPLE_SETTINGS = "lam", "beta", "tuple_snr", "tuple_draws", "label_floor", "bundle_size"
_POSITIVE = {"sample_size", "starts", "bundle_size", "lista_layers", "draws", "tuple_draws"}
_POSITIVE |= {"batch_size", "learning_rate", "decay", "label_floor", "label_sd"}


def choose(preset: str, overrides: dict[str, Any], on_gpu: bool = False) -> Settings:
    """The preset's settings with the user's changes, each checked."""
    if preset not in PRESETS:
        raise InputError(f"There is no preset {preset!r}. Choose from {', '.join(PRESETS)}.")
    kinds: dict[str, Any] = {field.name: field.type for field in fields(Settings)}
    checked = {}
    for name, value in overrides.items():
        if name not in kinds:
            raise InputError(f"There is no setting {name!r}. Choose from {', '.join(kinds)}.")
        least = -1 if name == "beta" else 0  # its term has the weight 1 + β
        try:
            checked[name] = kinds[name](value)
            usable = checked[name] == value and (value > 0 if name in _POSITIVE else value >= least)
        except (TypeError, ValueError, OverflowError):
            usable = False
        if not usable:
            sign = "positive" if name in _POSITIVE else "non-negative"
            wanted = {bool: "True or False", int: f"a {sign} integer", float: f"a {sign} number"}
            cure = "a number from -1 up" if least else wanted[kinds[name]]
            raise InputError(f"The setting {name} is {value!r}. Give {cure}.")
    if "latent_dim" in checked:
        checked.setdefault("library_dim", checked["latent_dim"])
    batches = GPU_BATCHES.get(preset, {}) if on_gpu else {}
    return replace(PRESETS[preset], **batches | checked)
