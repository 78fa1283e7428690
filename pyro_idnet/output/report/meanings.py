"""What each check of the verdict means for the maps, for a reader who is no modeler."""

MEANINGS = {
    "unexplained": "Such a pixel holds something that the materials can't make, so its fractions "
    "mean little.",
    "errors": "A smaller difference between two pixels, or two materials, may be no real one.",
    "preset": "The maps may still serve, but their error bars can't.",
    "converged": "More training would still change the maps.",
    "labels": "Only this check sees the truth. It speaks for pixels like the labelled ones.",
    "scores": "These labels had no part in the estimates, so they decide the verdict.",
    "audit": "Audited areas rest on how the plots were drawn, and not on the model.",
    "label_names": "The maps may then carry each other's names.",
    "score_names": "The scores then compare one material's labels with another's map.",
    "wrong_labels": "A label that is right after all shows a place where the map errs grossly.",
    "pure_points": "They show what each class looks like, and can't test the error bars.",
    "count": "With a material too few or too many, two maps are run together or one is split.",
    "rival": "Under a wrong law of mixing, mixed pixels lean towards one material.",
    "corners": "The maps' patterns may be right while their levels are all off.",
    "neighbours": "Errors that neighbours share don't average out over a field.",
    "library": "What the library misses is put down to its materials, which biases their maps.",
    "bands": "A pattern means that something is missing, whose share the maps give to others.",
    "calibration": "This tests the arithmetic behind the intervals, and not the model itself.",
    "confusion": "Those two maps are less sure than their sum, which merging the two would give.",
}
