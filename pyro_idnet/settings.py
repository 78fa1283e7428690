"""Every hyperparameter, and the two presets."""

from dataclasses import dataclass, fields, replace
from typing import Any

from .errors import InputError


@dataclass(frozen=True)
class Settings:
    """The default preset's numbers. Pass any of them to `IDNet` by name."""

    # The start
    sample_size: int = 4096  # pixels that the fit sees
    search: bool = True  # choose among many extractors and starts; False is the best of VCA's
    starts: int = 12  # runs of VCA
    bundle_size: int = 100  # N_ppx, pure pixels for each material
    clean_bundles: bool = True  # take the shade and impurity that neighbours share out of them
    # The model
    latent_dim: int = 5  # H
    library_dim: int = 15  # H with a library; if you set only latent_dim, it follows that
    library_gap: bool = True  # the image may differ from the library by a gain, an offset and more
    illumination: bool = True  # a brightness for each pixel, where the image shows one
    nonlinear: bool = True  # bilinear mixing, where the image shows it
    discrepancy: float = 0.008  # without a library, the model's error along each component
    shared_error: bool = True  # the error of the scene's own spectra enters the intervals
    lista_layers: int = 11  # M, the depth of the encoder's unrolled stream
    # The objective
    draws: int = 4  # K_E, draws for each pixel
    importance_weighted: bool = True  # the pixels' bound weights its draws; False averages them
    tuple_draws: int = 1  # K, draws for each labelled tuple
    lam: float = 1.0  # λ, the weight of the labelled tuples
    beta: float = 0.0  # β, the extra weight of log q at their labels
    tau: float = 0.0  # τ, the weight of the L½ sparsity
    decoder_penalty: float = 0.0  # ς₁, on the nonlinear mixing network
    encoder_penalty: float = 0.0  # ς₂, on the encoder's nonlinear stream
    tuple_snr: float = 200.0  # dB of the noise added to tuples of pure pixels
    label_floor: float = 1e-4  # stands for 0 in a label, where a Dirichlet has no density
    simulated: int = 256  # mixed tuples drawn from the model for each step
    simulated_weight: float = 10.0
    # Labels
    label_sd: float = 0.01  # of a label's own error
    label_folds: int = 5  # of the cross-validation; 0 is none
    label_feedback: bool = False  # labels train the mixing model too, in the supervised term
    # The schedule
    batch_size: int = 64
    warmup_steps: int = 100  # the guide learns from simulated tuples, before the epochs
    epochs: int = 3
    epoch_steps: int = 50  # 0 is one pass over the sample
    extra_epochs: int = 20  # at most, while a parameter of your own parts is still on its way
    final_steps: int = 400  # it learns from the finished model: this many for 4 materials
    tolerance: float = 0.0  # stop when an epoch gains less than this share; 0 never does
    learning_rate: float = 5e-3
    decay: float = 0.6  # multiplies the learning rate after each epoch
    decay_epochs: int = 10  # ... up to this one
    clip_gradients: bool = True  # to twice their usual norm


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
TUPLE_SETTINGS = "lam", "beta", "tuple_snr", "tuple_draws", "label_floor", "bundle_size"
_POSITIVE = {"sample_size", "starts", "bundle_size", "lista_layers", "draws", "tuple_draws"}
_POSITIVE |= {"batch_size", "learning_rate", "decay", "label_floor", "label_sd"}


def choose(preset: str, overrides: dict[str, Any]) -> Settings:
    """The preset's settings with the user's changes, each checked."""
    if preset not in PRESETS:
        raise InputError(f"There is no preset {preset!r}. Choose from {', '.join(PRESETS)}.")
    kinds: dict[str, Any] = {field.name: field.type for field in fields(Settings)}
    checked = {}
    for name, value in overrides.items():
        if name not in kinds:
            raise InputError(f"There is no setting {name!r}. Choose from {', '.join(kinds)}.")
        try:
            checked[name] = kinds[name](value)
            usable = checked[name] == value and (value > 0 if name in _POSITIVE else value >= 0)
        except (TypeError, ValueError, OverflowError):
            usable = False
        if not usable:
            sign = "positive" if name in _POSITIVE else "non-negative"
            wanted = {bool: "True or False", int: f"a {sign} integer", float: f"a {sign} number"}
            raise InputError(f"The setting {name} is {value!r}. Give {wanted[kinds[name]]}.")
    if "latent_dim" in checked:
        checked.setdefault("library_dim", checked["latent_dim"])
    return replace(PRESETS[preset], **checked)
