"""Reading a saved solution, which gives both a `Solution` and its `Model`."""

from rtdsl.api.arguments import FilePath
from rtdsl.api.model import Model
from rtdsl.api.solution import Solution
from rtdsl.output.saved import read_result


def read_solution(path: FilePath) -> Solution:
    """A solution that `Solution.save` or ``rtdsl run --out`` wrote, here or on another machine."""
    result = read_result(path)
    return Solution(result, Model(result.model))
