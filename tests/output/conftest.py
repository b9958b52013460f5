from pathlib import Path

import pytest

from rtdsl.compile import compile_model
from rtdsl.language import load, parse
from rtdsl.montecarlo import monte_carlo
from rtdsl.output.result import Result
from rtdsl.solve import solve

MODELS = Path(__file__).parent / "models"


@pytest.fixture(scope="session")
def result_of():
    """The result of a checked model or of a model's text, flown ``samples`` times and never tightened."""

    def result_of(model, samples=0):
        model = parse(model) if isinstance(model, str) else model
        problem = compile_model(model)
        design = solve(problem, model.options)
        run = monte_carlo(problem, design, samples=samples, seed=0) if samples else None
        return Result(problem, design, run, (), model.options, 1.0)

    return result_of


@pytest.fixture(scope="session")
def bundled(solved):
    def bundled(name):
        problem, design = solved(name)
        return Result(problem, design, None, (), problem.model.options, 1.0)

    return bundled


@pytest.fixture(scope="session")
def hops(result_of):
    return result_of(load(MODELS / "hops.rtm"), samples=500)


@pytest.fixture(scope="session")
def aimed(result_of):
    return result_of(load(MODELS / "aimed.rtm"), samples=500)


@pytest.fixture(scope="session")
def runaway(result_of):
    return result_of(load(MODELS / "runaway.rtm"), samples=500)
