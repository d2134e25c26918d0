"""The tuned numbers of the sparse solver."""

from dataclasses import dataclass

from robot_runtime.compiled import Parameters


@dataclass(frozen=True, eq=False)
class LeastSquaresParameters(Parameters):
    """Damping is added to the diagonal of the whitened JᵀJ."""

    # Levenberg-Marquardt
    initial_damping: float = 1e-5  # nearly Gauss-Newton, since first guesses are usually close
    min_damping: float = 1e-10  # keeps a direction without information factorisable
    max_damping: float = 1e8  # beyond it a step is too short to matter, so the search stops
    step_lengths: tuple[float, ...] = (1.0, 0.5, 0.2)  # cheaper to try than a new factorisation

    # Eliminating a landmark joins all the columns that share a row with it. Beyond this many, the
    # factorisation's own ordering does better: it takes the poses first.
    max_schur_neighbours: int = 48
    dense_column_rows: int = 1000  # a denser column is numbered early, so that it is stored short


PARAMETERS = LeastSquaresParameters()
