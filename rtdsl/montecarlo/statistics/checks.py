"""Each promise beside what the samples showed."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, log

import numpy as np

from rtdsl.compile.requirements import Requirement
from rtdsl.language.model import Unit
from rtdsl.montecarlo.result import Check, Outcome
from rtdsl.montecarlo.statistics.intervals import SampleSpread, least_share, most_share
from rtdsl.montecarlo.statistics.promises import Breaches, ChanceWatch, Products, SpreadWatch

FALSE_ALARM = 0.005  # the chance that a correct design fails, shared equally among the promises and then their nodes
UNCONFIRMED = 0.05  # the chance that a promise is confirmed though false; all nodes must agree, so it is not shared
PERCENT = Unit("%", 0.01)


@dataclass(frozen=True, eq=False)
class _Evidence:
    """By site. ``allowed`` is the limit with the solver's tolerance. ``closeness`` breaks ties between sites."""

    limit: np.ndarray
    allowed: np.ndarray
    seen: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    closeness: np.ndarray


def check_chance(requirement: Requirement, watch: ChanceWatch, tally: Breaches, flights: int, error: float) -> Check:
    seen = tally.joint / flights
    lower, upper = least_share(tally.joint, flights, error / len(seen)), most_share(tally.joint, flights, UNCONFIRMED)
    evidence = _Evidence(watch.risk, watch.risk, seen, lower, upper, tally.worst[..., 0].max(axis=1))

    def needed(site: int) -> int | None:
        risk, share = float(watch.risk[site]), seen[site]
        count = ceil(log(UNCONFIRMED) / log(1 - risk))  # if none were to break it
        if share >= risk:
            return count if count > flights else None
        while most_share(np.array(share * count), count, UNCONFIRMED) > risk:
            count = ceil(count * 1.05)
        return count

    return _check(requirement, PERCENT, evidence, needed)


def check_spread(requirement: Requirement, watch: SpreadWatch, tally: Products, flights: int, error: float) -> Check:
    spread, size = SampleSpread.of(tally.sums, tally.counts), watch.size
    lower, upper = spread.least(error / len(size)), spread.most(UNCONFIRMED)
    evidence = _Evidence(size, size * (1 + watch.tolerance), size * spread.seen, size * lower, size * upper, upper)

    def needed(site: int) -> int | None:
        room, doubt = 1 - spread.seen[site], upper[site] - spread.seen[site]
        return ceil(flights * (doubt / room) ** 2) if room > 0 and np.isfinite(doubt) else None

    return _check(requirement, requirement.units[0], evidence, needed)


def check_finite(line: int, alive: np.ndarray, flights: int, error: float) -> Check:
    """For a run in which flights diverged. ``alive`` counts those left at each node."""
    lost = np.array(flights - alive[-1])
    return Check(
        name="no flight diverges",
        line=line,
        kind="finite",
        node=int(np.argmax(alive < flights)),
        unit=PERCENT,
        limit=0.0,
        seen=float(lost / flights),
        lower=float(least_share(lost, flights, error)),
        upper=float(most_share(lost, flights, UNCONFIRMED)),
        outcome="refuted",
        samples_needed=None,
        nodes=np.arange(len(alive)),
        limit_by_node=np.zeros(len(alive)),
        seen_by_node=1 - alive / flights,
    )


def node_of(requirement: Requirement, site: int) -> int | None:
    return None if requirement.sites.kind == "mission" else int(requirement.sites.indices[site])


def _check(requirement: Requirement, unit: Unit, evidence: _Evidence, needed: Callable[[int], int | None]) -> Check:
    assert requirement.kind != "nominal"
    is_refuted, is_open = evidence.lower > evidence.allowed, evidence.upper > evidence.allowed
    site = int(np.lexsort((evidence.closeness, evidence.seen / evidence.limit, is_open, is_refuted))[-1])
    outcome: Outcome = "refuted" if is_refuted[site] else "consistent" if is_open[site] else "confirmed"
    return Check(
        name=requirement.name,
        line=requirement.span.line,
        kind=requirement.kind,
        node=node_of(requirement, site),
        unit=unit,
        limit=float(evidence.limit[site]),
        seen=float(evidence.seen[site]),
        lower=float(evidence.lower[site]),
        upper=float(evidence.upper[site]),
        outcome=outcome,
        samples_needed=_rounded_up(needed(site)) if outcome == "consistent" else None,
        nodes=np.array(requirement.sites.indices),
        limit_by_node=evidence.limit,
        seen_by_node=evidence.seen,
    )


def _rounded_up(count: int | None) -> int | None:
    """To two figures."""
    if count is None:
        return None
    unit = 10 ** max(len(str(count)) - 2, 0)
    return int(-(-count // unit) * unit)
