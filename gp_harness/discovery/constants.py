"""Every number that steers the tests, with its reason. Variances are in units of `Problem.scale`."""

SEED = 0  # of the sample that is taken of a very large table
MODE_TOLERANCE = 0.01  # nats
WORK_VALUES = 2**22  # the size of a batch's temporaries

# The statistic. Each mix is a weight, a decay of the functions' variance with their roughness, and how far
# a rare level is scaled up to count like a common one. None is learned, so the null law is known.
MIXES = ((0.7, 5.0, 0.0), (0.22, 0.7, 0.5), (0.08, 0.15, 1.0))
MOST_TESTED = 128  # functions in one test: the smoothest, and the commonest levels
CUT_SHARE = 0.05  # of a main effect's level, for the steps, spikes and bands that training found

# What a test allows for
MOST_NUISANCE = 1000  # functions, since every test costs their number
FLOOR_DEGREES = 0.03  # every main effect has a least variance, which may cost this share of the rows,
FLOOR_RANGE = (0.01, 100.0)  # and lies within these multiples of a coefficient's sampling variance
FLOOR_DECAY = 1.5  # of that floor with a function's roughness
LEAST_DEGREES = 0.05  # a function whose floor is worth less is left out
INTERCEPT_FLOOR = 0.25  # the same multiple for the groups' intercepts
GROUP_LEVEL_SHARE = 0.5  # a term with this share of its variance between groups describes the groups
FEW_GROUPS = 20  # up to here, all that such terms explain may well be the groups' own intercepts
MOST_LEVERAGE = 0.9

# Rivals: the functions that an apparent effect could be borrowed from, which a second pass frees.
PROMISING = 0.2  # terms are tested again up to this p-value
SOURCE_RATE = 0.3  # an apparent effect passes at this false discovery rate; freeing mere noise costs power
SOURCE_SCORE, MOST_SOURCES = 7.0, 100  # the squared z-score of one of its functions
RIVAL_OVERLAP = 0.15  # the least squared correlation
RIVALS_EACH, SWAPS_EACH = 10, 3  # of each order for an effect; stand-ins for each factor of a product
RIVAL_DEGREES, RIVAL_RANGE = 0.1, (20, 400)  # rivals in all, as a share of the rows and as a number
RIVAL_VARIANCE = 4.0  # flat, in effect
OVERLAP_ROWS = 4000  # correlations are measured on this many rows

# Pairs, triples and clusters
PRODUCT_RANKS, PRODUCT_LEVELS = 2, 6  # a column's smooth functions, and its levels, that enter products
PAIR_FUNCTIONS = 2000  # all pairs of the strongest columns are tested, up to this many functions,
PAIR_VALUES = 3e7  # and this many rows times functions,
LEAST_PAIRED = 8  # but of this many columns at least
FOUND_SHARE = 0.5  # terms that training found among the rest count as this many more, in proportion
CLUSTER_CORRELATION = 0.6

# Differences between groups
GROUP_WEIGHTS = (0.75, 0.18, 0.07)  # of a column's smoothest functions
GROUP_FUNCTIONS = (32, 192)  # functions whose departures are tested, as far as
GROUP_VALUES, GROUP_COST = 1e7, 1e10  # rows times their number, and groups times its cube, allow
GROUP_FOUND = 16  # of those, functions kept for the columns whose learned departures are largest
ALONE_SHARE = 0.35  # the weight of the test for one group alone
LEAST_SUBJECTS = 3  # a group with fewer has no slope that could be told from noise
EXACT_GROUPS = 32  # the largest, whose correlation through the common effect is taken exactly
VARYING, ALONE_SCORE = 0.01, 9.0  # the p-value, and one group's squared z-score, of an apparent departure
