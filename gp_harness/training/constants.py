"""Every number that steers training by the evidence, with its reason.

Variances are in units of the family's `latent_scale`, and worths and thresholds in nats.
"""

# Rounds
SEARCH_ROUNDS = (2, 4, 6, 8)  # two rounds apart, so that what one search found has settled before the next
SETTLING_ROUNDS = 3
MOST_ROUNDS = SEARCH_ROUNDS[-1] + 3 + SETTLING_ROUNDS
LEAST_SEARCHES = 2  # the second can refine what the first found; later ones run only while they find more
CALM_SHARE, CALM_NATS = 2e-3, 1.0  # a round is calm if it moves the fit by this share of its worth, or less
MODE_TOLERANCE = 0.3  # of each round's fit; the variances move by far more

# The rows of a round
ROUND_VALUES = 4e7  # rows times functions held at once,
ROUND_ROWS = (20_000, 200_000)  # within these numbers of rows

# The grid of log variances. Its first point is the spike at nothing, and its last an effect of 12 scales.
LOG_VARIANCES = (-18, 5)
INTERCEPT_VARIANCE = 100.0  # flat, in effect

# The prior that is learned. Each pool of effects averages over these slabs and spikes.
SLAB_CENTRES = tuple(range(-11, 2))
SLAB_WIDTHS = (0.5, 0.9, 1.4)
SLAB_DF = 6
SPIKES = (0.0, 0.2, 0.5, 0.7, 0.85, 0.95, 0.985, 0.995)  # the last two suit thousands of columns
# How variance spreads along an effect's functions, smoothest first: its peak, and its decay on either side.
SHAPES = (*((0, rate) for rate in (0.15, 0.35, 0.7, 1.2, 2, 4, 10)), (1, 1.5), (1, 6), (3, 0.7))
SCATTERS = (0.5, 2.0)  # of one function's log variance about that shape
SHAPE_COUNTS = (0.1, 0.15, 0.3, 0.5, 1, 1, 2, 0.25, 0.25, 0.1)
SCATTER_COUNTS = (1.0, 0.5)
MAIN_TOTAL, MAIN_WIDTH = 1.0, 1.0
USUAL_RATIO, LEAST_RATIO = 0.1, 1e-3
RATIO_CENTRES = tuple(range(-7, 3))
RATIO_SPIKES = (0.0, 0.5, 0.8, 0.95)
PAIR_MARGIN = 1.5
FURTHER_SHARE, LEAST_TOTAL, FURTHER_WIDTH = 0.1, 1e-3, 2.0
USUAL_EFFECTS = 50
NULL_ODDS = 0.0
HEREDITY_FLOOR = (
    0.01  # a column with no main effect is expected to interact as one with this share of the top
)
# An effect in one group alone: its variance, and how many are expected before any is found.
PRIVATE_VARIANCE, PRIVATE_COUNT = 0.5, 0.5
ROUGH_RANK, ROUGH_NATS = 4, 3.0
JUMP_NATS = 1.5

# Variances move in parallel, so correlated terms overshoot. A step that reverses is cut, and then recovers.
FIRST_PACE, LEAST_PACE = 0.7, 0.1
PACE_CUT, PACE_RECOVERY = 0.5, 1.2

# The terms in a fit
USUAL_TERMS = 500  # a round costs their square,
MOST_TERMS = 2000  # but a wide table may have one more for each column or level, up to this
LEADING_COLUMNS = (
    150  # these columns keep their first function throughout, so that a group's own effect shows
)
VARYING_NATS, VARYING_SHARE = (
    5.0,
    0.05,
)  # if departures are worth this much, idle terms are scored by group too
ROUND_LOSS = 5e-4  # the share of the fit's worth that a round may leave out,
FINAL_LOSS, IDLE_NATS = 1e-3, 0.8  # and the same at the end, which is at least this much

# Searches
PAIR_FUNCTIONS = 2  # of each column in a plain pair: a line and a parabola
USUAL_PAIRED = 80  # functions of the strongest columns, all of whose pairs are candidates
MOST_SCREENED = 600  # functions whose pairs are tested,
SCREEN_COST = 2e9  # as far as rows times their square allows
MOST_STRATA = 32  # in the test of a pair that differs by group
MOST_FOUND = 40  # pairs or triples that one search adds
SURFACE_NATS, MOST_SURFACES = 10.0, 8  # pairs of this worth get every product of their columns' functions
TRIPLE_FUNCTIONS, TRIPLE_COLUMNS = 3, 40  # of each column in a triple; columns whose triples are all tested
BINS = 256  # a cut-off is placed to within this share of the rows, and more finely in the tails
CORNER_BINS = 64  # the same for a pair of cut-offs
MOST_CUT_COLUMNS, MOST_CUTS = 200, 16  # columns searched, and cuts that one search adds to each
CUT_VARIANCE = 4.0  # a cut's prior variance in its test, which keeps a few odd rows from passing
CUT_ENTRY, CUT_STAY = (
    0.8,
    0.7,
)  # shares of the Bonferroni threshold: curves first mimic a step, and then yield
CORNER_ENTRY = 0.6  # the same for a corner, whose test leaves out what the pair has already fitted
FOUND_NATS = 5.0
LITTLE_NATS = 20.0
SEARCH_MARGIN = 2.5
MAIN_HEREDITY = 0.2
LEAST_CALIBRATION = 0.5
DOUBT_SHARE = 0.5
PRODUCT_RATIO = 0.2
MODE_SHARE = 5e-4
