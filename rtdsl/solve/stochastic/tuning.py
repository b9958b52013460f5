"""The constants of the stage under uncertainty. Those of the loop itself are in `rtdsl.scvx.tuning`."""

# What a subproblem may still gain at convergence, as a share of the cost's scale. Under uncertainty it is this share
# of what uncertainty costs, which is finer than linear covariance analysis can tell, kept within these limits.
OPTIMAL = 1e-7
OF_UNCERTAINTY, OPTIMAL_UNDER_UNCERTAINTY = 1e-2, (1e-5, 2e-4)
FINER_IF_EXACT = 1e-2  # of that share and of the lower limit, for a linear model: prices settle later than the cost
OPTIMAL_IF_NONLINEAR = 1e-4, 5e-4  # the limits, where the covariances are an approximation in any case
# Where the cost's formula is one too, it is good to no better than this share of what uncertainty costs.
OPTIMAL_OF_TOTAL, OF_TOTAL = (4e-4, 7e-4), 0.05

# The penalty's first weight, for each step: soft from a guess, and stiff from an optimum.
COLD_WEIGHT, WARM_WEIGHT = 3.0, 5e3
# That of a row with an allowance is soft, so that a conflict shows in the limits and not in the equations of motion,
# and so that a path with no authority left is given up before its policy is driven to extremes.
ALLOWANCE_WEIGHT = 10.0  # for a miss as large as the allowance
FAR = 6.0  # past a miss of its whole scale it is softer still, so that the miss never costs much more than the cost
UNDER_UNCERTAINTY = 30.0  # by which the other rows are stiffer then, to stay well above those

# The conic solver's tolerance without a policy, and with one. The first few with one only point the way.
ACCURACY, POLICY_ACCURACY = 1e-9, 1e-7
PATH_ACCURACY = 1e-8  # where the policy is found outside the subproblem

# Constraints are designed for spreads larger by this share, so that a last small move breaks none.
LEAST_BACKOFF, MOST_BACKOFF = 1e-4, 5e-3
EXACT_BACKOFF = 10.0  # by which the least is smaller where no move changes the spreads
SMALL_MOVE, SMALL_MISS = 1e-3, 1e-5  # a step and a violation that count as the end of a solve
MENDABLE = 3e-2  # a violation that moving the nominal may take back, without another subproblem
MOST_MENDS = 2  # such moves, one after another

# The share of a large correction below which a sigma's tangent is not laid, so that a correction that has fallen to
# nothing can return. It falls with each step, to where what it hides is below the tolerance.
FIRST_FLOOR, LAST_FLOOR, FLOOR_FALL = 0.03, 2.5e-4, 0.2
MOMENTUM, MOST_TREND = 0.7, 3.0  # tangents are laid this far ahead, in the logarithm, of where each sigma is heading

# The dearest spreads have slopes of their own, and the others one for each statement. Each is a dense row.
OWN_SLOPES, MOST_GROUPS = 4, 14
# A bound within about twice its allowance of being reached has a slope for each entry of its covariance, along the
# axes that have this share of the largest variance. There is room for one 6 by 6 bound and one 3 by 3.
NEAR, RIVAL, MOST_ENTRIES = 1e-4, 0.1, 27
LEAST_STAKE = 1e-2  # of the cost's scale: what a step is charged for missing an unpriced row by its whole scale
# The regulator that the gains follow pays at least this share of all the allowances' price for large corrections.
# On a least-time arc, where the controls have no authority left, its gains would otherwise be boundless.
RESTRAINT = 0.1
NEGLIGIBLE = 1e-6  # of a group's spreads: an effect this small, over a whole scale, is left out of a subproblem

# The guard. In a flight that is z sigmas out, the second-order terms are z times as large beside the linear ones as at
# one sigma, and such flights decide both the risks and the spreads. So they count this many times over.
CAUTION = 4.0
# A design without it is offered to the flights if it is cheaper by this share of the objective. That is not sought
# unless uncertainty costs so many times as much.
DEAR_GUARD, GUARD_SHARE = 0.05, 4.0
GUARD_FELT = 0.02  # of that saving: if the guard's noise costs less, the design is not shaped by avoiding it

OWN_MOVE, FORGETTING = 0.2, 0.6  # the secant's e, of the longest move; and what is kept of it from step to step

STATE_WEIGHT = 1e-2  # of the first regulator, on every scaled state, so that it holds an unstable plant
MOST_TRIES, PRICE_STEP = 7, 100.0  # regulators tried for a first policy, and the ratio of their prices of control

LEAST_COST_SCALE = 1e-3  # of what a move by the scales would cost
RESCALE = 0.02  # a cost that ends below this share of its scale is solved for again, since the tolerance was too wide
WORTH_TRYING = 1e-3  # of the scales: a regulator that is better by less is no better

MOST_ESCAPES = 3  # runs of each kind after the first: off a saddle, with fewer burns, and in finer scales
TOO_DEAR, MOST_TOO_DEAR = 0.1, 3  # of what uncertainty costs: such a run ends after so many steps this far behind
SWERVES, MOST_SWERVES = (0.1, -0.4), 12  # sizes of a trial manoeuvre, in the control's scale, and how many shapes
ESCAPE = 2e-2  # of the least stake: a trial must gain this much
OF_CONFLICT = 1e-3  # and this much of a conflict's price: little, since the other ending is to call it infeasible
BETTER_MEASURED = 0.1  # of the logarithm by which navigation error breaks a bound: what a swerve must take off
IDLE = 1e-2  # of a large correction: a burn that is smaller, and within its fixed errors, is switched off untried
SMALL_BURN = 10.0  # times its fixed errors: a burn that is larger is plainly worth them

# Substeps are tried on a path this share of the scales aside, and raised if they err by more than this share of them.
ASIDE, COARSE = 1e-2, 3e-8
TOO_COARSE = 5e-7  # on the answer itself: half of what the last check, by another integrator, allows
UNUSED = 1e-2  # of a large correction: a control that has fallen below it keeps its old size, so that it can come back
LEAST_CORRECTION = 1e-3  # of a control's scale: the size of a correction, where no policy has made any
LEAST_ALLOWANCE = 1e-3  # of a row's scale: one that is smaller is no stiffer, when a step is judged

# The reserve. Inside a spread's bound it is at most a share of the bound, and may cost a share of the cost's scale.
MOST_RESERVE, RESERVE_BUDGET = 0.06, 1.5e-4
BOUND_BUDGET = 1e-3  # or for all the bounds, this share of what uncertainty costs
FIRM = 0.8  # of a reserve must be left in the answer
# A risk is aimed so many standard errors of so many flights inside its limit, but at no less than this share of it.
AIM_ERRORS, AIM_FLIGHTS, LEAST_AIM = 3.5, 5000, 0.3
SKEW = 0.06  # of a norm's whole sigma: what is kept besides, where the motion is nonlinear, up to the allowance again
LARGEST_AIMED = 0.4  # near a risk of a half there is no allowance to grow
RISK_BUDGET = 0.02  # of what uncertainty costs, for all the risks: about the sampling error of a default run

# The tails of a total are found anew while that changes its allowance by this share; the nth time, 1 / (1 + n times
# the second) of the way, so that they come to rest.
TRUE_ENOUGH, SETTLING_TAILS = 0.005, 0.3
ANEW = 0.1  # of the cost's scale: a search that gains so much has another policy, for which that count starts again

# Which way a policy is found. A subproblem with the policy in it has this much work: steps (states + commands)^6.
QUICK_CONES, MOST_CONES = 3e6, 3e8  # up to the first it is the quicker and finer, and up to the second it can serve

# Riccati sweeps. A row's firmness is by how many times its price rises, for a miss as large as its allowance.
SOFT, HARD = 0.2, 8.0  # where the nominal makes room at a steady price, and where it can make none
PRICED = 1e-7  # a smaller multiplier of the noise-free optimum is only the barrier's
UNPRICED = 1e-3  # of a usual row's stake: a row with less is as stiff as a usual one, or it would be no limit at all
LEAST_OF_BOUND = 0.1  # of a usual row's stake: a bound whose price has fallen is still no softer than one with this
MOST_LEAP = 10.0  # of what the policy last paid for a row that is missed, by which a subproblem may raise its price
KINDRED = 0.1  # of its statement's largest allowance: a row whose own is smaller is no stiffer
LEAST_SIZE = 1e-9  # of a scaled allowance, below which it is lost in the tolerance of feasibility
MOST_STAKE = 0.1  # of the cost's scale: a row that would cost a policy more is left for the path to mend
MOST_RISE = 3.0  # of the subproblem's price, by which a search may go past that
MOST_OPENINGS, OPENED = 12, 3.0  # searches on the first path, which end once one gains less than so many tolerances
UPDATES, LAST_UPDATES = 3, 6  # of the multipliers in a search; and in one that has only to restore the limits
# Steps of the descent between two updates. If a late search on the first path gains this share of what the one before
# it did, the policy is in a long valley, whose shape a short descent has no time to learn.
STEPS, STEPS_IN_VALLEY, VALLEY = 15, 60, 0.5
DAMPING, SETTLED_DAMPING = 0.02, 1.0  # of Riccati's metric: the optimum is flat, and a policy would wander over it
COMPLIANCE = 2.0  # times Riccati's estimate, which leaves out that a root's price falls as it grows
ALONE = 4.0  # times a hard row's own compliance, for a spread that answers alone: it halves for a doubled price
FREEST = 0.1  # of the tolerance: the least that a subproblem takes a change of a whole spread to cost
LASTING = 0.5  # of what a search gained beyond the subproblem's promise: the next is expected to gain this
BACKOFF_COST, SMOOTHING_COST = 0.25, 3.0  # in tolerances: of the backoff, and of the floor if every step were at it
LEAST_SWEEP_BACKOFF, MOST_LAST_FLOOR = 1e-5, 5e-3
SHARES_OF_POLICY = (1.0, 0.4, 0.1)  # of a search's change, tried in turn until the true covariances bear it out
FLAT = 0.1  # of the tolerance: a search that only restores the limits may lose this much
