"""The numbers by which Monte Carlo is tuned, each with its reason."""

# How many flights

FEWEST_FLIGHTS = 2000  # by default; they give a spread to 1.6%
MOST_FLIGHTS = 50_000  # by default; they can confirm a risk of 0.007%
MOST_WORK = 2e8  # in `Stage.work`, about two seconds: a risk that is still in doubt is not worth more by default
LATER_STAGES = 3  # each takes a share of the error rates, so more would make each need more flights
BATCH = 2000  # enough to hide Python's overhead, and few enough for the processor's cache
BATCH_NUMBERS = 4_000_000  # a long mission has smaller batches, of about this many numbers
BUFFER = 512  # of NumPy, in numbers: it copies rows that are shorter than this, which a batch's should not be
KEPT_PATHS, KEPT_VALUES = 200, 10_000  # as many as a plot can show
WORTH_SHARING = 2e8  # in `Stage.work`: about two seconds, below which starting workers would gain nothing

# The verdict

FALSE_ALARM = 0.005  # the chance that a correct design fails, shared among the stages, the promises and their nodes
UNCONFIRMED = 0.05  # the chance that a promise is confirmed though false; all nodes must agree, so only stages share it
FIRST_STAGE_SHARE = 0.8  # of both: most runs end there
GROUPS = 40  # flights are dealt into this many groups, whose scatter measures the sampling error of a spread
UNTESTED_RISK = 2.0  # a promise is inconclusive if the flights leave room for this many times its risk
UNTESTED_SPREAD = 1.25  # or for this many times its spread
TAIL = 200  # the worst excesses are kept until about this many flights are allowed to break the promise
KEPT_PEAKS = 2000  # flights that break a constraint throughout: enough to size its tightening
LIMIT_TOLERANCE = 1e-3  # of the flights' spread about a limit, which moves a risk by under 1% of itself
STEADY = 1e-3  # of the solver's tolerance: flights that spread less than this about a limit do not differ at all

# Warnings

MISMATCH = 1.25  # between a sample spread and the predicted one, beyond sampling error
FEWEST_TO_COMPARE = 100  # flights from which to say anything of a spread or a statistic
SURE_SIGMAS = 4.0  # standard errors by which a sampled statistic must miss; chance does that once in 16,000
PREDICTION_SLACK = 0.02  # of a predicted value: the linear model's own sampling error is about half of this
LEAST_SLACK, MOST_SLACK = 0.05, 1.0  # but in sigmas of the flights, since a value may be zero, or a large coordinate
FEW_FLIGHTS, FEW_SHARE = 5, 0.0025  # "a few" flights are this many, or this share of a short run, and at least one
DOMINANT = 0.5  # of a variance: a normal's few have 3% of it, its square's 12%, and those of 1 / x near a pole most
ROUNDING = 1e-9  # of the typical sizes of states and controls: smaller deviations are the solver's, and not noise

# The filter

USUAL = 4  # flights whose errors' sizes stand for all in the two tests below, which have orders of magnitude to spare
FAINT = 1e-6  # of its least sigma: a value that is predicted this well is left out, as it adds 1e-12 to what is known
FLAT = 1e-3  # likewise, a second-order term that is smaller, which adds 1e-5 to the value's variance
FEWEST_STILL = 8  # biases: with fewer, a block of their own in the factor costs more than it saves
CHUNK = 4096  # numbers of each row of the biases' block that are worked on at once, so that the rows stay in the cache

# Integration

MOST_SUBSTEPS = 32  # unless the design has more: across a kink in the equations, two schemes may never agree
PROBES = 8  # typical starts on which each step's scheme is tried
NOISE_PATHS = 3  # from each of those, with their opposites: enough to size a bias within a third
REACH = 5.0  # predicted sigmas: a flight further from the nominal always has the filter's Jacobians found anew
PATH_ERROR = 0.01  # sigmas, if the errors of all the steps were to add up
NOISE_ERROR = 0.002  # of the covariance that a step's noise adds
FILTER_ERROR = 0.05  # of the filter's covariance; a gain is optimal, so this costs only its square
FILTER_DRIFT = 2.0  # the same over the whole mission, since errors add up where nothing is measured
FILTER_TERMS = 2  # of white noise, which is exact for a double integrator
DIVERGED = 1e6  # a flight is lost once it is this many of a state's typical sizes from the nominal
LEAST_SPREAD = 1e-7  # of its typical size: the deviation for which a state with no predicted spread is integrated
SPREAD_RANGE = 1e-3  # for one that has a spread, at most this share of its largest
MISSION_SITES = 128  # at which a constraint on the path is watched between nodes, in all
FEWEST_SITES, MOST_SITES = 4, 16  # but this many in each segment
