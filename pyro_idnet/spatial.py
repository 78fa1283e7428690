def roughness(parts, pixels, nearby):
    return 1.0


def smooth(mean, variance, roughness):
    return mean, variance
