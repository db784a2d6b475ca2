"""The linear assignment problem.

SciPy's solver gives no dual prices, takes none to start from, and compiled code cannot call it.
"""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.jit import compiled


@compiled()
def assign(cost: NDArray, price: NDArray) -> NDArray:
    """The cheapest column for each row of a finite [M, M] matrix, by shortest augmenting paths.

    `price` [M] holds any starting prices of the columns, and is left holding optimal ones: each
    row's column then minimises `cost[row] - price`. Prices from a similar matrix save work.
    """
    size = len(cost)
    column_of, row_of = np.full(size, -1), np.full(size, -1)
    distance, came_from = np.empty(size), np.empty(size, np.int64)
    columns = np.arange(size)  # the settled ones first
    for start in range(size):
        for m in range(size):
            distance[m], came_from[m] = np.inf, start
        row, settled, offset = start, 0, 0.0
        while True:
            nearest, least = settled, np.inf
            for i in range(settled, size):
                m = columns[i]
                through = cost[row, m] - price[m] + offset
                if through < distance[m]:
                    distance[m], came_from[m] = through, row
                if distance[m] < least or (distance[m] == least and row_of[m] < 0):
                    nearest, least = i, distance[m]
            end = columns[nearest]
            columns[nearest], columns[settled] = columns[settled], end
            settled += 1
            row = row_of[end]
            if row < 0:
                break
            offset = least - (cost[row, end] - price[end])
        for i in range(settled):
            price[columns[i]] += distance[columns[i]] - least
        while end >= 0:
            row = came_from[end]
            row_of[end], column_of[row], end = row, end, column_of[row]
    return column_of
