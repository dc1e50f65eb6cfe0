"""Whether a network has one of the product forms that convolve over nested sets of stations."""

from qsweep.model.errors import Obstacle
from qsweep.solvers.interface import Problem
from qsweep.solvers.product_form.conditions import product_form_obstacle
from qsweep.solvers.tree_convolution.branch_tree import NoProductFormError, branch_tree_of
from qsweep.solvers.tree_convolution.central_server import central_servers


def tree_convolution_obstacle(problem: Problem, everywhere: bool = True) -> Obstacle | None:
    if obstacle := product_form_obstacle(problem, everywhere, adaptive=True):
        return obstacle
    network = problem.network
    if any(chain.is_open for chain in network.chains):
        if obstacle := product_form_obstacle(problem, everywhere):
            return obstacle._replace(reason=f"{obstacle.reason}, and some class is open")
        return Obstacle("classes", "some class is open", "")
    try:
        central_servers(network)
        branch_tree_of(network)
    except NoProductFormError as error:
        return error.args[0]
    return None
