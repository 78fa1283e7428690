"""The thresholds that decide a fit, and what is said of it, each with its reason.

Numbers that a user may change are in `settings`. Guards against rounding, sizes of networks and
batches, numbers of iterations, and an algorithm's published constants stay beside their code.
"""

# --- What can be unmixed ---
MIN_BANDS = 3  # with fewer, the axes are probably out of order
MAX_ENDMEMBERS = 40  # the encoder's size grows with their square
MAX_STATES = 1024  # of a discrete prior, or numbers of a latent by group; each costs every pixel
MIN_PIXELS_EACH = 2  # for each material or band; with fewer, what they show is mostly chance
MAX_NEGATIVE_SHARE = 0.4  # of the values; noise about a dark signal gives fewer
MAX_BAND_SHIFT = 0.25  # of the bands' spacing; within it, no other band is as near

# --- The sample ---
MAX_RARE_PIXELS = 128  # enough for a few rare materials, too few to bias the sample
TAIL_QUANTILE = 0.99  # marks the far tail of the ordinary pixels, clear of single spikes
TRIAL_PIXELS = 512  # enough to try spectra by least squares, and as many as NUTS can afford
TILE_SIDE = 10  # pixels; errors are taken to be correlated within a tile and not beyond

# --- Noise and the signal subspace ---
MIN_RELATIVE_NOISE = 1e-3  # of the signal; a noiseless cube would give infinite weights
NOISE_EDGE_MARGIN = 1.15  # on Marchenko and Pastur's limit, since the noise is only estimated
MAX_ORDINARY_NOISE = 3  # times the median; where spectra vary, only noisier bands count less
MAX_SIGNAL_COMPONENTS = 20  # room for materials and variability; weaker ones count as noise
SEARCHED_BANDS = 60, 256  # more are cut to this range: they show no more, and cost their cube

# --- Outliers ---
MIN_OUTLIER_DISTANCE = 2.5  # times the distance at the tail quantile; variability stays nearer
MIN_COMPANION_SDS = 3  # of the cosine between random directions, which few bands make large
MIN_MATERIAL_PIXELS = 3  # fewer alike pixels are spikes, and show no variability
BULK_QUANTILE = 0.97  # leaves out a material in 2% of the pixels, and its mixed border
MIN_WILD_SDS = 8  # a departure that is no noise, even of heavy tails, such as a spike
MAX_SPIKES = 6  # wild values in a pixel; a cosmic ray covers two or three bands

# --- The number of endmembers ---
MAX_BILINEAR_RANK = 8  # above it, trying each smaller bilinear simplex takes many seconds
MAX_SHARED_VARIABILITY = 0.0035  # share of the variance that neighbours share; a rule of thumb
MAX_VARIABILITY = 0.0075  # the same of a pixel's own variance, which holds more variability

# --- Fixed spectra ---
MIN_CONCENTRATION = 0.15  # keeps a learned Dirichlet clear of underflow
MIN_GIVEN_CONCENTRATION = 0.1  # below it, float32 draws from a Dirichlet underflow
MAX_CONCENTRATION = 4  # as even as well-stirred mixtures
MIN_LIGHT = 0.004  # sd of the illumination; noise alone gives as much
MAX_BILINEAR_ENDMEMBERS = 6  # beyond, the products are many and each is faint
MIN_BILINEAR_EVIDENCE = 0.05  # nats for each pixel; a free term always gains a little
MIN_BILINEAR_REGRESSION = 0.015  # the same outside the spectra's span; linear scenes give 0.002
MAX_QUADRATIC_RESIDUAL = 0.3  # of the weak components' signal; if products leave more, it varies
MAX_EXCESS_RESIDUAL = 0.5  # noise variances in each dimension, since the noise is only estimated

# --- Bundles ---
MIN_RELATIVE_LIGHT = 0.05  # of the mean; dividing by less would magnify the noise of deep shade
FULL_NEIGHBOUR_CORRELATION = 0.65  # from here on, neighbours share materials but not variability
SPATIAL_WEIGHT = 0.9  # of neighbours; a pixel's own spectrum picks the extremes of variability
MIN_PURITY = 0.835  # a higher bar would pick the extremes of variability
PIXELS_PER_BUNDLE_MEMBER = 60  # the purest 1 in so many join, if too few reach MIN_PURITY
MIN_RELATIVE_PURITY = 0.7  # of the purest pixel's, so that a rare material is not diluted
MAX_RELATIVE_RESIDUAL = 1.1  # times the best; among guesses so close, volume decides
MODE_OVER_MEDIAN = 1.5  # seen from its mean, a skewed trace's mode lies beyond its median
MEMBERS_PER_CODE = 5  # with fewer, a bundle's main components are its traces of other materials
MAX_CODES = 60  # P × H; a pixel costs their cube
MIN_BANDS_PER_SHAPE = 4  # for each spectrum or code; with fewer, these could explain any pixel
LIGHT_RANGE = 0.01, 0.5  # of its sd; bundles always hold some shade, and mixtures overstate it

# --- A library ---
LIBRARY_SCALE_RANGE = 0.6, 1.6  # the light can be as far off; beyond, the units differ
MIN_BAND_COVER = 0.5  # share of a spectrum's bands that must be there, and of a class's spectra
MAX_SHADE_BRIGHTNESS = 0.01  # of the brightest material; water and coal reflect more
MAX_DARK_BRIGHTNESS = 0.2  # of the mean pixel; clear water reflects less, and asphalt more
BLENDS = 256  # for each class, and so the most members that it keeps; a draw costs as many terms
BLEND_MEMBERS, BLEND_CONCENTRATION = 3, 0.5  # a pixel holds one or two kinds of a class, or three
BLEND_SD = 0.07  # of the class's sd; a wider scatter lets one class pass for another
MIN_CLASS_CONCENTRATION = 0.03  # of the abundances; as sparse as fields of one crop each
LIBRARY_PACE = 15  # a library's first estimates may be off many times over, so they learn faster

# --- A catalogue ---
MIN_CATALOGUE_COVER = 0.8  # of the bands; materials that would leave fewer in common are not tried
MIN_CATALOGUE_GAIN = 1  # noise variances for each pixel; an absent material gains half of one
MIN_CATALOGUE_SHARE = 0.1  # of what lies above the noise; any spectrum patches some of a gap
MAX_RIVALS, MAX_RIVAL_ANGLE = 3, 5.0  # degrees; samples of one mineral differ by as much

# --- The gap between library and image ---
MAX_LIBRARY_SHIFT = 4  # bands; a library that is further off is on another axis
MAX_UNSEEN_GAP = 3.5  # times the gap that shows; pixels that are further off are mixtures
MAX_RESIDUAL_SHAPES = 16  # weaker ones count as noise; more leave the intervals too narrow
GAP_LENGTH = 0.2  # of the range of wavelengths; gain and offset are smooth over as much
GAP_SHAPES = 6  # hold 99.8% of the variance of such a curve
MIN_SHAPED_BANDS = MIN_BANDS_PER_SHAPE * GAP_SHAPES  # fewer can't tell one misfit from another
GAP_COMPONENTS = 32  # of image and library, along which the model may err; more did no better
FIRST_GAP_RANGE = 1e-4, 0.04  # of the signal; the top is the guess where the image shows nothing
MAX_GAP_GROWTH = 6  # times that first guess, since most of a smooth gap lies in the library's span
BRIGHTNESS_PER_GAP = 12  # the part of a gap that no image shows; set on the measured sets
MAX_BRIGHTNESS_SD = 0.33  # in the log; more blurs the estimates on those sets

# --- The error of the spectra ---
IMPURITY_SD_RATIO = 3  # a trace's sd over that of its unknown mean; a rule of thumb
MAX_CORNER_SD = 0.2  # of an abundance, past which its spectrum tells little; more doubt only blurs
SPARSE_CONCENTRATION = 0.25  # up to it, so many pixels lie on the faces that they fix the corners
WIDE_PRIOR_GAP = 0.075  # a Kolmogorov distance, beyond chance, that pulls a face by one noise sd
TEMPERED_PIXELS = 32  # for each material; about as many as are nearly pure in a small scene
SPECTRA_PRIOR_SD = 0.1  # of each other spectrum; it bounds what the pixels leave open

# --- Training ---
MAX_ENCODER_COMPONENTS = 24  # of a pixel, that the encoder sees; weaker ones are mostly noise
MAX_LIBRARY_ENCODER_COMPONENTS = 15  # weaker ones are single members' quirks, which mislead it
MANY_ENDMEMBERS = 8  # from here on, a wider network stands in for dearer steps and for more of them
MAX_CURVED_ERROR = 0.5  # of the linear stream's squared error; a smaller gain isn't worth them
MIN_TRAVEL = 0.45  # of the farthest that an epoch can move a parameter; noise gives a third
MIN_WATCHED_STEPS = 25  # in a shorter epoch, momentum alone carries a parameter that far
MIN_GAIN = 0.002  # nats for each pixel; a sample of 4,096 still tells such a gain from none
MAX_JOINT_NUMBERS = 500  # of a site or a function, solved for at once; more are like a network's
MAX_DENSE_NUMBERS = 16 * MAX_JOINT_NUMBERS  # that a prior may tie; Newton's step then takes seconds
MAX_GRADIENT_RATIO = 2  # times the usual norm, so that one wild batch undoes little

# --- Other mixing functions ---
CURVE_LIGHT_SD = 0.05  # loose, but it keeps light from standing in for a bright material
STRAIGHTENING_ROUNDS = 2  # the second search starts from nearly right spectra
MAX_REFLECTANCE = 1.5  # reflectance; noise takes a bright powder a little above 1
MAX_RIVAL_SHARE = 0.5  # of the residual; a rival explanation that leaves more is no clear gain
MAX_PRIOR_DISTANCE = 0.8  # of linear mixing's; of the measured sets, it picks out the paints
MIN_RIVAL_GAIN = 0.03  # of the noise's variance, which is only estimated

# --- Covariates, and what parts observe ---
COVARIATE_COMPONENTS = 3  # that the encoder sees of a covariate with a value in each band
MAX_OVERSAMPLING = 16  # bounds the cost of a sharp observation in a part; `refine` does the rest

# --- Labels ---
MAX_LABEL_EXCESS = 0.25  # a label or its sum that is further off is a slip, not a survey's error
MIN_WHOLE_SHARE = 0.97  # a fraction or a sum of them that leaves no room for another material
MAX_LABELS = 20_000  # more teach the discrepancy nothing new; the rest are left out at random
DISCREPANCY_COMPONENTS = 12, 24  # of a spectrum's shape, and of itself; weaker ones are noise
LABEL_BATCH = 192  # plots that θ is learned from, which costs their cube
PURE_SAMPLES = 48  # of a library, shared among its classes; more crowd the plots out of the anchors
ANCHORS = 96, 256  # with fewer, shared error would pass for a pixel's own; one costs their square
MIN_PHYSICS_WEIGHT = 0.5  # ρ; with less, the found spectra are not the labelled materials'

# --- Refinement ---
WANTED_EFFECTIVE_DRAWS = 16  # give a mean to a quarter of its sd, which adds 3% to its error
FEW_REFINED_PIXELS, FEW_PIXELS_EFFORT = 64, 12  # so few cost little, and get so many times more
REFINING_DRAWS = 32, 1536  # at first and at most; past that, chains cost less
MAX_GUESS_ERROR = 2  # of the guide's sds; its draws seldom reach a posterior that is further off
MAX_R_HAT = 1.5  # short chains that agree so well still give a mean to a third of its sd
NEGLIGIBLE_ABUNDANCE = 0.005  # a shift so small is not worth a chain, nor a miss worth counting

# --- Neighbours ---
WINDOWS, WINDOW_SIDE = 3, 36  # of the image, enough for a weight and a range
MIN_SPATIAL_ROOM = 0.02  # even a pure patch holds traces that differ from pixel to pixel

# --- Areas and change ---
RESPONSE_PIXELS = 64, 1024  # of each of many regions, or of one; they give its sd to 12% or 3%
MIN_OWN_ERROR = 0.1  # of a pixel's variance; its noise at least is shared with no other
MAX_GRID_SHIFT = 0.1  # pixels; products of one grid differ by rounding alone

# --- Checks ---
MAX_CHI_SQUARE_SDS = 4  # of the scene's own log χ², whose tails are heavier than any model's
PARETO_PIXELS = 48  # enough for a share of heavy tails
SUMMARY_DRAWS = 256  # of a pixel; they give its sd to 4%, and a tail of 48 weights to fit
HELD_OUT_FOLDS = 4  # each leaves three quarters of a class, which is still like the whole
HELD_OUT_PIXELS, HELD_OUT_DRAWS = 192, 64  # rough, so that the check takes about a second
MIN_PATTERN_PIXELS = 100  # with fewer, chance makes correlations of its own
MIN_EVIDENCE_GAP = 0.1  # nats for each pixel; two seeds of one model differ by about as much

# --- The verdict ---
MIN_COUNT_GAP = 5  # scenes that are counted rightly have 10 or more, and one that is not has 2.6
MAX_UNEXPLAINED_SHARE = 0.05  # of the pixels; more than stray objects account for
MIN_COVERAGE = 0.8  # of 90% intervals on simulated pixels: twice the misses promised
MAX_NEIGHBOUR_SHARE = 0.3  # scenes with independent pixels give under 0.1, and drifting ones 0.6
MAX_BAND_PATTERN = 2  # times that of simulated pixels; scenes that fit the model give up to 1.2
MAX_LIBRARY_MISFIT = 0.02  # of the signal; most measured sets whose intervals hold have less
