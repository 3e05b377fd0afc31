"""Load a .mat file in a process of its own, since SciPy's parser can crash on a damaged one.

Writes to standard output the pickled size of the largest variable, and then the variables,
or none of them if that size is past the limit.
"""

import math
import pickle
import sys
import warnings


def main(path: str, max_elements: int) -> None:
    from scipy.io import loadmat, whosmat

    warnings.filterwarnings("error", "Unreadable variable")
    # A compressed file can be small and its arrays huge.
    largest = max((math.prod(shape) for _, shape, _ in whosmat(path, appendmat=False)), default=0)
    fits = largest <= max_elements
    variables = loadmat(path, appendmat=False, simplify_cells=True) if fits else {}
    pickle.dump((largest, variables), sys.stdout.buffer)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
