"""Whether a network has one of the product forms that convolve over nested sets of stations."""

from qsweep.solvers.interface import Problem
from qsweep.solvers.nested.nests import NoProductFormError, nests_of
from qsweep.solvers.nested.stars import centres_of
from qsweep.solvers.product_form.conditions import Obstacle, product_form_obstacle


def nested_obstacle(problem: Problem, everywhere: bool = True) -> Obstacle | None:
    if obstacle := product_form_obstacle(problem, everywhere, adaptive=True):
        return obstacle
    network = problem.network
    if any(chain.is_open for chain in network.chains):
        if obstacle := product_form_obstacle(problem, everywhere):
            return obstacle._replace(reason=f"{obstacle.reason}, and some class is open")
        return Obstacle("classes", "some class is open", "")
    try:
        centres_of(network)
        nests_of(network)
    except NoProductFormError as error:
        return error.args[0]
    return None
